//! Hands out the numbers by which the policy knows entries.
//!
//! Each stripe numbers its own entries under the lock that it already holds. The stripe is the low
//! bits of a slot and the *row* is the rest, so slots are dense as long as keys spread evenly.

use crate::types::Slot;

/// The policy keeps the top of the range for its own markers.
const LAST_SLOT: u32 = u32::MAX - 1024;

/// Which stripe of how many a table is.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub(crate) stripe: u32,
    /// The base-two logarithm of the number of stripes.
    pub(crate) bits: u32,
}

/// Counts the values that a slot has held, so that a writer can tell that an entry has changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Generation(u16);

pub(super) struct Slots {
    position: Position,
    /// How many rows have been handed out.
    used: u32,
    free: Vec<(Slot, Generation)>,
    /// Advances whenever a slot and a generation could start to name a second value.
    era: u64,
}

impl Slots {
    pub(super) fn new(position: Position) -> Self {
        Self {
            position,
            used: 0,
            free: Vec::new(),
            era: 0,
        }
    }

    /// The slots of a table that has been cleared.
    pub(super) fn successor(&self) -> Self {
        Self {
            era: self.era + 1,
            ..Self::new(self.position)
        }
    }

    pub(super) fn era(&self) -> u64 {
        self.era
    }

    #[inline]
    pub(super) fn next_generation(&mut self, generation: Generation) -> Generation {
        let (next, wrapped) = generation.0.overflowing_add(1);
        self.era += u64::from(wrapped);
        Generation(next)
    }

    /// A slot for a new entry, or `None` if all four billion are taken.
    #[inline]
    pub(super) fn take(&mut self) -> Option<(Slot, Generation)> {
        if let Some((slot, generation)) = self.free.pop() {
            return Some((slot, self.next_generation(generation)));
        }
        if self.used >= LAST_SLOT >> self.position.bits {
            return None;
        }
        let slot = Slot(self.used << self.position.bits | self.position.stripe);
        self.used += 1;
        Some((slot, Generation::default()))
    }

    #[inline]
    pub(super) fn give_back(&mut self, slot: Slot, generation: Generation) {
        self.free.push((slot, generation));
    }

    /// Keeps only as many rows as are in use, and returns the free slots among them. The entries in
    /// higher rows must move to those.
    pub(super) fn compact(&mut self) -> Vec<Slot> {
        (self.used, self.era) = (self.in_use() as u32, self.era + 1);
        let free = std::mem::take(&mut self.free).into_iter();
        let slots = free.map(|(slot, _)| slot);
        slots.filter(|&slot| self.row(slot) < self.rows()).collect()
    }

    /// Where the stripe's own columns keep the entry in `slot`.
    #[inline]
    pub(super) fn row(&self, slot: Slot) -> usize {
        (slot.0 >> self.position.bits) as usize
    }

    #[inline]
    pub(super) fn rows(&self) -> usize {
        self.used as usize
    }

    pub(super) fn bytes(&self) -> usize {
        self.free.capacity() * size_of::<(Slot, Generation)>()
    }

    pub(super) fn in_use(&self) -> usize {
        self.rows() - self.free.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_slot_has_a_new_generation() {
        let mut slots = Slots::new(Position { stripe: 3, bits: 4 });
        let first = slots.take().unwrap();
        slots.give_back(first.0, first.1);
        let second = slots.take().unwrap();
        assert_eq!(second.0, first.0);
        assert_ne!(second.1, first.1);
    }

    #[test]
    fn slots_run_out_below_the_policys_markers() {
        let mut slots = Slots::new(Position {
            stripe: 255,
            bits: 8,
        });
        slots.used = (LAST_SLOT >> 8) - 1;
        assert!(slots.take().unwrap().0.0 <= LAST_SLOT);
        assert_eq!(slots.take(), None);
    }
}
