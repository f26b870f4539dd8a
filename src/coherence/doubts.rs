//! Knows whether a cache may still serve an entry that has missed an invalidation for good.
//!
//! Such an entry is *doubted*. It ends with its grace, which is too late for `catch_up`.

use crate::sync::{AtomicU64, Ordering};
use crate::types::Tick;

/// All the doubts up to some moment.
#[derive(Clone, Copy)]
pub(crate) struct DoubtCount(u64);

#[derive(Default)]
pub(crate) struct Doubts {
    raised: AtomicU64,
    cleared: AtomicU64,
    /// When the last doubted entry ends.
    until: AtomicU64,
}

impl Doubts {
    /// Call it while the entry is in the cache, or before a restore that a clear would stop.
    pub(crate) fn raise(&self, until: Tick) {
        self.until.fetch_max(until.0, Ordering::SeqCst);
        self.raised.fetch_add(1, Ordering::SeqCst);
    }

    /// What a clear that begins now would end, unless that is nothing.
    pub(crate) fn pending(&self, now: Tick) -> Option<DoubtCount> {
        let raised = self.raised.load(Ordering::SeqCst);
        let is_pending = raised > self.cleared.load(Ordering::SeqCst)
            && now.0 < self.until.load(Ordering::SeqCst);
        is_pending.then_some(DoubtCount(raised))
    }

    /// Call it after the clear, so that another caller does not return before that has happened.
    pub(crate) fn end(&self, count: DoubtCount) {
        self.cleared.fetch_max(count.0, Ordering::SeqCst);
    }
}
