//! What the two W-TinyLFU policies know of how often keys are used.
//!
//! The sketch is made only once the cache is half full, so that a roomy cache pays nothing for it.
//! The entries already there are then counted a few at a time.

use std::ops::Range;

use super::entries::Entries;
use super::sketch::{Frequency, Raise, Sketch};
use crate::types::{KeyHash, Slot};

/// Above this a loser is sometimes let in, so that colliding keys cannot pin a victim (Caffeine).
const WARM: Frequency = Frequency(5);
/// One warm loser in this many is let in (Caffeine).
const RANDOM_ADMISSION_ODDS: u8 = 128;
/// Older entries counted with each increment. Each costs a cache miss.
const SEEDS_PER_STEP: usize = 4;

/// How a policy has its sketch count.
pub(super) struct Counting {
    /// Increments for each entry between halvings.
    pub(super) sample_per_entry: u8,
    pub(super) raise: Raise,
}

pub(super) struct Popularity {
    sketch: Sketch,
    sample_per_entry: u8,
    /// Slots whose entries came before the sketch, and are yet to be counted.
    unseeded: Range<u32>,
    rng: fastrand::Rng,
}

impl Popularity {
    pub(super) fn new(entries: &Entries, full_count: u64, counting: Counting, seed: u64) -> Self {
        let mut popularity = Self {
            sketch: Sketch::new(full_count, counting.raise),
            sample_per_entry: counting.sample_per_entry,
            unseeded: 0..entries.end(),
            rng: fastrand::Rng::with_seed(seed),
        };
        popularity.seed_some(entries, full_count);
        popularity
    }

    /// Makes room for a cache that turns out to hold more entries. Says whether it had to.
    pub(super) fn grow(&mut self, full_count: u64) -> bool {
        self.sketch.grow(full_count)
    }

    /// Gives back the room that this many entries do not need. Says whether there was any.
    pub(super) fn shrink(&mut self, full_count: u64) -> bool {
        self.sketch.shrink(full_count)
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        self.sketch.prefetch(hash);
    }

    pub(super) fn bytes(&self) -> usize {
        self.sketch.bytes()
    }

    /// As `count`, for a new entry, which unlike a hit may allocate.
    #[inline]
    pub(super) fn count_new(&mut self, hash: KeyHash, entries: &Entries, full_count: u64) {
        self.sketch.allocate_some();
        self.count(hash, entries, full_count);
    }

    /// Counts one use of a key.
    #[inline(always)]
    pub(super) fn count(&mut self, hash: KeyHash, entries: &Entries, full_count: u64) {
        self.sketch.increment(hash, self.sample(full_count));
        if !self.unseeded.is_empty() {
            self.seed_some(entries, full_count);
        }
    }

    #[cold]
    fn seed_some(&mut self, entries: &Entries, full_count: u64) {
        if self.sketch.is_growing() {
            return;
        }
        let sample = self.sample(full_count);
        let slots = self.unseeded.by_ref().take(SEEDS_PER_STEP);
        for node in slots.filter_map(|slot| entries.get(Slot(slot))) {
            self.sketch.increment(node.hash, sample);
        }
    }

    #[inline]
    pub(super) fn frequency(&self, hash: KeyHash) -> Frequency {
        self.sketch.frequency(hash)
    }

    /// Whether a candidate that lost is let in anyway.
    #[inline]
    pub(super) fn admits_at_random(&mut self, frequency: Frequency) -> bool {
        frequency > WARM && self.one_in(RANDOM_ADMISSION_ODDS)
    }

    /// True once in so many calls, at random.
    #[inline]
    pub(super) fn one_in(&mut self, odds: u8) -> bool {
        self.rng.u8(..odds) == 0
    }

    #[inline]
    fn sample(&self, full_count: u64) -> u64 {
        full_count.saturating_mul(self.sample_per_entry.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Bound;
    use crate::policy::adaptive::COUNTING;
    use crate::policy::entries::{Node, Place};
    use crate::policy::tests::hash;
    use crate::types::Weight;

    #[test]
    fn entries_older_than_the_sketch_come_to_count_as_seen_once() {
        let mut entries = Entries::new(Bound::Entries(4_000));
        for key in 0..200 {
            entries.insert(Slot(key), Node::new(hash(key)), Weight::ONE, Place::Window);
        }
        let mut popularity = Popularity::new(&entries, 4_000, COUNTING, 1);
        (0..90).for_each(|_| popularity.count(hash(999), &entries, 4_000));
        assert!((0..200).all(|key| popularity.sketch.frequency(hash(key)) == Frequency(1)));
    }
}
