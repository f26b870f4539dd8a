//! Counts what the cache does, and hands it to whoever is watching.

use super::Engine;
use crate::error::LoadError;
use crate::panics::quietly;
use crate::stats::Stats;
use crate::sync::{Mutex, Ordering};
use crate::telemetry::{Ending, Metrics, Report};
use crate::time::{Span, Tick};

/// Metrics are published this often while they change.
const BRISKEST: Span = Span::from_millis(1_000);
/// An idle cache slows down to about a typical scrape's interval. It cannot stop, since a hit
/// tells nobody.
const SLOWEST: Span = Span::from_millis(16_000);

/// This many loads that outlive their callers, with as many still running, are no accident.
const ABANDONED_LOADS_TO_WARN: u64 = 100;

pub(super) struct Publisher {
    metrics: Metrics,
    /// When to publish next, and the interval that led there.
    pace: Mutex<(Tick, Span)>,
}

impl Publisher {
    pub(super) fn new(cache: Option<&str>) -> Option<Self> {
        Metrics::new(cache?).map(|metrics| Self {
            metrics,
            pace: Mutex::new((Tick::ZERO, BRISKEST)),
        })
    }
}

impl<K, V> Engine<K, V> {
    pub(crate) fn stats(&self) -> Stats {
        if self.settings.records_stats {
            self.totals()
        } else {
            self.tier_stats()
        }
    }

    /// Stats that hold only the tier's, which are kept regardless, as they show its health.
    fn tier_stats(&self) -> Stats {
        let mut stats = Stats::default();
        if let Some(fleet) = &self.fleet {
            fleet.peers.add_to(&mut stats);
        }
        stats
    }

    fn totals(&self) -> Stats {
        let mut total = self.tier_stats();
        // Ends are summed first, so that a load which ends meanwhile cannot make the difference negative.
        let ended = self.locals.iter().fold(0_u64, |sum, local| {
            sum.saturating_add(local.counters.loads_ended.get())
        });
        self.locals
            .iter()
            .for_each(|local| local.counters.add_to(&mut total));
        total.loads_running = total.loads.saturating_sub(ended);
        total.loads_queued = self.limiter.as_ref().map_or(0, |limiter| limiter.queued());
        total
    }

    /// Whether even a load that is ready at once is worth timing.
    #[inline]
    pub(crate) fn times_every_load(&self) -> bool {
        self.publisher.is_some()
    }

    /// Records the end of a loader call, and returns how it ended.
    #[inline]
    pub(crate) fn load_ended<T>(
        &self,
        result: Result<T, &LoadError>,
        started: Option<Tick>,
    ) -> Ending {
        let counters = self.counters();
        let ending = Ending(result.err().map(|failure| failure.error.kind()));
        counters.loads_ended.bump();
        if ending.0.is_some() {
            counters.load_failures.bump();
        }
        if let Some(started) = started {
            let time = self.clock().now().since(started).into();
            counters.add_load_time(time);
            if let Some(publisher) = &self.publisher {
                publisher.metrics.load_ended(ending, time);
            }
        }
        ending
    }

    /// Notes a load that ended after its callers had left, and warns once if such loads pile up.
    #[cold]
    pub(crate) fn note_abandoned_load(&self) {
        if self.limiter.is_some() || self.has_warned_of_abandoned.load(Ordering::Relaxed) {
            return;
        }
        let count = self.abandoned_loads.fetch_add(1, Ordering::Relaxed) + 1;
        if count.is_multiple_of(ABANDONED_LOADS_TO_WARN)
            && let running @ ABANDONED_LOADS_TO_WARN.. = self.totals().loads_running
            && !self.has_warned_of_abandoned.swap(true, Ordering::Relaxed)
        {
            quietly(|| {
                log::warn!(
                    "cache {:?}: {running} loads are running, and callers leave before theirs end. \
                     A load goes on without its caller, so an overloaded origin may not recover: \
                     set max_concurrent_loads",
                    self.name().unwrap_or_default()
                );
            });
        }
    }

    /// Returns whether anything had changed.
    pub(crate) fn publish(&self) -> bool {
        self.publisher
            .as_ref()
            .is_some_and(|publisher| publisher.metrics.publish(|| self.report()))
    }

    /// The last report of a cache that is going.
    pub(super) fn publish_farewell(&self) {
        if let Some(publisher) = &self.publisher {
            let stats = Stats {
                loads_running: 0,
                loads_queued: 0,
                ..self.totals()
            };
            publisher.metrics.publish(|| Report {
                stats,
                entries: 0,
                weight: 0,
                ..self.report()
            });
        }
    }

    fn report(&self) -> Report {
        let capacity = self
            .settings
            .is_bounded
            .then(|| self.budget.load(Ordering::Relaxed));
        Report {
            stats: self.totals(),
            entries: self.len(),
            weight: self.weighted_size(),
            capacity,
        }
    }

    /// Publishes if that is due, and returns when it next is.
    pub(super) fn publish_if_due(&self) -> Tick {
        let Some(publisher) = &self.publisher else {
            return Tick::NEVER;
        };
        let now = self.clock().now();
        let (due, interval) = *publisher.pace.lock();
        if now < due {
            return due;
        }
        let interval = if self.publish() {
            BRISKEST
        } else {
            Span(interval.0 * 2).min(SLOWEST)
        };
        *publisher.pace.lock() = (now + interval, interval);
        now + interval
    }
}
