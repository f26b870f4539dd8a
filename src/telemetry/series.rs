//! The one list of series. Every exporter gives all of it, and no other.
//!
//! To add a series, add a row to [`all`]. If it needs a figure that is not in `Stats`, put that in
//! `Report`.

use std::sync::LazyLock;

use super::report::{Ending, Report};
#[cfg(feature = "feed")]
use crate::feed_stats::{FeedState, FeedStats};
#[cfg(feature = "redis")]
use crate::tier_stats::{TIER_COUNTS, TierState};

/// The label that every series has, with the cache's name.
pub(crate) const CACHE: &str = "cache";
pub(crate) const OUTCOME: &str = "outcome";
pub(crate) const LOADS: &str = "cortado_loads_total";

/// The one histogram. It is in seconds, and is fed as each load ends.
pub(crate) const LOAD_TIME: About = About {
    name: "cortado_load_duration_seconds",
    help: "The time that loader calls took.",
};

/// From a query on loopback to the default `load_timeout`. A `metrics` recorder chooses its own.
#[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
pub(crate) const LOAD_TIME_BUCKETS: [f64; 16] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
    60.0,
];

/// The counters and gauges.
pub(crate) static SERIES: LazyLock<Vec<Series>> = LazyLock::new(all);

#[derive(Clone, Copy)]
pub(crate) struct About {
    pub(crate) name: &'static str,
    pub(crate) help: &'static str,
}

pub(crate) struct Series {
    pub(crate) about: About,
    pub(crate) kind: Kind,
}

pub(crate) enum Kind {
    Counter(Read<u64>),
    Gauge(Read<f64>),
}

/// Gives no sample for a cache that lacks what the series measures.
pub(crate) type Read<T> = Box<dyn Fn(&Report) -> Vec<Sample<T>> + Send + Sync>;

/// The name and value of a label beside [`CACHE`].
pub(crate) type Label = (&'static str, &'static str);

pub(crate) struct Sample<T> {
    pub(crate) label: Option<Label>,
    pub(crate) value: T,
}

fn all() -> Vec<Series> {
    let own = [
        counter(
            "cortado_hits_total",
            "Lookups that found a live value.",
            |report| one(report.stats.hits),
        ),
        counter(
            "cortado_misses_total",
            "Lookups that found no live value.",
            |report| one(report.stats.misses),
        ),
        counter(
            "cortado_joined_total",
            "Misses that shared a running load.",
            |report| one(report.stats.joined),
        ),
        counter(
            "cortado_stale_answers_total",
            "Misses answered with an expired value, as the load failed.",
            |report| one(report.stats.stale_answers),
        ),
        counter(
            LOADS,
            "Loader calls that have ended, by outcome.",
            |report| by(OUTCOME, Ending::LABELS.into_iter().zip(report.loads)),
        ),
        counter(
            "cortado_refreshes_total",
            "Loads begun to renew a value.",
            |report| one(report.stats.refreshes),
        ),
        counter(
            "cortado_refresh_failures_total",
            "Refreshes that failed.",
            |report| one(report.stats.refresh_failures),
        ),
        counter(
            "cortado_refused_loads_total",
            "Loads that the limit refused, or that timed out in its queue.",
            |report| one(report.stats.refused_loads),
        ),
        counter(
            "cortado_dropped_notices_total",
            "Removal notices that the async listener had no room for.",
            |report| one(report.stats.dropped_notices),
        ),
        counter(
            "cortado_removals_total",
            "Values that left the cache, by cause.",
            |Report { stats, .. }| {
                let causes = [
                    ("explicit", stats.invalidations),
                    ("replaced", stats.replacements),
                    ("expired", stats.expirations),
                    ("size", stats.evictions),
                    ("collected", stats.collections),
                ];
                by("cause", causes)
            },
        ),
        gauge("cortado_entries", "Entries in the cache.", |report| {
            one(report.entries as f64)
        }),
        gauge("cortado_weight", "Total weight of the entries.", |report| {
            one(report.weight as f64)
        }),
        gauge(
            "cortado_capacity",
            "The greatest total weight, in a bounded cache.",
            |report| if_any(report.capacity.map(|capacity| capacity as f64)),
        ),
        gauge(
            "cortado_memory_bytes",
            "Bytes that the cache has allocated; under a budget, its values' too.",
            |report| one(report.memory as f64),
        ),
        gauge(
            "cortado_sizing_hit_ratio",
            "The recent hit ratio at each multiple of the capacity, with track_sizing or a budget.",
            |report| {
                by(
                    "scale",
                    ["0.25", "0.5", "1", "2", "4"]
                        .into_iter()
                        .zip(report.hit_ratios.into_iter().flatten()),
                )
            },
        ),
        gauge(
            "cortado_loads_running",
            "Loads now at the origin.",
            |report| one(report.stats.loads_running as f64),
        ),
        gauge(
            "cortado_loads_queued",
            "Loads waiting for a permit.",
            |report| one(report.stats.loads_queued as f64),
        ),
        #[cfg(feature = "redis")]
        gauge(
            "cortado_redis_up",
            "1 while the cache is in touch with its fleet, else 0.",
            |report| {
                if_any(
                    report
                        .stats
                        .tier
                        .map(|tier| f64::from(tier.state == TierState::Up)),
                )
            },
        ),
        #[cfg(feature = "redis")]
        gauge(
            "cortado_redis_invalidations_queued",
            "Invalidations that Redis has yet to acknowledge.",
            |report| {
                if_any(
                    report
                        .stats
                        .tier
                        .map(|tier| tier.invalidations_queued as f64),
                )
            },
        ),
    ];
    let all = own.into_iter();
    #[cfg(feature = "redis")]
    let all = all.chain(TIER_COUNTS.iter().map(|&(name, help, count)| {
        counter(name, help, move |report| {
            if_any(report.stats.tier.as_ref().map(count))
        })
    }));
    #[cfg(feature = "feed")]
    let all = all.chain(of_feed());
    all.collect()
}

#[cfg(feature = "feed")]
fn of_feed() -> [Series; 7] {
    fn of<T>(read: fn(FeedStats) -> T) -> impl Fn(&Report) -> Vec<Sample<T>> {
        move |report| if_any(report.stats.feed.map(read))
    }
    [
        gauge(
            "cortado_feed_up",
            "1 while the cache is hearing its feed, else 0.",
            of(|feed| f64::from(feed.state == FeedState::Up)),
        ),
        gauge(
            "cortado_feed_lag_seconds",
            "The time since the cache last knew that it had every change.",
            of(|feed| feed.lag.as_secs_f64()),
        ),
        counter(
            "cortado_feed_invalidations_total",
            "Keys and tags that the feed invalidated.",
            of(|feed| feed.invalidations),
        ),
        counter(
            "cortado_feed_clears_total",
            "Times that the feed cleared the cache.",
            of(|feed| feed.clears),
        ),
        counter(
            "cortado_feed_unparsed_total",
            "Keys that could not be parsed.",
            of(|feed| feed.unparsed),
        ),
        counter(
            "cortado_feed_gaps_total",
            "Times that changes may have been lost.",
            of(|feed| feed.gaps),
        ),
        counter(
            "cortado_feed_errors_total",
            "Times that the feed failed.",
            of(|feed| feed.errors),
        ),
    ]
}

fn counter(
    name: &'static str,
    help: &'static str,
    read: impl Fn(&Report) -> Vec<Sample<u64>> + Send + Sync + 'static,
) -> Series {
    Series {
        about: About { name, help },
        kind: Kind::Counter(Box::new(read)),
    }
}

fn gauge(
    name: &'static str,
    help: &'static str,
    read: impl Fn(&Report) -> Vec<Sample<f64>> + Send + Sync + 'static,
) -> Series {
    Series {
        about: About { name, help },
        kind: Kind::Gauge(Box::new(read)),
    }
}

fn one<T>(value: T) -> Vec<Sample<T>> {
    vec![Sample { label: None, value }]
}

fn if_any<T>(value: Option<T>) -> Vec<Sample<T>> {
    value.map(one).unwrap_or_default()
}

/// One sample for each value of `label`.
fn by<T>(
    label: &'static str,
    values: impl IntoIterator<Item = (&'static str, T)>,
) -> Vec<Sample<T>> {
    let sample = |(text, value)| Sample {
        label: Some((label, text)),
        value,
    };
    values.into_iter().map(sample).collect()
}
