//! Adds up what the cache has done, and hands it to whoever is watching.

use crate::config::{Config, InCode};
use crate::stats::{AddStats, Stats};
use crate::store::Store;
use crate::sync::Mutex;
use crate::telemetry::{Metrics, Report};
use crate::types::{Nanos, Tick};

/// Metrics are published this often while they change.
const SHORTEST_INTERVAL: Nanos = Nanos::from_millis(1_000);
/// An idle cache slows down to about a typical scrape's interval. It cannot stop, since a hit
/// tells nobody.
const LONGEST_INTERVAL: Nanos = Nanos::from_millis(16_000);

pub(crate) struct Reporter {
    records_stats: bool,
    is_bounded: bool,
    /// The limiter's.
    queue: Option<AddStats>,
    /// A tier's or a feed's are shown even with `record_stats` off, as they show its health.
    tier: Option<AddStats>,
    metrics: Option<Metrics>,
    interval: Mutex<Nanos>,
}

impl Reporter {
    pub(crate) fn new(
        config: &Config,
        in_code: InCode,
        queue: Option<AddStats>,
        tier: Option<AddStats>,
    ) -> Self {
        Self {
            records_stats: config.record_stats != Some(false),
            is_bounded: config.max_capacity.is_some() || in_code.budget,
            queue,
            tier,
            metrics: config.name.as_deref().and_then(Metrics::new),
            interval: Mutex::new(SHORTEST_INTERVAL),
        }
    }

    #[inline]
    pub(crate) fn metrics(&self) -> Option<&Metrics> {
        self.metrics.as_ref()
    }

    /// What users see.
    pub(crate) fn stats<K, V>(&self, store: &Store<K, V>) -> Stats {
        if self.records_stats {
            self.totals(store)
        } else {
            self.tier_stats()
        }
    }

    fn tier_stats(&self) -> Stats {
        let mut stats = Stats::default();
        self.tier.iter().for_each(|add| add(&mut stats));
        stats
    }

    pub(crate) fn totals<K, V>(&self, store: &Store<K, V>) -> Stats {
        let mut total = self.tier_stats();
        // Ends are summed first, so that a load which ends meanwhile cannot make the difference negative.
        let ends = store
            .all_counters()
            .map(|counters| counters.loads_ended.get());
        let ended = ends.fold(0, u64::saturating_add);
        (store.all_counters()).for_each(|counters| counters.add_to(&mut total));
        total.loads_running = total.loads.saturating_sub(ended);
        self.queue.iter().for_each(|add| add(&mut total));
        total
    }

    /// What every series is read from.
    pub(crate) fn report<K, V>(&self, store: &Store<K, V>) -> Report {
        Report {
            stats: self.totals(store),
            loads: self.metrics().map(Metrics::loads).unwrap_or_default(),
            entries: store.len(),
            weight: store.sum(|table| table.weight()),
            memory: store.memory_used(),
            hit_ratios: store.sizing().map(|advice| advice.map(|one| one.hit_ratio)),
            capacity: self.is_bounded.then(|| store.capacity().0),
        }
    }

    /// Whether reports must be sent at intervals. Only the `metrics` facade cannot ask for one.
    pub(crate) fn publishes(&self) -> bool {
        cfg!(any(feature = "metrics", feature = "metrics-024")) && self.metrics.is_some()
    }

    /// Returns whether anything had changed.
    pub(crate) fn publish<K, V>(&self, store: &Store<K, V>) -> bool {
        self.metrics()
            .is_some_and(|metrics| metrics.publish(|| self.report(store)))
    }

    /// Publishes, and returns when to do so next.
    pub(super) fn publish_paced<K, V>(&self, store: &Store<K, V>, now: Tick) -> Tick {
        let has_changed = self.publish(store);
        let mut interval = self.interval.lock();
        *interval = if has_changed {
            SHORTEST_INTERVAL
        } else {
            interval.times(2).min(LONGEST_INTERVAL)
        };
        now + *interval
    }
}
