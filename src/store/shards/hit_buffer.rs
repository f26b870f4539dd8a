//! Carries hits to a shard's policy, in batches.
//!
//! It takes no lock and no locked instruction, so hits that race may overwrite each other, or be
//! seen twice. That only costs the policy a little accuracy, as a hit that finds it full does.

use crate::sync::{AtomicU32, Ordering, Size};
use crate::types::Slot;

/// With its length, one cache line: enough to spread the cost of the shard's lock, and quick to apply.
const CAPACITY: usize = Size::HitBuffer.or(15);

/// What became of a hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Offer {
    Taken,
    /// Taken into the last free place: the buffer should be drained.
    Filled,
    Dropped,
}

#[derive(Default)]
#[repr(align(64))]
pub(super) struct HitBuffer {
    len: AtomicU32,
    slots: [AtomicU32; CAPACITY],
}

impl HitBuffer {
    #[inline]
    pub(super) fn offer(&self, slot: Slot) -> Offer {
        let len = self.len.load(Ordering::Relaxed);
        let Some(place) = self.slots.get(len as usize) else {
            return Offer::Dropped;
        };
        place.store(slot.0, Ordering::Relaxed);
        self.len.store(len + 1, Ordering::Release);
        if len as usize + 1 == CAPACITY {
            Offer::Filled
        } else {
            Offer::Taken
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len.load(Ordering::Relaxed) == 0
    }

    /// Empties the buffer, and shows `apply` its hits, oldest first.
    #[inline]
    pub(super) fn drain(&self, apply: impl FnOnce(&[Slot])) {
        let len = CAPACITY.min(self.len.load(Ordering::Acquire) as usize);
        let mut hits = [Slot(0); CAPACITY];
        for (hit, place) in hits.iter_mut().zip(&self.slots[..len]) {
            *hit = Slot(place.load(Ordering::Relaxed));
        }
        self.len.store(0, Ordering::Relaxed);
        apply(&hits[..len]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_buffer_drops_hits_until_it_is_drained() {
        let (buffer, slots) = (HitBuffer::default(), (0..CAPACITY as u32).map(Slot));
        let offers = Vec::from_iter(slots.clone().map(|slot| buffer.offer(slot)));
        assert_eq!(offers.last(), Some(&Offer::Filled));
        assert_eq!(buffer.offer(Slot(99)), Offer::Dropped);
        buffer.drain(|hits| assert!(hits.iter().copied().eq(slots)));
        assert_eq!(buffer.offer(Slot(99)), Offer::Taken);
    }
}
