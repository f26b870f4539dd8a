//! A cache's clock, and the options that say how long entries last.

use crate::clock::Clock;
use crate::config::Config;
use crate::sync::{AtomicU64, Ordering};
use crate::types::{AtomicNanos, Deadlines, Nanos, Tick};

/// How long one value is to last.
#[derive(Clone, Copy)]
pub(crate) struct Durations {
    pub(crate) lifetime: Nanos,
    pub(crate) idle: Nanos,
    pub(crate) refresh: Nanos,
}

impl Durations {
    #[inline]
    pub(crate) fn starting(self, now: Tick) -> Deadlines {
        let latest_expiry = now + self.lifetime;
        Deadlines {
            written: now,
            expires: latest_expiry.min(now + self.idle),
            latest_expiry,
            own_expiry: latest_expiry,
            refresh: now + self.refresh,
        }
    }
}

#[derive(Default)]
pub(crate) struct Lifetimes {
    clock: Clock,
    /// Without this, entries have no times, and `now` never reads the clock.
    is_timed: bool,
    after_write: AtomicNanos,
    after_access: AtomicNanos,
    refresh: AtomicNanos,
    not_found: AtomicNanos,
    stale_window: AtomicNanos,
    /// Timers that were set under an earlier, longer window are left as they are.
    longest_stale_window: AtomicU64,
    /// The bits of an `f64`.
    jitter: AtomicU64,
}

impl Lifetimes {
    pub(crate) fn new(config: &Config, clock: Clock, is_timed: bool) -> Self {
        let lifetimes = Self {
            clock,
            is_timed,
            ..Self::default()
        };
        lifetimes.tune(config);
        lifetimes
    }

    pub(crate) fn tune(&self, config: &Config) {
        self.after_write
            .set(config.expire_after_write, Nanos::FOREVER);
        self.after_access
            .set(config.expire_after_access, Nanos::FOREVER);
        self.refresh.set(config.refresh_after_write, Nanos::FOREVER);
        self.not_found
            .set(config.expire_not_found_after, Nanos::FOREVER);
        self.stale_window.set(config.stale_if_error, Nanos(0));
        (self.longest_stale_window).fetch_max(self.stale_window().0, Ordering::Relaxed);
        (self.jitter).store(config.jitter.unwrap_or(0.0).to_bits(), Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    #[inline]
    pub(crate) fn is_timed(&self) -> bool {
        self.is_timed
    }

    /// The time, as far as entries are concerned.
    #[inline]
    pub(crate) fn now(&self) -> Tick {
        if self.is_timed {
            self.clock.now()
        } else {
            Tick::ZERO
        }
    }

    /// What the fixed options give every value.
    #[inline]
    pub(crate) fn durations(&self) -> Durations {
        Durations {
            lifetime: self.after_write.get(),
            idle: self.after_access.get(),
            refresh: self.refresh.get(),
        }
    }

    pub(crate) fn not_found(&self) -> Nanos {
        self.not_found.get()
    }

    pub(crate) fn jitter(&self) -> f64 {
        f64::from_bits(self.jitter.load(Ordering::Relaxed))
    }

    /// How long an expired value is kept, in case its load fails.
    #[inline]
    pub(crate) fn stale_window(&self) -> Nanos {
        self.stale_window.get()
    }

    pub(super) fn longest_stale_window(&self) -> Nanos {
        Nanos(self.longest_stale_window.load(Ordering::Relaxed))
    }

    /// When an entry is to be removed.
    #[inline]
    pub(super) fn removal_time(&self, deadlines: &Deadlines) -> Tick {
        deadlines.expires + self.stale_window()
    }
}
