//! Caffeine 3's own part: a window sized by hill climbing, and admission by frequency alone.
//!
//! From Einziger, Eytan, Friedman and Manes, "Adaptive Software Cache Management" (2018). After each
//! sample of requests the window takes a step, the same way as before unless the hit ratio fell.

use super::entries::Node;
use super::popularity::{Counting, Popularity};
use super::sketch::Raise;
use super::split::Split;

/// Increments between halvings, and requests between steps, for each entry (Caffeine).
const SAMPLE_PER_ENTRY: u8 = 10;
/// As Caffeine counts.
pub(super) const COUNTING: Counting = Counting {
    sample_per_entry: SAMPLE_PER_ENTRY,
    raise: Raise::All,
};
/// The window's largest share, which leaves main enough to show when it should grow.
pub(super) const MAX_WINDOW_SHARE: f64 = 0.8;
/// The first and largest step, as a share of the capacity (Caffeine).
const FULL_STEP: f64 = 0.0625;
/// What is left of a step after each sample, so that the window settles (Caffeine).
const DECAY: f64 = 0.98;
/// A change in the hit ratio that means new traffic, and restores the full step (Caffeine).
const RESTART_CHANGE: f64 = 0.05;

/// How a request ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Hit,
    Miss,
}

pub(super) struct Climber {
    requests: u64,
    hits: u64,
    last_ratio: f64,
    /// The share of the capacity that the window gains next, if the hit ratio holds.
    step: f64,
}

impl Climber {
    pub(super) fn new() -> Self {
        Self {
            requests: 0,
            hits: 0,
            last_ratio: 0.0,
            step: FULL_STEP,
        }
    }

    /// Counts a request, and moves the window if it ends a sample.
    pub(super) fn count(&mut self, request: Access, split: &mut Split, full_count: u64) {
        self.requests += 1;
        self.hits += u64::from(request == Access::Hit);
        if self.requests < full_count.saturating_mul(SAMPLE_PER_ENTRY.into()) {
            return;
        }
        let ratio = self.hits as f64 / self.requests as f64;
        let change = ratio - self.last_ratio;
        let step = if change < 0.0 { -self.step } else { self.step };
        split.widen_window(step * split.capacity() as f64);
        *self = Self {
            last_ratio: ratio,
            step: if change.abs() >= RESTART_CHANGE {
                FULL_STEP.copysign(step)
            } else {
                step * DECAY
            },
            ..Self::new()
        };
    }
}

/// Whether a candidate from the window deserves a victim's place in main.
pub(super) fn admits(popularity: &mut Popularity, candidate: &Node, victim: &Node) -> bool {
    let frequency = popularity.frequency(candidate.hash);
    frequency > popularity.frequency(victim.hash) || popularity.admits_at_random(frequency)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::seen;

    /// The window after each sample of 100 requests, in a capacity of 16,000.
    fn windows<const N: usize>(hits: [u64; N]) -> [u128; N] {
        let (mut climber, mut split) = (Climber::new(), Split::new(16_000, MAX_WINDOW_SHARE));
        hits.map(|hits| {
            for turn in 0..100 {
                let request = if turn < hits {
                    Access::Hit
                } else {
                    Access::Miss
                };
                climber.count(request, &mut split, 10);
            }
            split.window()
        })
    }

    #[test]
    fn the_window_grows_by_decaying_steps_until_the_hit_ratio_falls() {
        assert_eq!(windows([50, 51, 51, 50]), [1_160, 2_160, 3_140, 2_179]);
    }

    #[test]
    fn a_large_change_restores_the_full_step() {
        assert_eq!(windows([50, 51, 40, 40]), [1_160, 2_160, 1_180, 180]);
    }

    #[test]
    fn a_lead_of_one_wins_and_a_tie_loses() {
        for (frequencies, wins) in [([1, 0], true), ([3, 2], true), ([3, 3], false)] {
            let (mut popularity, [candidate, victim]) = seen(frequencies);
            assert_eq!(admits(&mut popularity, &candidate, &victim), wins);
        }
    }
}
