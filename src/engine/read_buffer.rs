//! Carries hits to the policy: one small ring for each thread, and a stamp on each entry.
//!
//! A ring has one writer, its thread, and one reader, whoever holds the keeper, so neither needs
//! a locked instruction. It is lossy: a hit that finds it full is not recorded.
//!
//! The stamp names the epoch in which an entry's hit was last recorded. Later hits in that epoch
//! record nothing, so a hot key is only ever read.

use crate::policy::{Bound, EntryId, Epoch, Generation, Slot};
use crate::sync::{AtomicU8, AtomicU64, Ordering, Size};
use crate::values::EvictionPolicy;

/// Enough to spread the cost of taking the keeper, in eight cache lines.
const RING: usize = Size::Ring.or(64);

pub(super) struct ReadBuffer {
    written: AtomicU64,
    drained: AtomicU64,
    ring: [AtomicU64; RING],
}

/// What became of a hit that was offered to a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Offer {
    Taken,
    /// Taken into the last free place: the ring should be drained.
    Filled,
    Dropped,
}

impl Default for ReadBuffer {
    fn default() -> Self {
        Self {
            written: AtomicU64::new(0),
            drained: AtomicU64::new(0),
            ring: std::array::from_fn(|_| AtomicU64::new(0)),
        }
    }
}

impl ReadBuffer {
    #[inline]
    pub(super) fn offer(&self, id: EntryId) -> Offer {
        let written = self.written.load(Ordering::Relaxed);
        let held = written.wrapping_sub(self.drained.load(Ordering::Acquire)) as usize;
        if held >= RING {
            return Offer::Dropped;
        }
        let packed = u64::from(id.slot.0) << 16 | u64::from(id.generation.0);
        self.ring[written as usize % RING].store(packed, Ordering::Relaxed);
        self.written
            .store(written.wrapping_add(1), Ordering::Release);
        if held + 1 == RING {
            Offer::Filled
        } else {
            Offer::Taken
        }
    }

    /// Empties the ring, and shows `apply` its hits, oldest first. The caller holds the keeper.
    #[inline]
    pub(super) fn drain(&self, apply: impl FnOnce(Hits<'_>)) {
        let drained = self.drained.load(Ordering::Relaxed);
        let written = self.written.load(Ordering::Acquire);
        if drained != written {
            apply(Hits(self, drained, written));
            self.drained.store(written, Ordering::Release);
        }
    }
}

/// The hits in a ring, from one count of those written to another.
#[derive(Clone)]
pub(super) struct Hits<'a>(&'a ReadBuffer, u64, u64);

impl Iterator for Hits<'_> {
    type Item = EntryId;

    #[inline]
    fn next(&mut self) -> Option<EntryId> {
        let Self(buffer, next, end) = self;
        (next != end).then(|| {
            let packed = buffer.ring[*next as usize % RING].load(Ordering::Relaxed);
            *next = next.wrapping_add(1);
            EntryId {
                slot: Slot((packed >> 16) as u32),
                generation: Generation(packed as u16),
            }
        })
    }
}

/// An entry's record of the epoch of its last recorded hit, in one byte.
///
/// A stamp left for exactly 254 epochs looks current again, and costs one unrecorded hit.
pub(super) struct Stamp(AtomicU8);

/// The stamp of an entry with no recorded hit, which no epoch has.
const UNSTAMPED: u8 = 0;
/// The stamp of an entry that is marked stale. No epoch has it, so the one comparison that every
/// hit makes finds the mark too.
const MARKED: u8 = u8::MAX;

impl Stamp {
    pub(super) fn marked() -> Self {
        Self(AtomicU8::new(MARKED))
    }

    #[inline]
    pub(super) fn is_marked(&self) -> bool {
        self.0.load(Ordering::Relaxed) == MARKED
    }
}

impl Default for Stamp {
    fn default() -> Self {
        Self(AtomicU8::new(UNSTAMPED))
    }
}

/// Decides which hits the policy hears of.
pub(super) struct Stamps {
    current: AtomicU8,
    recording: Recording,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Recording {
    /// There is no eviction to inform. `current` stays `UNSTAMPED`, so every entry looks stamped.
    Nothing,
    FirstInEpoch,
    /// No entry is ever stamped, so none looks it.
    Every,
}

impl Stamps {
    pub(super) fn new(bound: Bound, policy: EvictionPolicy, epoch: Epoch) -> Self {
        let recording = match (bound, policy) {
            (Bound::Unbounded, _) => Recording::Nothing,
            (_, EvictionPolicy::Adaptive) => Recording::FirstInEpoch,
            _ => Recording::Every,
        };
        let stamps = Self {
            current: AtomicU8::new(UNSTAMPED),
            recording,
        };
        stamps.publish(epoch);
        stamps
    }

    pub(super) fn publish(&self, epoch: Epoch) {
        let stamp = (epoch.0 % u32::from(MARKED - 1)) as u8 + 1;
        // Every hit reads this line, so write it only when it changes.
        if self.recording != Recording::Nothing && self.current.load(Ordering::Relaxed) != stamp {
            self.current.store(stamp, Ordering::Relaxed);
        }
    }

    /// Whether a hit on this entry has nothing to record, and no mark to act on.
    #[inline]
    pub(super) fn is_current(&self, stamp: &Stamp) -> bool {
        stamp.0.load(Ordering::Relaxed) == self.current.load(Ordering::Relaxed)
    }

    /// Offers a hit on an entry whose stamp is not current.
    #[inline]
    pub(super) fn record(&self, stamp: &Stamp, buffer: &ReadBuffer, id: EntryId) -> Offer {
        if self.recording == Recording::Nothing {
            return Offer::Taken;
        }
        let offer = buffer.offer(id);
        if offer != Offer::Dropped
            && self.recording == Recording::FirstInEpoch
            && !stamp.is_marked()
        {
            stamp
                .0
                .store(self.current.load(Ordering::Relaxed), Ordering::Relaxed);
        }
        offer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(n: u32) -> EntryId {
        EntryId {
            slot: Slot(u32::MAX - n),
            generation: Generation(n as u16),
        }
    }

    fn hit(stamps: &Stamps, stamp: &Stamp, buffer: &ReadBuffer, id: EntryId) -> Offer {
        if stamps.is_current(stamp) {
            Offer::Taken
        } else {
            stamps.record(stamp, buffer, id)
        }
    }

    fn drained(buffer: &ReadBuffer) -> Vec<EntryId> {
        let mut ids = Vec::new();
        buffer.drain(|hits| ids.extend(hits));
        ids
    }

    #[test]
    fn only_the_first_hit_in_an_epoch_is_recorded() {
        let (stamp, buffer) = (Stamp::default(), ReadBuffer::default());
        let stamps = Stamps::new(Bound::Entries(10), EvictionPolicy::Adaptive, Epoch(0));
        hit(&stamps, &stamp, &buffer, id(1));
        hit(&stamps, &stamp, &buffer, id(2));
        stamps.publish(Epoch(1));
        hit(&stamps, &stamp, &buffer, id(3));
        assert_eq!(drained(&buffer), [id(1), id(3)]);
    }

    #[test]
    fn a_dropped_hit_leaves_its_entry_unstamped() {
        let (stamp, buffer) = (Stamp::default(), ReadBuffer::default());
        let stamps = Stamps::new(Bound::Entries(10), EvictionPolicy::Adaptive, Epoch(0));
        let offers: Vec<_> = (0..RING as u32).map(|n| buffer.offer(id(n))).collect();
        assert_eq!(offers.last(), Some(&Offer::Filled));
        assert_eq!(hit(&stamps, &stamp, &buffer, id(99)), Offer::Dropped);
        assert_eq!(drained(&buffer).len(), RING);

        hit(&stamps, &stamp, &buffer, id(99));
        assert_eq!(drained(&buffer), [id(99)]);
    }

    #[test]
    fn no_epoch_hides_or_erases_a_mark() {
        let (stamp, buffer) = (Stamp::marked(), ReadBuffer::default());
        let stamps = Stamps::new(Bound::Entries(10), EvictionPolicy::Adaptive, Epoch(0));
        for epoch in 0..600 {
            stamps.publish(Epoch(epoch));
            assert!(!stamps.is_current(&stamp));
            stamps.record(&stamp, &buffer, id(1));
            assert!(stamp.is_marked());
        }
    }
}
