//! Remembers recently evicted keys, so that a miss can tell which side of the cache was too small.
//!
//! It holds no keys. A record is three 16-bit fields: a fingerprint of the hash, when and how
//! the entry left, and when it was last used. A bucket keeps four records, newest first, as one
//! word per field, so adding a record is three shifts.

use super::epoch::ShortEpoch;
use super::slab::Slab;
use crate::prefetch::prefetch;
use crate::types::KeyHash;

/// With four records to a bucket, this makes two records for each entry.
const ENTRIES_PER_BUCKET: u64 = 2;
const RECORDS_PER_BUCKET: u32 = 4;
/// Evictions are counted in grains of at most 1/512 of the capacity. Their 14 bits then wrap after
/// 16 capacities or more, and a record lasts for about two.
const GRAIN_BITS: u32 = 9;
/// The bit beside the count of evictions that is set for [`Side::Main`].
const MAIN_BIT: u16 = 1 << 15;
/// The bit beside it that is set for an entry that was hit during its stay.
const HIT_BIT: u16 = 1 << 14;
/// The bits that are left for the count.
const GRAINS_MASK: u16 = HIT_BIT - 1;

/// The part of the cache that an entry was evicted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Side {
    Window,
    Main,
}

/// What is known of a key that has come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Return {
    pub(super) side: Side,
    /// Evictions from that side since the key's own.
    pub(super) distance: u64,
    pub(super) used: ShortEpoch,
    pub(super) was_hit: bool,
}

/// Fingerprints (zero where there is no record), departures and epochs.
type Bucket = [u64; 3];

#[derive(Default)]
pub(super) struct History {
    buckets: Slab<Bucket>,
    len: u32,
    /// Buckets allocated ahead of need. Otherwise the first evictions would each allocate a chunk.
    prepared: u32,
    /// The base-2 logarithm of the evictions in a grain.
    grain: u32,
    evictions: [u64; 2],
}

impl History {
    pub(super) fn new(entries: u64) -> Self {
        let mut history = Self::default();
        history.restart(entries);
        history
    }

    /// Starts again at a new size. Keys now map to other buckets, so old records need no wiping:
    /// they match no more often than any stranger's, and are pushed out in turn.
    pub(super) fn restart(&mut self, entries: u64) {
        let entries = entries.clamp(1, u32::MAX.into());
        self.len = entries.div_ceil(ENTRIES_PER_BUCKET) as u32;
        self.grain = entries.ilog2().saturating_sub(GRAIN_BITS);
    }

    pub(super) fn bytes(&self) -> usize {
        self.buckets.bytes()
    }

    /// Notes an eviction, in place of the bucket's oldest record if it is full.
    #[inline(always)]
    pub(super) fn record(&mut self, hash: KeyHash, side: Side, used: ShortEpoch, was_hit: bool) {
        let evictions = &mut self.evictions[side as usize];
        *evictions = evictions.wrapping_add(1);
        let flags = (MAIN_BIT * u16::from(side == Side::Main)) | (HIT_BIT * u16::from(was_hit));
        let departure = (self.grains(side) & GRAINS_MASK) | flags;
        let bucket = self.buckets.make(self.bucket_of(hash));
        for (word, field) in bucket
            .iter_mut()
            .zip([fingerprint(hash), departure, used.0])
        {
            *word = (*word << u16::BITS) | u64::from(field);
        }
    }

    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        if let Some([first, _, last]) = self.buckets.get(self.bucket_of(hash)) {
            prefetch(first);
            prefetch(last);
        }
    }

    /// Takes out the key's record, if there is one.
    #[inline]
    pub(super) fn take(&mut self, hash: KeyHash) -> Option<Return> {
        if self.prepared < self.len {
            // One for each insertion from half full is all of them by the first eviction.
            self.buckets.make(self.prepared);
            self.prepared += 1;
        }
        let bucket = self.buckets.get_mut(self.bucket_of(hash))?;
        let shift = (0..RECORDS_PER_BUCKET)
            .map(|record| record * u16::BITS)
            .find(|shift| (bucket[0] >> shift) as u16 == fingerprint(hash))?;
        let (departure, used) = ((bucket[1] >> shift) as u16, (bucket[2] >> shift) as u16);
        let newer = (1 << shift) - 1;
        for word in bucket {
            *word = (*word & newer) | ((*word >> u16::BITS) & !newer);
        }

        let side = match departure & MAIN_BIT {
            0 => Side::Window,
            _ => Side::Main,
        };
        let grains = self.grains(side).wrapping_sub(departure) & GRAINS_MASK;
        Some(Return {
            side,
            distance: u64::from(grains) << self.grain,
            used: ShortEpoch(used),
            was_hit: departure & HIT_BIT != 0,
        })
    }

    #[inline]
    fn grains(&self, side: Side) -> u16 {
        (self.evictions[side as usize] >> self.grain) as u16
    }

    #[inline]
    fn bucket_of(&self, hash: KeyHash) -> u32 {
        ((u64::from(hash.0 as u32) * u64::from(self.len)) >> u32::BITS) as u32
    }
}

#[inline]
fn fingerprint(hash: KeyHash) -> u16 {
    ((hash.0 >> (u64::BITS - u16::BITS)) as u16).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::hash;

    #[test]
    fn a_record_is_taken_once_and_counts_only_its_own_sides_evictions() {
        let mut history = History::new(1_000);
        history.record(hash(0), Side::Main, ShortEpoch(7), true);
        (1..4).for_each(|key| history.record(hash(key), Side::Main, ShortEpoch(0), false));
        (4..9).for_each(|key| history.record(hash(key), Side::Window, ShortEpoch(0), false));
        let key = history.take(hash(0)).unwrap();
        assert_eq!(
            (key.side, key.distance, key.used),
            (Side::Main, 3, ShortEpoch(7))
        );
        assert!(key.was_hit);
        assert_eq!(history.take(hash(0)), None);
    }

    #[test]
    fn a_new_record_takes_an_empty_place_or_else_the_oldest() {
        let mut history = History::new(1);
        (0..4).for_each(|key| history.record(hash(key), Side::Window, ShortEpoch(0), false));
        history.take(hash(2));
        (4..6).for_each(|key| history.record(hash(key), Side::Window, ShortEpoch(0), false));
        let kept = (0..6).filter(|&key| history.take(hash(key)).is_some());
        assert_eq!(kept.collect::<Vec<_>>(), [1, 3, 4, 5]);
    }

    #[test]
    fn a_distance_is_right_to_a_grain_when_the_count_wraps() {
        let mut history = History::new(100_000);
        history.evictions = [u64::MAX - 500; 2];
        (0..=5_000).for_each(|key| history.record(hash(key), Side::Window, ShortEpoch(0), false));
        let distance = history.take(hash(0)).unwrap().distance;
        assert!(distance.abs_diff(5_000) < 100_000 / 512, "{distance}");
    }
}
