//! Counts of what a cache has done.
//!
//! A locked add costs about as much as a lookup, so each thread has counters that only it writes,
//! and a reader sums them.

use std::time::Duration;

use crate::error::ErrorKind;
use crate::sync::{AtomicU64, Ordering};

/// What a cache has done since it was built. All zero with
/// [`record_stats(false)`](crate::Builder::record_stats).
#[doc(alias = "CacheStats")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Lookups that found a live value.
    #[doc(alias = "hitCount")]
    pub hits: u64,
    /// Lookups that did not. Every lookup is one hit or one miss.
    #[doc(alias = "missCount")]
    pub misses: u64,
    /// Misses that shared a load which was already running.
    pub joined: u64,
    /// Misses answered with an expired value, under `stale_if_error`.
    pub stale_answers: u64,
    /// Calls of a loader, including refreshes and failures. A bulk call is one.
    #[doc(alias = "loadCount")]
    pub loads: u64,
    /// Loads that ended in an error, a panic or a timeout.
    #[doc(alias = "loadFailureCount")]
    pub load_failures: u64,
    /// Loads begun to renew a value rather than for a miss.
    pub refreshes: u64,
    /// Refreshes that failed. They are also in `load_failures`.
    pub refresh_failures: u64,
    /// Loads that `max_concurrent_loads` refused, or that timed out in its queue. They never reached
    /// the origin, so they are not in `loads`.
    pub refused_loads: u64,
    /// Loads now at the origin.
    pub loads_running: u64,
    /// Loads now waiting for `max_concurrent_loads`. They count in `loads` once they run.
    pub loads_queued: u64,
    /// Live values that were invalidated.
    pub invalidations: u64,
    /// Live values that were overwritten.
    pub replacements: u64,
    /// Values removed or refused for size.
    #[doc(alias = "evictionCount")]
    pub evictions: u64,
    /// Values removed because their lifetime ended.
    pub expirations: u64,
    /// Values removed by the sweep of `weak_values`, `collect_when` or `soft_values`.
    pub collections: u64,
    /// Removal notices that an async listener was too far behind to be given.
    pub dropped_notices: u64,
    /// The time that finished loads took. Unless the cache reports metrics, a future that is
    /// ready at its first poll is not timed.
    #[doc(alias = "totalLoadTime")]
    pub total_load_time: Duration,
    /// How the Redis tier stands, if the cache has one. It is kept even if the rest is not.
    #[cfg(feature = "redis")]
    pub tier: Option<crate::tier_stats::TierStats>,
    /// How the feed stands, if the cache follows one. It is kept even if the rest is not.
    #[cfg(feature = "feed")]
    pub feed: Option<crate::feed_stats::FeedStats>,
}

impl Stats {
    /// The number of lookups.
    #[doc(alias = "requestCount")]
    pub fn requests(&self) -> u64 {
        self.hits.saturating_add(self.misses)
    }

    /// The share of lookups that hit, from 0 to 1. It is 0 before the first lookup.
    #[doc(alias = "hitRate")]
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.requests().max(1) as f64
    }
}

/// Adds one part's share to the stats.
pub(crate) type AddStats = Box<dyn Fn(&mut Stats) + Send + Sync>;

/// A count that one thread writes and any thread reads.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    /// Adds one, and returns the new count.
    #[inline]
    pub(crate) fn bump(&self) -> u64 {
        let count = self.get().wrapping_add(1);
        self.0.store(count, Ordering::Relaxed);
        count
    }

    #[inline]
    pub(crate) fn add(&self, amount: u64) {
        self.0
            .store(self.get().saturating_add(amount), Ordering::Relaxed);
    }

    pub(crate) fn reset(&self) {
        self.0.store(0, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Declares one thread's counters, one for each listed field of `Stats`.
macro_rules! counters {
    ($($name:ident),*) => {
        /// One thread's share of the stats.
        #[derive(Default)]
        pub(crate) struct Counters {
            $(pub(crate) $name: Counter,)*
            /// In microseconds: nanoseconds summed over many loads at once could fill a word.
            load_time: Counter,
            pub(crate) loads_ended: Counter,
            /// What this thread has written since it last asked the budget for room.
            pub(crate) bytes_since_asking: Counter,
        }

        impl Counters {
            pub(crate) fn add_to(&self, total: &mut Stats) {
                $(total.$name = total.$name.saturating_add(self.$name.get());)*
                let time = Duration::from_micros(self.load_time.get());
                total.total_load_time = total.total_load_time.saturating_add(time);
            }
        }
    };
}

counters!(
    hits,
    misses,
    joined,
    loads,
    load_failures,
    refreshes,
    refresh_failures,
    refused_loads,
    evictions,
    expirations,
    collections,
    dropped_notices,
    stale_answers,
    invalidations,
    replacements
);

impl Counters {
    #[inline]
    pub(crate) fn count_load_end(&self, failure: Option<ErrorKind>, took: Option<Duration>) {
        self.loads_ended.bump();
        self.load_failures.add(u64::from(failure.is_some()));
        if let Some(took) = took {
            self.load_time
                .add(took.as_micros().try_into().unwrap_or(u64::MAX));
        }
    }
}
