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
const SEEDS_PER_STEP: usize = 4;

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
        if frequency <= Frequency(1) && !candidate.returned {
            // The commonest candidate loses to any victim, so spare the second look-up.
            return false;
        }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::entries::Place;
    use crate::policy::epoch::Stamp;
    use crate::policy::tests::{address, hash};
    use crate::policy::{Bound, Weight};

    /// A candidate's wins in 1,280 duels with a victim that was last used in epoch 5.
    fn wins(frequencies: [u8; 2], used_before: Option<u16>) -> usize {
        let entries = Entries::new(Bound::Entries(100));
        let mut admission = Admission::new(&entries, 100, 1);
        let [mut candidate, mut victim] = [0, 1].map(|key| Node::new(address(key)));
        for (node, frequency) in [candidate, victim].iter().zip(frequencies) {
            (0..frequency).for_each(|_| admission.count(node.hash, &entries, 100));
        }
        candidate.returned = used_before.is_some();
        candidate.used_before = Stamp(used_before.unwrap_or(9));
        victim.used = Stamp(5);
        let mut epochs = Epochs::default();
        (0..9).for_each(|_| epochs.count_insertion(1));
        let duels = (0..1_280).filter(|_| admission.admits(&candidate, &victim, &epochs));
        duels.count()
    }

    #[test]
    fn a_lead_of_two_wins_and_a_tie_loses() {
        assert_eq!(wins([3, 1], None), 1_280);
        assert_eq!(wins([3, 3], Some(6)), 0);
    }

    #[test]
    fn a_lead_of_one_needs_a_later_use_in_an_earlier_stay() {
        assert_eq!(wins([2, 1], Some(6)), 1_280);
        assert_eq!(wins([2, 1], Some(5)), 0);
        assert_eq!(wins([2, 1], None), 0);
    }

    #[test]
    fn a_warm_loser_is_sometimes_let_in() {
        assert!((1..30).contains(&wins([6, 15], None)));
        assert_eq!(wins([5, 15], None), 0);
    }

    #[test]
    fn entries_older_than_the_sketch_come_to_count_as_seen_once() {
        let mut entries = Entries::new(Bound::Entries(4_000));
        for key in 0..200 {
            entries.insert(
                Slot(key),
                Node::new(address(key)),
                Weight::ONE,
                Place::Window,
            );
        }
        let mut admission = Admission::new(&entries, 4_000, 1);
        (0..90).for_each(|_| admission.count(hash(999), &entries, 4_000));
        assert!((0..200).all(|key| admission.sketch.frequency(hash(key)) == Frequency(1)));
    }
}
