//! When entries expire and when they are due for refresh.

use std::time::Duration;

use super::settings::Dial;
use crate::clock::Clock;
use crate::config::Config;
use crate::sync::{AtomicU64, Ordering};
use crate::time::{Span, Tick};

/// A failed refresh is retried after a quarter of the entry's age, within these limits: soon
/// enough to get several tries before a typical expiry, and never at every read.
pub(super) const RETRY_SOONEST: Span = Span::from_millis(100);
pub(super) const RETRY_LATEST: Span = Span::from_millis(30_000);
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

    /// Whether the value is live, or expired less than `grace` ago.
    pub(super) fn is_kept(&self, now: Tick, grace: Span) -> bool {
        now.max(self.written) < self.expires + grace
    }

    /// Before this, a hit has nothing to do about the value's times.
    #[inline]
    pub(super) fn quiet_until(&self) -> Tick {
        if self.written < self.expires && self.expires >= self.ceiling {
            self.expires.min(self.refresh)
        } else {
            Tick::ZERO
        }
    }

    /// Brings the expiry forward to `deadline`, whatever reads there may be.
    pub(super) fn end_by(&mut self, deadline: Tick) {
        self.expires = self.expires.min(deadline);
        self.ceiling = self.ceiling.min(deadline);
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

    /// Puts the next refresh off after one failed: to `until`, or by the entry's age.
    pub(super) fn retry_at(&mut self, until: Option<Tick>, now: Tick) {
        let delay =
            Span(now.since(self.written).0 / RETRY_SHARE_OF_AGE).clamp(RETRY_SOONEST, RETRY_LATEST);
        self.refresh = self.refresh.max(until.unwrap_or(now + delay));
    }
}

/// How long one value is to last.
#[derive(Clone, Copy)]
pub(super) struct Spans {
    pub(super) lifetime: Span,
    pub(super) idle: Span,
    pub(super) refresh: Span,
}

impl Spans {
    #[inline]
    pub(super) fn starting(self, now: Tick) -> Schedule {
        let ceiling = now + self.lifetime;
        Schedule {
            written: now,
            expires: ceiling.min(now + self.idle),
            ceiling,
            refresh: now + self.refresh,
        }
    }
}

pub(super) struct Lifetimes {
    clock: Clock,
    /// Without this the clock is never read, and it is always `Tick::ZERO`.
    timed: bool,
    after_write: Dial,
    after_access: Dial,
    refresh: Dial,
    not_found: Dial,
    grace: Dial,
    /// Timers set under an earlier, longer grace are left as they are.
    longest_grace: AtomicU64,
    /// The bits of an `f64`.
    jitter: AtomicU64,
}

impl Lifetimes {
    pub(super) fn new(config: &Config, clock: Option<Clock>, wanted_by_hooks: bool) -> Self {
        let lifetimes = Self {
            timed: wanted_by_hooks
                || clock.is_some()
                || Self::expires(config)
                || config.refresh_after_write.is_some(),
            clock: clock.unwrap_or_default(),
            after_write: Dial::default(),
            after_access: Dial::default(),
            refresh: Dial::default(),
            not_found: Dial::default(),
            grace: Dial::default(),
            longest_grace: AtomicU64::new(0),
            jitter: AtomicU64::new(0),
        };
        lifetimes.tune(config);
        lifetimes
    }

    pub(super) fn expires(config: &Config) -> bool {
        config
            .expire_after_write
            .or(config.expire_after_access)
            .or(config.expire_not_found_after)
            .is_some()
    }

    pub(super) fn tune(&self, config: &Config) {
        self.after_write
            .set(config.expire_after_write, Span::FOREVER);
        self.after_access
            .set(config.expire_after_access, Span::FOREVER);
        self.refresh.set(config.refresh_after_write, Span::FOREVER);
        self.not_found
            .set(config.expire_not_found_after, Span::FOREVER);
        self.grace.set(config.stale_if_error, Span(0));
        self.longest_grace
            .fetch_max(self.grace().0, Ordering::Relaxed);
        self.jitter
            .store(config.jitter.unwrap_or(0.0).to_bits(), Ordering::Relaxed);
    }

    pub(super) fn clock(&self) -> &Clock {
        &self.clock
    }

    #[inline]
    pub(super) fn is_timed(&self) -> bool {
        self.timed
    }

    #[inline]
    pub(super) fn now(&self) -> Tick {
        if self.timed {
            self.clock.now()
        } else {
            Tick::ZERO
        }
    }

    /// What the fixed options give every value.
    #[inline]
    pub(super) fn spans(&self) -> Spans {
        Spans {
            lifetime: self.after_write.get(),
            idle: self.after_access.get(),
            refresh: self.refresh.get(),
        }
    }

    pub(super) fn not_found(&self) -> Span {
        self.not_found.get()
    }

    pub(super) fn jitter(&self) -> f64 {
        f64::from_bits(self.jitter.load(Ordering::Relaxed))
    }

    /// How long an expired value is kept, in case its load fails.
    #[inline]
    pub(super) fn grace(&self) -> Span {
        self.grace.get()
    }

    pub(super) fn longest_grace(&self) -> Span {
        Span(self.longest_grace.load(Ordering::Relaxed))
    }

    /// Notes a read. The entry's timer is left to fire early, and is set again then.
    #[inline]
    pub(super) fn touch(&self, times: &Times, now: Tick) {
        let idle = self.after_access.get();
        if idle != Span::FOREVER {
            times.postpone(times.ceiling.min(now + idle));
        }
    }
}
