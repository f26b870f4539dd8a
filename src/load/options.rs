//! The options about loads. Each is an atomic of its own, so that reading it takes no lock.

use crate::config::Config;
use crate::sync::{AtomicU64, Ordering};
use crate::types::{AtomicNanos, Nanos};

/// How single loads are gathered into bulk ones.
#[derive(Clone, Copy)]
pub(super) struct Batching {
    pub(super) max_keys: usize,
    pub(super) max_wait: Nanos,
}

#[derive(Default)]
pub(super) struct LoadOptions {
    timeout: AtomicNanos,
    stale_if_slow: AtomicNanos,
    backs_off: bool,
    backoff_min: AtomicNanos,
    backoff_max: AtomicNanos,
    /// Zero if loads are not batched.
    batch_keys: AtomicU64,
    batch_wait: AtomicNanos,
}

impl LoadOptions {
    pub(super) fn new(config: &Config) -> Self {
        let options = Self {
            backs_off: config.failure_backoff_min.is_some(),
            ..Self::default()
        };
        options.tune(config);
        options
    }

    pub(super) fn tune(&self, config: &Config) {
        self.timeout
            .set(Some(config.load_timeout()), Nanos::FOREVER);
        self.stale_if_slow.set(config.stale_if_slow, Nanos::FOREVER);
        self.backoff_min.set(config.failure_backoff_min, Nanos(0));
        self.backoff_max.set(config.failure_backoff_max, Nanos(0));
        (self.batch_keys).store(config.batch_max_keys.unwrap_or(0) as u64, Ordering::Relaxed);
        self.batch_wait.set(config.batch_max_wait, Nanos(0));
    }

    pub(super) fn timeout(&self) -> Nanos {
        self.timeout.get()
    }

    #[inline]
    pub(super) fn stale_if_slow(&self) -> Option<Nanos> {
        Some(self.stale_if_slow.get()).filter(|&wait| wait != Nanos::FOREVER)
    }

    /// The least and greatest delay after a failure, if failures are remembered.
    pub(super) fn backoff(&self) -> Option<(Nanos, Nanos)> {
        (self.backs_off).then(|| (self.backoff_min.get(), self.backoff_max.get()))
    }

    #[inline]
    pub(super) fn batching(&self) -> Option<Batching> {
        let max_keys = self.batch_keys.load(Ordering::Relaxed) as usize;
        (max_keys > 0).then(|| Batching {
            max_keys,
            max_wait: self.batch_wait.get(),
        })
    }
}
