//! Decides whether a candidate from the window deserves a victim's place in main.
//!
//! Frequency decides, but a lead of one is within the sketch's noise, and in a loop it only says
//! whose turn came first. Such a candidate must also have been used, in an earlier stay, more
//! recently than the victim.

use std::ops::Range;

use super::entries::{Entries, Node};
use super::epoch::Epochs;
use super::history::History;
use super::sketch::{Frequency, Sketch};
use super::{KeyHash, Slot};

/// Increments for each entry between halvings: twice the paper's, since bursts count once.
const SAMPLE_PER_ENTRY: u64 = 20;
/// Above this a loser is sometimes let in, so that colliding keys cannot pin a victim (Caffeine).
const WARM: Frequency = Frequency(5);
/// One warm loser in this many is let in (Caffeine).
const LUCKY_ODDS: u8 = 128;
/// Older entries counted with each increment. Each costs a cache miss.
const SEEDS_PER_STEP: usize = 16;

/// What is learnt about keys. It exists once the cache has been half full.
pub(super) struct Admission {
    sketch: Sketch,
    pub(super) history: History,
    /// Slots whose entries came before the sketch, and are yet to be counted.
    unseeded: Range<u32>,
    rng: fastrand::Rng,
}

impl Admission {
    pub(super) fn new(entries: &Entries, full_count: u64, seed: u64) -> Self {
        let mut admission = Self {
            sketch: Sketch::new(full_count),
            history: History::new(full_count),
            unseeded: 0..entries.end(),
            rng: fastrand::Rng::with_seed(seed),
        };
        admission.seed_some(entries, full_count);
        admission
    }

    /// Makes room for a cache that turns out to hold more entries.
    pub(super) fn grow(&mut self, full_count: u64) {
        if self.sketch.grow(full_count) {
            self.history.restart(full_count);
        }
    }

    /// Counts one use of a key.
    #[inline]
    pub(super) fn count(&mut self, hash: KeyHash, entries: &Entries, full_count: u64) {
        self.sketch.increment(hash, sample(full_count));
        if !self.unseeded.is_empty() {
            self.seed_some(entries, full_count);
        }
    }

    #[cold]
    fn seed_some(&mut self, entries: &Entries, full_count: u64) {
        if self.sketch.is_growing() {
            return;
        }
        let slots = self.unseeded.by_ref().take(SEEDS_PER_STEP);
        for node in slots.filter_map(|slot| entries.get(Slot(slot))) {
            self.sketch.increment(node.hash, sample(full_count));
        }
    }

    /// Notes that the entries are gone, and their slots will hold others.
    pub(super) fn stop_seeding(&mut self) {
        self.unseeded = 0..0;
    }

    #[inline]
    pub(super) fn admits(&mut self, candidate: &Node, victim: &Node, epochs: &Epochs) -> bool {
        let frequency = self.sketch.frequency(candidate.hash);
        let lead = frequency
            .0
            .saturating_sub(self.sketch.frequency(victim.hash).0);
        let is_fresher = candidate.returned && epochs.is_later(candidate.used_before, victim.used);
        lead > 1
            || (lead == 1 && is_fresher)
            || (frequency > WARM && self.rng.u8(..LUCKY_ODDS) == 0)
    }
}

#[inline]
fn sample(full_count: u64) -> u64 {
    full_count.saturating_mul(SAMPLE_PER_ENTRY)
}
