//! Names loads, and knows which load's loader a thread is running.

use std::cell::Cell;
use std::num::NonZeroU64;

use super::ids::KeyHash;
use crate::sync::{AtomicU64, Ordering, global, thread_local};

/// Threads take ids in blocks, so that starting a load writes no shared counter.
const ID_BLOCK: u64 = 1 << 16;

global! {
    static NEXT_BLOCK: AtomicU64 = AtomicU64::new(0);
}

thread_local! {
    static NEXT_ID: Cell<u64> = const { Cell::new(0) };
    static CURRENT: Cell<Option<LoadId>> = const { Cell::new(None) };
}

/// Names one load among all in the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LoadId(NonZeroU64);

impl LoadId {
    /// The bounds of a range over all ids.
    pub(crate) const MIN: Self = Self(NonZeroU64::MIN);
    pub(crate) const MAX: Self = Self(NonZeroU64::MAX);

    #[inline]
    pub(crate) fn fresh() -> Self {
        NEXT_ID.with(|next| {
            let mut id = next.get();
            if id % ID_BLOCK == 0 {
                id = NEXT_BLOCK.fetch_add(ID_BLOCK, Ordering::Relaxed);
            }
            next.set(id.wrapping_add(1));
            Self(NonZeroU64::MIN.saturating_add(id))
        })
    }

    /// The load whose loader this thread is running.
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        CURRENT.with(Cell::get)
    }

    /// Runs part of this load's loader.
    #[inline]
    pub(crate) fn enter<T>(self, run: impl FnOnce() -> T) -> T {
        struct Restore(Option<LoadId>);
        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                CURRENT.with(|current| current.set(self.0));
            }
        }
        let _restore = Restore(CURRENT.with(|current| current.replace(Some(self))));
        run()
    }
}

/// A `LoadId` that can be changed through a shared reference.
pub(crate) struct AtomicLoadId(AtomicU64);

impl AtomicLoadId {
    pub(crate) fn new(id: LoadId) -> Self {
        Self(AtomicU64::new(id.0.get()))
    }

    pub(crate) fn get(&self) -> LoadId {
        NonZeroU64::new(self.0.load(Ordering::SeqCst)).map_or(LoadId::MIN, LoadId)
    }

    pub(crate) fn set(&self, id: LoadId) {
        self.0.store(id.0.get(), Ordering::SeqCst);
    }
}

/// Names one flight: one key's wait for a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FlightId {
    pub(crate) hash: KeyHash,
    /// Also the id of its load, unless that is for several keys.
    pub(crate) id: LoadId,
}
