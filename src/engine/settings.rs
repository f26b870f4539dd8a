//! A cache's plain options, of which the values can change while it runs.
//!
//! Each value that calls read is an atomic of its own, so reading it takes no lock.

use std::time::Duration;

use super::{CacheKey, CacheValue, Engine};
use crate::config::{Config, ConfigError, InCode};
use crate::sync::{AtomicU64, Mutex, Ordering};
use crate::time::Span;

/// A length of time that can be changed.
pub(super) struct Dial(AtomicU64);

impl Default for Dial {
    fn default() -> Self {
        Self(AtomicU64::new(0))
    }
}

impl Dial {
    #[inline]
    pub(super) fn get(&self) -> Span {
        Span(self.0.load(Ordering::Relaxed))
    }

    pub(super) fn set(&self, time: Option<Duration>, unset: Span) {
        self.0
            .store(time.map_or(unset, Span::from).0, Ordering::Relaxed);
    }
}

/// How single loads are gathered into bulk ones.
#[derive(Clone, Copy)]
pub(crate) struct Batching {
    pub(crate) max_keys: usize,
    pub(crate) max_wait: Span,
}

pub(super) struct Settings {
    config: Mutex<Config>,
    in_code: InCode,
    pub(super) name: Option<String>,
    pub(super) is_bounded: bool,
    pub(super) records_stats: bool,
    pub(super) serves_stale: bool,
    stale_if_slow: Dial,
    load_timeout: Dial,
    backs_off: bool,
    backoff_min: Dial,
    backoff_max: Dial,
    /// Zero if loads are not batched.
    batch_keys: AtomicU64,
    batch_wait: Dial,
}

impl Settings {
    pub(super) fn new(config: Config, in_code: InCode) -> Self {
        let settings = Self {
            in_code,
            name: config.name.clone(),
            is_bounded: config.max_capacity.is_some(),
            records_stats: config.record_stats != Some(false),
            serves_stale: config.stale_if_error.is_some(),
            stale_if_slow: Dial::default(),
            load_timeout: Dial::default(),
            backs_off: config.failure_backoff_min.is_some(),
            backoff_min: Dial::default(),
            backoff_max: Dial::default(),
            batch_keys: AtomicU64::new(0),
            batch_wait: Dial::default(),
            config: Mutex::new(config),
        };
        settings.tune(&settings.config.lock());
        settings
    }

    fn tune(&self, config: &Config) {
        self.load_timeout
            .set(Some(config.load_timeout()), Span::FOREVER);
        self.stale_if_slow.set(config.stale_if_slow, Span::FOREVER);
        self.backoff_min.set(config.failure_backoff_min, Span(0));
        self.backoff_max.set(config.failure_backoff_max, Span(0));
        self.batch_keys
            .store(config.batch_max_keys.unwrap_or(0) as u64, Ordering::Relaxed);
        self.batch_wait.set(config.batch_max_wait, Span(0));
    }

    #[inline]
    pub(super) fn stale_if_slow(&self) -> Option<Span> {
        Some(self.stale_if_slow.get()).filter(|&wait| wait != Span::FOREVER)
    }

    /// The least and greatest delay after a failure, if failures are remembered.
    pub(super) fn backoff(&self) -> Option<(Span, Span)> {
        self.backs_off
            .then(|| (self.backoff_min.get(), self.backoff_max.get()))
    }
}

impl<K, V> Engine<K, V> {
    pub(crate) fn name(&self) -> Option<&str> {
        self.settings.name.as_deref()
    }

    pub(crate) fn config(&self) -> Config {
        self.settings.config.lock().complete()
    }

    pub(crate) fn load_timeout(&self) -> Span {
        self.settings.load_timeout.get()
    }

    #[inline]
    pub(crate) fn batching(&self) -> Option<Batching> {
        let max_keys = self.settings.batch_keys.load(Ordering::Relaxed) as usize;
        (max_keys > 0).then(|| Batching {
            max_keys,
            max_wait: self.settings.batch_wait.get(),
        })
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Applies all of the changes or none, and evicts down to a lower capacity.
    pub(crate) fn reconfigure(&self, changes: &Config) -> Result<(), ConfigError> {
        let mut config = self.settings.config.lock();
        let new = config.reconfigured(changes, self.settings.in_code)?;
        self.settings.tune(&new);
        self.lifetimes.tune(&new);
        if let Some(capacity) = new
            .max_capacity
            .filter(|_| new.max_capacity != config.max_capacity)
        {
            self.resize(capacity);
        }
        let turns = self.limiter.as_ref().map(|limiter| limiter.tune(&new));
        *config = new;
        drop(config);
        drop(turns);
        self.catch_up();
        Ok(())
    }

    fn resize(&self, capacity: u64) {
        let mut keeper = self.keeper.lock();
        self.budget.store(capacity, Ordering::Relaxed);
        self.log.resize(capacity);
        keeper.resize(capacity);
    }
}
