//! What a named cache keeps for its metrics, beyond its stats.

use std::time::Duration;

#[cfg(any(feature = "metrics", feature = "metrics-024"))]
use super::facade::Facade;
#[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
use super::load_timers::LoadTimers;
use super::report::{ByOutcome, Ending, Report};
use crate::sync::{AtomicU64, Ordering};

pub(crate) struct Metrics {
    loads: ByOutcome<AtomicU64>,
    #[cfg(any(feature = "metrics", feature = "metrics-024"))]
    facade: Facade,
    #[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
    pub(crate) load_timers: LoadTimers,
}

#[cfg_attr(
    not(any(feature = "metrics", feature = "metrics-024")),
    expect(unused_variables)
)]
impl Metrics {
    pub(crate) fn new(cache: &str) -> Option<Self> {
        Some(Self {
            loads: ByOutcome::default(),
            #[cfg(any(feature = "metrics", feature = "metrics-024"))]
            facade: Facade::new(cache),
            #[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
            load_timers: LoadTimers::default(),
        })
    }

    pub(crate) fn load_ended(&self, ending: Ending, time: Duration) {
        self.loads[ending.index()].fetch_add(1, Ordering::Relaxed);
        #[cfg(any(feature = "metrics", feature = "metrics-024"))]
        self.facade.load_ended(ending, time);
        #[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
        self.load_timers.record(time);
    }

    /// The loader calls that have ended.
    pub(crate) fn loads(&self) -> ByOutcome<u64> {
        self.loads
            .each_ref()
            .map(|count| count.load(Ordering::Relaxed))
    }

    /// Sends a report to the `metrics` facade, and returns whether anything had changed.
    pub(crate) fn publish(&self, report: impl FnOnce() -> Report) -> bool {
        #[cfg(any(feature = "metrics", feature = "metrics-024"))]
        return self.facade.publish(report);
        #[cfg(not(any(feature = "metrics", feature = "metrics-024")))]
        false
    }
}
