//! Tells whether an LRU cache of the same capacity would hold a key, with no memory for each key.
//!
//! LRU holds the most recently used keys that fit. So it is enough to know, for each recent epoch,
//! the weight of the keys, cached or evicted, whose last use fell in it. LRU *surely holds* the
//! keys of the newest epochs whose weights together fit. An epoch that has once ceased to fit is
//! dropped for good, as LRU would have evicted its keys.

use super::epoch::ShortEpoch;
use crate::types::Tick;
use crate::types::Weight;

/// Epochs told apart: four turnovers of the cache. Older ones count as one with the last of these.
const EPOCHS: usize = 32;

/// Stands for an epoch of which no key was evicted since the cache first had a timer.
const NO_DEADLINE: Tick = Tick::ZERO;

/// Both arrays are indexed by age in epochs, and hold zeros for the epochs that were dropped.
pub(super) struct Recency {
    capacity: u64,
    current: ShortEpoch,
    /// LRU surely holds the keys that were last used fewer than this many epochs ago.
    horizon: u16,
    /// The sum of `weights`.
    total: u64,
    weights: [u64; EPOCHS],
    /// The latest deadline among the evicted keys. After it, LRU would have lost them all too.
    deadlines: [Tick; EPOCHS],
    now: Tick,
}

impl Recency {
    /// For a cache that holds this weight, of which it is not known when it was used.
    pub(super) fn new(capacity: u64, held: Weight, current: ShortEpoch) -> Self {
        let mut weights = [0; EPOCHS];
        weights[EPOCHS - 1] = held.0;
        Self {
            capacity,
            current,
            horizon: u16::MAX,
            total: held.0,
            weights,
            deadlines: [NO_DEADLINE; EPOCHS],
            now: Tick::ZERO,
        }
    }

    /// Starts the next epoch.
    #[cold]
    pub(super) fn advance(&mut self) {
        self.current = ShortEpoch(self.current.0.wrapping_add(1));
        self.horizon = self.horizon.saturating_add(1);
        self.weights.rotate_right(1);
        self.weights[EPOCHS - 1] += std::mem::take(&mut self.weights[0]);
        self.deadlines.rotate_right(1);
        let oldest = std::mem::replace(&mut self.deadlines[0], NO_DEADLINE);
        self.deadlines[EPOCHS - 1] = self.deadlines[EPOCHS - 1].max(oldest);
    }

    /// Moves a key from the epoch of its last use to this one, and says whether LRU surely held it.
    #[inline]
    pub(super) fn renew(&mut self, used: ShortEpoch, weight: Weight) -> bool {
        let index = self.index(used);
        match index {
            // The common case, in which the total stays as it is.
            Some(index) if self.weights[index] >= weight.0 => {
                self.weights[index] -= weight.0;
                self.weights[0] += weight.0;
            }
            _ => {
                self.remove(used, weight);
                self.add(weight);
            }
        }
        index.is_some()
    }

    /// The same for a key that is overwritten, and may change its weight.
    #[inline]
    pub(super) fn replace(&mut self, used: ShortEpoch, before: Weight, after: Weight) {
        if before != after {
            self.remove(used, before);
            self.add(after);
        } else if used != self.current {
            self.renew(used, after);
        }
    }

    /// Counts a key as last used in this epoch.
    #[inline]
    pub(super) fn add(&mut self, weight: Weight) {
        if weight.0 > self.capacity - self.total {
            self.make_room(weight);
        } else {
            self.total += weight.0;
            self.weights[0] += weight.0;
        }
    }

    /// Takes a key out of the epoch of its last use.
    #[inline]
    pub(super) fn remove(&mut self, used: ShortEpoch, weight: Weight) {
        let Some(index) = self.index(used) else {
            return;
        };
        // An evicted key may come back heavier than it was counted.
        let counted = weight.0.min(self.weights[index]);
        self.weights[index] -= counted;
        self.total -= counted;
    }

    /// Drops the oldest epochs until the weight fits, and adds it. LRU never holds an oversize key.
    #[cold]
    fn make_room(&mut self, weight: Weight) {
        if weight.0 <= self.capacity {
            self.drop_down_to(self.capacity - weight.0);
            self.add(weight);
        }
    }

    fn drop_down_to(&mut self, limit: u64) {
        for index in (0..EPOCHS).rev() {
            if self.total <= limit {
                break;
            }
            self.total -= std::mem::take(&mut self.weights[index]);
            self.deadlines[index] = NO_DEADLINE;
            self.horizon = self.horizon.min(index as u16);
        }
    }

    pub(super) fn resize(&mut self, capacity: u64) {
        self.capacity = capacity;
        self.drop_down_to(capacity);
    }

    /// Notes when an evicted key would have expired.
    #[inline]
    pub(super) fn note_deadline(&mut self, used: ShortEpoch, deadline: Tick) {
        if let Some(index) = self.index(used) {
            self.deadlines[index] = self.deadlines[index].max(deadline);
        }
    }

    #[inline]
    pub(super) fn set_time(&mut self, now: Tick) {
        self.now = now;
    }

    /// Whether every evicted key that was last used then would have expired by now.
    #[inline]
    pub(super) fn has_expired(&self, used: ShortEpoch) -> bool {
        let deadline = self.index(used).map(|index| self.deadlines[index]);
        deadline.is_some_and(|deadline| NO_DEADLINE < deadline && deadline < self.now)
    }

    #[inline]
    fn index(&self, used: ShortEpoch) -> Option<usize> {
        let age = self.current.0.wrapping_sub(used.0);
        (age < self.horizon).then_some(usize::from(age).min(EPOCHS - 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A capacity of 100, after an epoch for each of these weights.
    fn after(weights: &[u64]) -> Recency {
        let mut recency = Recency::new(100, Weight(0), ShortEpoch(0));
        for &weight in weights {
            recency.add(Weight(weight));
            recency.advance();
        }
        recency
    }

    fn held(recency: &Recency) -> Vec<u16> {
        let epochs = 0..recency.current.0;
        epochs
            .filter(|&epoch| recency.index(ShortEpoch(epoch)).is_some())
            .collect()
    }

    #[test]
    fn the_newest_epochs_whose_weights_fit_are_held() {
        assert_eq!(held(&after(&[40, 30, 30])), [0, 1, 2]);
        assert_eq!(held(&after(&[40, 30, 31])), [1, 2]);
        assert_eq!(held(&after(&[40, 30, u64::MAX])), [0, 1, 2]);
    }

    #[test]
    fn a_renewed_key_counts_once_and_a_removed_one_makes_room() {
        let mut recency = after(&[40, 30, 30]);
        assert!(recency.renew(ShortEpoch(1), Weight(20)));
        recency.remove(ShortEpoch(2), Weight(30));
        recency.add(Weight(30));
        assert_eq!(held(&recency), [0, 1, 2]);
    }

    #[test]
    fn an_overwritten_key_counts_at_its_new_weight() {
        for (weight, epochs) in [(30, 3), (31, 2)] {
            let mut recency = after(&[40, 30, 30]);
            recency.replace(ShortEpoch(1), Weight(30), Weight(weight));
            assert_eq!((held(&recency).len(), recency.weights[0]), (epochs, weight));
        }
    }

    #[test]
    fn a_key_is_held_for_any_number_of_quiet_epochs() {
        let mut recency = after(&[100]);
        (0..10 * EPOCHS).for_each(|_| recency.advance());
        assert!(recency.renew(ShortEpoch(0), Weight::ONE));
        recency.add(Weight::ONE);
        assert!(!recency.renew(ShortEpoch(0), Weight::ONE));
    }

    #[test]
    fn growing_does_not_bring_back_what_shrinking_dropped() {
        let mut recency = after(&[40, 30, 30]);
        recency.resize(50);
        recency.resize(500);
        assert_eq!(held(&recency), [2]);
    }
}
