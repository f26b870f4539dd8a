//! Gives the caches of one row short turns of equal length, and sums them up.
//!
//! A machine's speed drifts from one second to the next. Turns of some tens of milliseconds put
//! the same drift on every cache, so the ratios hold even where the figures do not.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use crate::common::caches::{Cortado, Datum, Lifetime, Moka, Quick, QuickTimed};
use crate::common::table::Line;
use crate::lane::{Lane, Lap, Run};
use crate::work::{Operation, Work};

/// Untimed requests at the start: enough for an empty cache to fill and reach its hit ratio.
const WARM_UP_OPERATIONS: u64 = 200_000;

/// Which caches run.
#[derive(Clone, Copy, PartialEq)]
pub enum Field {
    Alone,
    WithPeers,
}

pub struct Race {
    operation: Operation,
    /// In the table's order, so cortado is first.
    lanes: Vec<Box<dyn Run>>,
    /// Each round has a lap for each lane.
    rounds: Vec<Vec<Lap>>,
}

impl Race {
    pub fn new<K: Datum, V: Datum>(work: Work<K>, workers: NonZeroUsize, field: Field) -> Self {
        let work = Arc::new(work);
        let mut lanes = vec![Lane::<Cortado<K, V>, K, V>::boxed(&work, workers)];
        if field == Field::WithPeers {
            lanes.push(Lane::<Moka<K, V>, K, V>::boxed(&work, workers));
            lanes.push(match work.lifetime {
                Lifetime::Unlimited => Lane::<Quick<K, V>, K, V>::boxed(&work, workers),
                _ => Lane::<QuickTimed<K, V>, K, V>::boxed(&work, workers),
            });
        }
        for lane in &mut lanes {
            // A first hit costs every cache more than later ones, so go once round the keys.
            let lap = if work.operation == Operation::Hit {
                work.requests.len() as u64
            } else {
                0
            };
            lane.run(WARM_UP_OPERATIONS.max(lap));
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
    pub fn summary(mut self, work: String) -> Line {
        // Criterion's samples are all of the last round's size; the rest were its warm-up.
        let sample_size = self.rounds.last().map(|laps| laps[0].operations);
        self.rounds
            .retain(|laps| Some(laps[0].operations) == sample_size);
        let by_lane: Vec<Vec<Lap>> = (0..self.lanes.len())
            .map(|lane| self.rounds.iter().map(|laps| laps[lane]).collect())
            .collect();
        let hits: Vec<String> = by_lane
            .iter()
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
    let mut speeds: Vec<f64> = laps.iter().map(|lap| lap.per_second() / 1e6).collect();
    speeds.sort_by(f64::total_cmp);
    speeds[(speeds.len() - 1) / 2].midpoint(speeds[speeds.len() / 2])
}

/// A read that joins another's load counts as a hit: the origin does not see it.
fn hit_percent(laps: &[Lap]) -> f64 {
    let loads: u64 = laps.iter().map(|lap| lap.loads).sum();
    let reads: u64 = laps.iter().map(|lap| lap.operations).sum();
    100.0 * (1.0 - loads as f64 / reads as f64)
}
