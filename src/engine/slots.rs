//! Hands out the numbers by which the policy knows entries.
//!
//! Each stripe numbers its own entries under the lock that it already holds. The stripe is the
//! low bits of a slot, so slots are dense across the cache as long as keys spread evenly.

use crate::policy::{EntryId, Generation, Slot};

/// The policy keeps the top of the range for its own markers.
const LAST_SLOT: u32 = u32::MAX - 1024;

/// Which stripe of how many a table is.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) stripe: u32,
    /// The base-two logarithm of the number of stripes.
    pub(super) bits: u32,
}

pub(super) struct Slots {
    position: Position,
    /// How many slots this stripe has ever used.
    used: u32,
    free: Vec<EntryId>,
    /// Advances whenever an id could start to name a second value.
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
    pub(super) fn restart(&self) -> Self {
        Self {
            era: self.era + 1,
            ..Self::new(self.position)
        }
    }

    pub(super) fn era(&self) -> u64 {
        self.era
    }

    /// Generations wrap, which the policy can bear: far fewer writes than that wait in the log.
    #[inline]
    pub(super) fn successor(&mut self, generation: Generation) -> Generation {
        let (next, wrapped) = generation.0.overflowing_add(1);
        self.era += u64::from(wrapped);
        Generation(next)
    }

    /// A slot for a new entry, or `None` if all four billion are taken.
    #[inline]
    pub(super) fn take(&mut self) -> Option<EntryId> {
        if let Some(id) = self.free.pop() {
            return Some(EntryId {
                slot: id.slot,
                generation: self.successor(id.generation),
            });
        }
        if self.used >= LAST_SLOT >> self.position.bits {
            return None;
        }
        let slot = Slot(self.used << self.position.bits | self.position.stripe);
        self.used += 1;
        Some(EntryId {
            slot,
            generation: Generation::default(),
        })
    }

    #[inline]
    pub(super) fn give_back(&mut self, id: EntryId) {
        self.free.push(id);
    }

    /// Where the stripe's own columns keep the entry in `slot`.
    #[inline]
    pub(super) fn row(&self, slot: Slot) -> usize {
        (slot.0 >> self.position.bits) as usize
    }

    pub(super) fn in_use(&self) -> usize {
        self.used as usize - self.free.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reused_slot_has_a_new_generation() {
        let mut slots = Slots::new(Position { stripe: 3, bits: 4 });
        let first = slots.take().unwrap();
        slots.give_back(first);
        let second = slots.take().unwrap();
        assert_eq!(second.slot, first.slot);
        assert_ne!(second.generation, first.generation);
    }

    #[test]
    fn slots_run_out_below_the_policys_markers() {
        let mut slots = Slots::new(Position {
            stripe: 255,
            bits: 8,
        });
        slots.used = (LAST_SLOT >> 8) - 1;
        assert!(slots.take().unwrap().slot.0 <= LAST_SLOT);
        assert_eq!(slots.take(), None);
    }
}
