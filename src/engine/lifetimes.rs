//! When entries expire and when they are due for refresh.

use std::time::Duration;

use crate::clock::Clock;
use crate::config::Config;
use crate::sync::{AtomicU64, Ordering};
use crate::time::{Span, Tick};

/// A failed refresh is retried after a quarter of the entry's age, within these limits: soon
/// enough to get several tries before a typical expiry, and never at every read.
const RETRY_SOONEST: Span = Span::from_millis(100);
const RETRY_LATEST: Span = Span::from_millis(30_000);
const RETRY_SHARE_OF_AGE: u64 = 4;

/// The moments in one value's life.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Schedule {
    pub(crate) written: Tick,
    pub(crate) expires: Tick,
    /// The latest that reads can put `expires` off to.
    pub(super) ceiling: Tick,
    pub(super) refresh: Tick,
}

impl Schedule {
    /// The schedule of every entry in a cache that keeps no time.
    pub(crate) const TIMELESS: Self = Self {
        written: Tick::ZERO,
        expires: Tick::NEVER,
        ceiling: Tick::NEVER,
        refresh: Tick::NEVER,
    };

    /// `now` may have been read before the value was written, by a caller who waited for the lock.
    #[inline]
    pub(super) fn is_live(&self, now: Tick) -> bool {
        now.max(self.written) < self.expires
    }

    /// The time left, as an `Expiry` is told it.
    pub(super) fn remaining(&self, now: Tick) -> Duration {
        self.expires.remaining(now).unwrap_or(Duration::MAX)
    }
}

/// A schedule as it is stored: readers move its expiry under a shared lock.
pub(super) struct Times {
    expires: AtomicU64,
    refresh: Tick,
    written: Tick,
    ceiling: Tick,
}

impl From<Schedule> for Times {
    #[inline]
    fn from(
        Schedule {
            written,
            expires,
            ceiling,
            refresh,
        }: Schedule,
    ) -> Self {
        Self {
            expires: AtomicU64::new(expires.0),
            refresh,
            written,
            ceiling,
        }
    }
}

impl Times {
    #[inline]
    pub(super) fn schedule(&self) -> Schedule {
        let expires = Tick(self.expires.load(Ordering::Relaxed));
        Schedule {
            written: self.written,
            expires,
            ceiling: self.ceiling,
            refresh: self.refresh,
        }
    }

    #[inline]
    pub(super) fn postpone(&self, expires: Tick) {
        self.expires.fetch_max(expires.0, Ordering::Relaxed);
    }

    /// Returns the deadline that then holds.
    pub(super) fn hasten(&mut self, expires: Tick) -> Tick {
        let deadline = self.expires.get_mut();
        *deadline = expires.0.min(*deadline);
        Tick(*deadline)
    }

    /// Puts the next refresh off, after one failed.
    pub(super) fn retry_later(&mut self, now: Tick) {
        let delay = Span(now.since(self.written).0 / RETRY_SHARE_OF_AGE);
        self.refresh = self
            .refresh
            .max(now + delay.clamp(RETRY_SOONEST, RETRY_LATEST));
    }
}

pub(super) struct Lifetimes {
    clock: Clock,
    /// Without this the clock is never read, and it is always `Tick::ZERO`.
    timed: bool,
    after_write: Span,
    after_access: Span,
    refresh: Span,
}

impl Lifetimes {
    pub(super) fn new(config: &Config, clock: Option<Clock>, wanted_by_hooks: bool) -> Self {
        let options = [
            config.expire_after_write,
            config.expire_after_access,
            config.refresh_after_write,
        ];
        let [after_write, after_access, refresh] =
            options.map(|span| span.map_or(Span::FOREVER, Span::from));
        Self {
            timed: wanted_by_hooks || clock.is_some() || options.iter().any(Option::is_some),
            clock: clock.unwrap_or_default(),
            after_write,
            after_access,
            refresh,
        }
    }

    pub(super) fn clock(&self) -> &Clock {
        &self.clock
    }

    #[inline]
    pub(super) fn is_timed(&self) -> bool {
        self.timed
    }

    pub(super) fn expires(&self) -> bool {
        self.after_write.min(self.after_access) != Span::FOREVER
    }

    #[inline]
    pub(super) fn now(&self) -> Tick {
        if self.timed {
            self.clock.now()
        } else {
            Tick::ZERO
        }
    }

    /// The schedule of a value written at `now`.
    #[inline]
    pub(super) fn schedule(&self, now: Tick) -> Schedule {
        let ceiling = now + self.after_write;
        let expires = ceiling.min(now + self.after_access);
        Schedule {
            written: now,
            expires,
            ceiling,
            refresh: now + self.refresh,
        }
    }

    /// Notes a read. The entry's timer is left to fire early, and is set again then.
    #[inline]
    pub(super) fn touch(&self, times: &Times, now: Tick) {
        if self.after_access != Span::FOREVER {
            times.postpone(times.ceiling.min(now + self.after_access));
        }
    }
}
