//! For each bucket of a table, a time before which a hit need not look at its entry's schedule.
//!
//! Schedules lie by slot, so a hit could fetch one only after the record, and wait for memory twice.
//! These lie by bucket and are an eighth of the size, so they are fetched along with it.

use super::lifetimes::Schedule;
use crate::time::Tick;

/// Times are rounded down to about a second, which fits 146 years in 32 bits.
const GRAIN_BITS: u32 = 30;

/// Empty in a cache that keeps no time. Too early a horizon is only slower, never wrong.
#[derive(Default)]
pub(super) struct Horizons(Box<[u32]>);

impl Horizons {
    pub(super) fn new(buckets: usize) -> Self {
        Self(vec![0; buckets].into())
    }

    /// Whether the bucket's entry is live, not due for refresh, and has no deadline to move.
    #[inline]
    pub(super) fn is_clear(&self, bucket: usize, now: Tick) -> bool {
        (self.0.get(bucket)).is_some_and(|&horizon| now.0 >> GRAIN_BITS < u64::from(horizon))
    }

    #[inline]
    pub(super) fn set(&mut self, bucket: usize, schedule: impl FnOnce() -> Schedule) {
        if let Some(horizon) = self.0.get_mut(bucket) {
            *horizon = (schedule().quiet_until().0 >> GRAIN_BITS)
                .try_into()
                .unwrap_or(u32::MAX);
        }
    }

    pub(super) fn forget(&mut self, bucket: usize) {
        if let Some(horizon) = self.0.get_mut(bucket) {
            *horizon = 0;
        }
    }
}
