//! Hands each load's time to the exporters' histograms.
//!
//! A histogram cannot be read from a report: OpenTelemetry takes one only value by value.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::panics::quietly;
use crate::sync::Mutex;

/// One exporter's histogram of one cache's load times.
pub(crate) trait LoadTimer: Send + Sync {
    fn record(&self, time: Duration);
}

/// The exporters own the timers, so one that is dropped costs the cache nothing more.
#[derive(Default)]
pub(crate) struct LoadTimers(Mutex<Arc<[Weak<dyn LoadTimer>]>>);

impl LoadTimers {
    pub(crate) fn add(&self, timer: Weak<dyn LoadTimer>) {
        let mut timers = self.0.lock();
        let live = timers.iter().filter(|timer| timer.strong_count() > 0);
        *timers = live.cloned().chain([timer]).collect();
    }

    pub(super) fn record(&self, time: Duration) {
        // An application's own instrument must not run under the lock.
        let timers = self.0.lock().clone();
        for timer in timers.iter().filter_map(Weak::upgrade) {
            quietly(move || timer.record(time));
        }
    }
}
