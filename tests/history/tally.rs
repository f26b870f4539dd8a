//! Counts kept beside the cache's own, and how the two must agree.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cortado::{RemovalCause, Stats};

use crate::check::{Rule, Violation};
use crate::record::{Event, Source};

#[derive(Debug, Default)]
pub struct Count(AtomicU64);

impl Count {
    /// Returns the count before.
    pub fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, SeqCst)
    }

    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }
}

/// What the origin and the callers counted. Not every call tells whether it hit, so `sure_hits`
/// and `sure_misses` are lower bounds.
#[derive(Debug, Default)]
pub struct Tally {
    pub lookups: Count,
    pub sure_hits: Count,
    pub sure_misses: Count,
    pub sure_joins: Count,
    pub loads: Count,
    pub successes: Count,
    pub failures: Count,
}

impl Tally {
    /// Compares the stats of a cache at rest.
    pub fn check(&self, stats: &Stats, events: &[Event], has_listener: bool) -> Vec<Violation> {
        let (mut causes, mut stale) = ([0; 5], 0);
        for event in events {
            match event {
                Event::Read {
                    source: Source::Stale,
                    ..
                } => stale += 1,
                Event::Noticed { cause, .. } => match cause {
                    RemovalCause::Explicit => causes[0] += 1,
                    RemovalCause::Replaced => causes[1] += 1,
                    RemovalCause::Expired => causes[2] += 1,
                    RemovalCause::Size => causes[3] += 1,
                    _ => causes[4] += 1,
                },
                _ => {}
            }
        }
        let removals = [
            stats.invalidations,
            stats.replacements,
            stats.expirations,
            stats.evictions,
            stats.collections,
        ];
        // The rest timed out, which is a failure, or were dropped with their caller, which is not.
        let failures = self.failures.get()..=self.loads.get() - self.successes.get();
        let sums = [
            ("lookups", stats.requests() == self.lookups.get()),
            ("hits", stats.hits >= self.sure_hits.get()),
            ("misses", stats.misses >= self.sure_misses.get()),
            (
                "joined",
                (self.sure_joins.get()..=stats.misses).contains(&stats.joined),
            ),
            (
                "stale answers",
                (stale..=stats.misses).contains(&stats.stale_answers),
            ),
            ("loads", stats.loads == self.loads.get()),
            ("load failures", failures.contains(&stats.load_failures)),
            ("refreshes", stats.refreshes <= stats.loads),
            (
                "loads at rest",
                stats.loads_running == 0 && stats.loads_queued == 0,
            ),
            ("removals", !has_listener || removals == causes),
        ];
        let wrong = sums.iter().filter(|(_, holds)| !holds);
        wrong
            .map(|(name, _)| {
                let evidence = format!("{name}\n  {stats:?}\n  {self:?}\n  notices {causes:?}");
                Violation::new(Rule::StatsAddUp, evidence)
            })
            .collect()
    }
}
