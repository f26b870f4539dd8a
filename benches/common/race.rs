//! Gives the caches of one row short turns of equal length, and sums them up.
//!
//! A machine's speed drifts from one second to the next. Turns of some tens of milliseconds put
//! the same drift on every cache, so the ratios hold even where the figures do not.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use super::caches::{BareMap, Cortado, Datum, Lifetime, Moka, Quick, QuickTimed};
use super::lane::{Lane, Lap, Run};
use super::sync_caches::{SyncCortado, SyncMoka};
use super::table::Line;
use super::work::{Handle, Operation, Work};

/// Untimed requests at the start: enough for an empty cache to fill and reach its hit ratio.
const WARM_UP_OPERATIONS: u64 = 200_000;
/// The lanes that can miss: all but the bare map.
const CACHES: usize = 3;

/// Which caches run.
#[derive(Clone, Copy, PartialEq)]
pub enum Field {
    Alone,
    WithPeers,
    /// The peers and then a [`BareMap`], which can only do plain hits.
    WithLimit,
}

pub struct Race<K> {
    operation: Operation,
    /// In the table's order, so cortado is first.
    lanes: Vec<Box<dyn Run<K>>>,
    /// Each round has a lap for each lane.
    rounds: Vec<Vec<Lap>>,
}

impl Race<u64> {
    /// A race in which nothing loads, so that moka's faster, synchronous cache can run.
    pub fn without_loads(
        work: Work<u64>,
        workers: NonZeroUsize,
        field: Field,
        handle: Handle,
    ) -> Self {
        let work = Arc::new(work);
        let mut lanes = vec![match handle {
            Handle::Sync => Lane::<SyncCortado<_, _>, _, u64>::boxed(&work, workers),
            Handle::Async => Lane::<Cortado<_, _>, _, u64>::boxed(&work, workers),
        }];
        if field != Field::Alone {
            lanes.push(Lane::<SyncMoka<_, _>, _, u64>::boxed(&work, workers));
            lanes.push(Lane::<Quick<_, _>, _, u64>::boxed(&work, workers));
        }
        Self::warmed_up(lanes, &work)
    }
}

impl<K: Datum> Race<K> {
    pub fn new<V: Datum>(work: Work<K>, workers: NonZeroUsize, field: Field) -> Self {
        let work = Arc::new(work);
        let mut lanes = vec![Lane::<Cortado<K, V>, K, V>::boxed(&work, workers)];
        if field != Field::Alone {
            lanes.push(Lane::<Moka<K, V>, K, V>::boxed(&work, workers));
            lanes.push(match work.lifetime {
                Lifetime::Unlimited => Lane::<Quick<K, V>, K, V>::boxed(&work, workers),
                _ => Lane::<QuickTimed<K, V>, K, V>::boxed(&work, workers),
            });
        }
        if field == Field::WithLimit {
            lanes.push(Lane::<BareMap<K, V>, K, V>::boxed(&work, workers));
        }
        Self::warmed_up(lanes, &work)
    }

    /// A race at other work between the same caches, which spares filling them again.
    pub fn then(mut self, work: Work<K>) -> Self {
        let work = Arc::new(work);
        for lane in &mut self.lanes {
            lane.assign(&work);
        }
        Self::warmed_up(self.lanes, &work)
    }

    fn warmed_up(mut lanes: Vec<Box<dyn Run<K>>>, work: &Work<K>) -> Self {
        for lane in &mut lanes {
            lane.run(WARM_UP_OPERATIONS.max(work.warm_up as u64));
        }
        Self {
            operation: work.operation,
            lanes,
            rounds: Vec::new(),
        }
    }

    /// Gives cortado's time for so many operations, after running each peer for about as long.
    pub fn round(&mut self, operations: u64) -> Duration {
        let ours = self.lanes[0].run(operations);
        let mut laps = vec![ours];
        for (index, peer) in self.lanes.iter_mut().enumerate().skip(1) {
            let last_speed = self.rounds.last().map(|laps| laps[index].per_second());
            let share = last_speed.unwrap_or(0.0) * ours.time.as_secs_f64();
            laps.push(peer.run(share as u64));
        }
        self.rounds.push(laps);
        ours.time
            .mul_f64(operations as f64 / ours.operations as f64)
    }

    /// Each cache's median speed, and its hit ratio where it reads.
    pub fn summary(&mut self, work: String) -> Line {
        // The samples are all of the last round's size; the rest were warm-up.
        let sample_size = self.rounds.last().map(|laps| laps[0].operations);
        self.rounds
            .retain(|laps| Some(laps[0].operations) == sample_size);
        let by_lane: Vec<Vec<Lap>> = (0..self.lanes.len())
            .map(|lane| self.rounds.iter().map(|laps| laps[lane]).collect())
            .collect();
        let hits: Vec<String> = by_lane
            .iter()
            .take(CACHES)
            .filter(|_| self.operation != Operation::Insert)
            .map(|laps| format!("{:.1}", hit_percent(laps)))
            .collect();
        Line {
            work,
            figures: by_lane.iter().map(|laps| median_mops(laps)).collect(),
            note: hits.join(", "),
        }
    }
}

fn median_mops(laps: &[Lap]) -> f64 {
    super::median(laps.iter().map(|lap| lap.per_second() / 1e6))
}

/// A read that joins another's load counts as a hit: the origin does not see it.
fn hit_percent(laps: &[Lap]) -> f64 {
    let loads: u64 = laps.iter().map(|lap| lap.loads).sum();
    let reads: u64 = laps.iter().map(|lap| lap.operations).sum();
    100.0 * (1.0 - loads as f64 / reads as f64)
}
