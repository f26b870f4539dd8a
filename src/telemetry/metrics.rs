//! Reports through the `metrics` facade.
//!
//! A hit only counts in its own thread's stats, so totals are published from those at intervals.
//! Metrics are looked up at each report, so that a recorder installed after the cache still works.

use std::sync::Arc;
use std::time::Duration;

use metrics::{
    SharedString, Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge,
    histogram,
};

use super::report::{Ending, Report};
use crate::error::ErrorKind;
use crate::panics::quietly;
use crate::stats::Stats;
use crate::sync::Mutex;
#[cfg(feature = "redis")]
use crate::tier_stats::{TIER_COUNTS, TierState, TierStats};

const LOADS: &str = "cortado_loads_total";
const LOAD_DURATION: &str = "cortado_load_duration_seconds";
const REMOVALS: &str = "cortado_removals_total";

type Count = fn(&Stats) -> u64;
type Level = fn(&Report) -> Option<u64>;

const COUNTERS: [(&str, &str, Count); 6] = [
    (
        "cortado_hits_total",
        "Lookups that found a live value.",
        |stats| stats.hits,
    ),
    (
        "cortado_misses_total",
        "Lookups that found no live value.",
        |stats| stats.misses,
    ),
    (
        "cortado_joined_total",
        "Misses that shared a running load.",
        |stats| stats.joined,
    ),
    (
        "cortado_stale_answers_total",
        "Misses answered with an expired value, as the load failed.",
        |stats| stats.stale_answers,
    ),
    (
        "cortado_refreshes_total",
        "Loads begun to renew a value.",
        |stats| stats.refreshes,
    ),
    (
        "cortado_dropped_notices_total",
        "Removal notices that the async listener had no room for.",
        |stats| stats.dropped_notices,
    ),
];

const CAUSES: [(&str, Count); 5] = [
    ("explicit", |stats| stats.invalidations),
    ("replaced", |stats| stats.replacements),
    ("expired", |stats| stats.expirations),
    ("size", |stats| stats.evictions),
    ("collected", |stats| stats.collections),
];

const GAUGES: [(&str, &str, Level); 5] = [
    ("cortado_entries", "Entries in the cache.", |report| {
        Some(report.entries)
    }),
    ("cortado_weight", "Total weight of the entries.", |report| {
        Some(report.weight)
    }),
    (
        "cortado_capacity",
        "The greatest total weight, in a bounded cache.",
        |report| report.capacity,
    ),
    (
        "cortado_loads_running",
        "Loads now at the origin.",
        |report| Some(report.stats.loads_running),
    ),
    (
        "cortado_loads_queued",
        "Loads waiting for a permit.",
        |report| Some(report.stats.loads_queued),
    ),
];

/// One ending for each value of the `outcome` label.
const ENDINGS: [Option<ErrorKind>; 5] = [
    None,
    Some(ErrorKind::Load),
    Some(ErrorKind::Timeout),
    Some(ErrorKind::Panicked),
    Some(ErrorKind::Cancelled),
];

pub(crate) struct Metrics {
    cache: SharedString,
    published: Mutex<Report>,
}

impl Metrics {
    pub(crate) fn new(cache: &str) -> Option<Self> {
        Some(Self {
            cache: Arc::<str>::from(cache).into(),
            published: Mutex::default(),
        })
    }

    pub(crate) fn load_ended(&self, ending: Ending, time: Duration) {
        quietly(|| {
            counter!(LOADS, "cache" => self.cache.clone(), "outcome" => ending.label())
                .increment(1);
            histogram!(LOAD_DURATION, "cache" => self.cache.clone()).record(time);
        });
    }

    /// Returns whether anything had changed.
    pub(crate) fn publish(&self, report: impl FnOnce() -> Report) -> bool {
        // Taken under the lock, so that the totals never go back.
        let mut published = self.published.lock();
        let now = report();
        let before = std::mem::replace(&mut *published, now);
        drop(published);
        quietly(|| self.record(&before, &now));
        now != before
    }

    /// Counters go up by differences, so caches that share a name, or follow each other, add up.
    fn record(&self, before: &Report, now: &Report) {
        let growth = |count: Count| count(&now.stats).saturating_sub(count(&before.stats));
        let cache = || self.cache.clone();
        for (name, help, count) in COUNTERS {
            describe_counter!(name, help);
            counter!(name, "cache" => cache()).increment(growth(count));
        }
        describe_counter!(REMOVALS, "Values that left the cache, by cause.");
        for (cause, count) in CAUSES {
            counter!(REMOVALS, "cache" => cache(), "cause" => cause).increment(growth(count));
        }
        for (name, help, level) in GAUGES {
            if let Some(level) = level(now) {
                describe_gauge!(name, help);
                gauge!(name, "cache" => cache()).set(level as f64);
            }
        }
        describe_counter!(LOADS, "Loader calls that have ended, by outcome.");
        describe_histogram!(
            LOAD_DURATION,
            Unit::Seconds,
            "The time that loader calls took."
        );
        // A series that starts at zero lets a rate show its first event.
        for kind in ENDINGS {
            counter!(LOADS, "cache" => cache(), "outcome" => Ending(kind).label()).increment(0);
        }
        #[cfg(feature = "redis")]
        if let Some(tier) = &now.stats.tier {
            self.record_tier(&before.stats.tier.unwrap_or_default(), tier);
        }
    }

    #[cfg(feature = "redis")]
    fn record_tier(&self, before: &TierStats, now: &TierStats) {
        for &(name, help, count) in TIER_COUNTS {
            describe_counter!(name, help);
            counter!(name, "cache" => self.cache.clone())
                .increment(count(now).saturating_sub(count(before)));
        }
        for (name, help, level) in [
            (
                "cortado_redis_up",
                "1 while the cache is in touch with its fleet, else 0.",
                u64::from(now.state == TierState::Up),
            ),
            (
                "cortado_redis_invalidations_queued",
                "Invalidations that Redis has yet to acknowledge.",
                now.invalidations_queued,
            ),
        ] {
            describe_gauge!(name, help);
            gauge!(name, "cache" => self.cache.clone()).set(level as f64);
        }
    }
}
