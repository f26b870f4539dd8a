//! For each bucket of a table, a time before which a hit need not look at its entry's deadlines.
//!
//! Deadlines lie by slot, so a hit could fetch them only after the record, and wait for memory twice.
//! Hints lie by bucket and are an eighth of the size, so they are fetched along with it.

use crate::types::{Deadlines, Tick};

/// Times are rounded down to about a second, which fits 146 years in 32 bits.
const GRAIN_BITS: u32 = 30;

/// Empty in a cache that keeps no time. Too early a hint is only slower, never wrong.
#[derive(Default)]
pub(super) struct DeadlineHints(Box<[u32]>);

impl DeadlineHints {
    pub(super) fn new(buckets: usize) -> Self {
        Self(vec![0; buckets].into())
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// Whether the bucket's entry is live, not due for refresh, and has no deadline to move.
    #[inline]
    pub(super) fn is_clear(&self, bucket: usize, now: Tick) -> bool {
        (self.0.get(bucket)).is_some_and(|&hint| now.0 >> GRAIN_BITS < u64::from(hint))
    }

    #[inline]
    pub(super) fn set(&mut self, bucket: usize, deadlines: &Deadlines) {
        if let Some(hint) = self.0.get_mut(bucket) {
            let Deadlines {
                written, expires, ..
            } = *deadlines;
            let is_fixed = written < expires && expires >= deadlines.latest_expiry;
            let until = if is_fixed {
                expires.min(deadlines.refresh)
            } else {
                Tick::ZERO
            };
            *hint = (until.0 >> GRAIN_BITS).try_into().unwrap_or(u32::MAX);
        }
    }
}
