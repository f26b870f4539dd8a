//! One byte on each entry, which spares all but its first hit in an epoch from being recorded.

use crate::policy::Epoch;
use crate::sync::{AtomicU8, Ordering};

/// The stamp of an entry with no recorded hit, which no epoch has.
const NONE: u8 = 0;
/// The stamp of an entry that is marked stale. No epoch has it, so the one comparison that every
/// hit makes finds the mark too.
const MARKED: u8 = u8::MAX;

/// The epoch of an entry's last recorded hit, or a shard's current epoch.
///
/// A stamp left for exactly 254 epochs looks current again, and costs one unrecorded hit.
#[derive(Default)]
pub(crate) struct Stamp(AtomicU8);

impl Stamp {
    pub(super) fn marked() -> Self {
        Self(AtomicU8::new(MARKED))
    }

    #[inline]
    pub(crate) fn is_marked(&self) -> bool {
        self.get() == MARKED
    }

    pub(super) fn clear_mark(&mut self) {
        if self.is_marked() {
            *self.0.get_mut() = NONE;
        }
    }

    #[inline]
    pub(crate) fn matches(&self, current: &Self) -> bool {
        self.get() == current.get()
    }

    /// Notes a recorded hit. A mark stays.
    #[inline]
    pub(crate) fn copy_from(&self, current: &Self) {
        if !self.is_marked() {
            self.0.store(current.get(), Ordering::Relaxed);
        }
    }

    #[inline]
    pub(crate) fn set_epoch(&self, epoch: Epoch) {
        let stamp = (epoch.0 % u32::from(MARKED - 1)) as u8 + 1;
        self.0.store(stamp, Ordering::Relaxed);
    }

    #[inline]
    fn get(&self) -> u8 {
        self.0.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_hit_in_an_epoch_is_recorded() {
        let (stamp, current) = (Stamp::default(), Stamp::default());
        for epoch in 0..600 {
            current.set_epoch(Epoch(epoch));
            assert!(!stamp.matches(&current));
            stamp.copy_from(&current);
            assert!(stamp.matches(&current));
        }
    }

    #[test]
    fn no_epoch_hides_or_erases_a_mark() {
        let (stamp, current) = (Stamp::marked(), Stamp::default());
        for epoch in 0..600 {
            current.set_epoch(Epoch(epoch));
            assert!(!stamp.matches(&current));
            stamp.copy_from(&current);
            assert!(stamp.is_marked());
        }
    }
}
