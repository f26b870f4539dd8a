//! The policy's coarse clock, which runs on traffic.
//!
//! Only an entry's first hit in an epoch is recorded, so a hot key costs nothing and a burst of
//! hits counts once.

/// An epoch ends when an eighth of the cache is new.
const EPOCHS_PER_TURNOVER: u64 = 8;
/// Or after this many hits for each entry, so that popularity is learnt when everything fits.
const HITS_PER_ENTRY: u64 = 16;

/// A stretch of traffic. The number wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Epoch(pub(crate) u32);

/// An epoch's low bits. One that is 65,536 epochs old looks new, which at worst misjudges a tie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct ShortEpoch(pub(super) u16);

#[derive(Default)]
pub(super) struct Epochs {
    current: Epoch,
    insertions: u64,
    hits: u64,
}

impl Epochs {
    #[inline]
    pub(super) fn current(&self) -> Epoch {
        self.current
    }

    #[inline]
    pub(super) fn stamp(&self) -> ShortEpoch {
        ShortEpoch(self.current.0 as u16)
    }

    #[inline]
    pub(super) fn is_later(&self, one: ShortEpoch, other: ShortEpoch) -> bool {
        let age = |stamp: ShortEpoch| self.stamp().0.wrapping_sub(stamp.0);
        age(one) < age(other)
    }

    /// Says whether that ended the epoch.
    #[inline]
    pub(super) fn count_insertion(&mut self, full_count: u64) -> bool {
        self.insertions += 1;
        let has_ended = self.insertions >= full_count / EPOCHS_PER_TURNOVER;
        if has_ended {
            self.advance();
        }
        has_ended
    }

    /// Says whether that ended the epoch.
    #[inline]
    pub(super) fn count_hits(&mut self, hits: u64, full_count: u64) -> bool {
        self.hits = self.hits.saturating_add(hits);
        let has_ended = self.hits >= full_count.saturating_mul(HITS_PER_ENTRY);
        if has_ended {
            self.advance();
        }
        has_ended
    }

    fn advance(&mut self) {
        *self = Self {
            current: Epoch(self.current.0.wrapping_add(1)),
            ..Self::default()
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_epoch_ends_by_insertions_or_by_hits_whichever_is_first() {
        let mut epochs = Epochs::default();
        epochs.count_hits(1_279, 80);
        (0..9).for_each(|_| _ = epochs.count_insertion(80));
        assert_eq!(epochs.current(), Epoch(0));
        epochs.count_insertion(80);
        epochs.count_hits(1_279, 80);
        assert_eq!(epochs.current(), Epoch(1));
        epochs.count_hits(1, 80);
        assert_eq!(epochs.current(), Epoch(2));
    }

    #[test]
    fn stamps_keep_their_order_when_the_epoch_wraps() {
        let mut epochs = Epochs {
            current: Epoch(u32::MAX),
            ..Epochs::default()
        };
        let before = epochs.stamp();
        epochs.count_hits(u64::MAX, u64::MAX);
        assert!(epochs.is_later(epochs.stamp(), before));
        assert!(!epochs.is_later(before, epochs.stamp()));
        assert!(!epochs.is_later(before, before));
    }
}
