//! Finds loads that would wait for each other for ever.
//!
//! While a loader runs, its thread knows which load it belongs to. When it waits for another
//! load, that is an edge in one graph for the whole process, so cycles across caches show too.
//! Callers that are not loaders never touch the graph.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use crate::error::{Error, ErrorKind};
use crate::sync::{AtomicU64, Mutex, Ordering, thread_local};

/// Threads take ids in blocks, so that starting a load writes no shared counter.
const ID_BLOCK: u64 = 1 << 16;

static NEXT_BLOCK: AtomicU64 = AtomicU64::new(0);
/// For each load, the loads that it is waiting for.
static WAITS: Mutex<BTreeMap<LoadId, Vec<LoadId>>> = Mutex::new(BTreeMap::new());

thread_local! {
    static NEXT_ID: Cell<u64> = const { Cell::new(0) };
    static CURRENT: Cell<Option<LoadId>> = const { Cell::new(None) };
}

/// Names one load among all in the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LoadId(NonZeroU64);

impl LoadId {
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

pub(super) fn is_anyone_waiting() -> bool {
    !WAITS.lock().is_empty()
}

/// Every load that one of `waiters` waits for, however indirectly, with that waiter's label.
pub(super) fn awaited_by(
    waiters: impl IntoIterator<Item = (LoadId, LoadId)>,
) -> BTreeMap<LoadId, LoadId> {
    let mut frontier = Vec::from_iter(waiters);
    let mut awaited = BTreeMap::new();
    let waits = WAITS.lock();
    while let Some((load, label)) = frontier.pop() {
        for &next in waits.get(&load).into_iter().flatten() {
            if awaited.insert(next, label).is_none() {
                frontier.push((next, label));
            }
        }
    }
    awaited
}

/// One load's wait for another, which lasts until this is dropped.
pub(crate) struct Edge {
    from: LoadId,
    to: LoadId,
}

impl Edge {
    /// Records that `from` waits for `to`, unless `to` already waits for `from`.
    pub(crate) fn add(from: LoadId, to: LoadId) -> Result<Self, Error> {
        let mut waits = WAITS.lock();
        let (mut frontier, mut seen) = (vec![to], BTreeSet::new());
        while let Some(load) = frontier.pop() {
            if load == from {
                return Err(Error::new(ErrorKind::Cycle));
            }
            if let Some(onward) = waits.get(&load)
                && seen.insert(load)
            {
                frontier.extend(onward);
            }
        }
        waits.entry(from).or_default().push(to);
        Ok(Self { from, to })
    }

    /// Records a wait that cannot close a ring, as one of its ends has no edges yet.
    pub(crate) fn add_new(from: LoadId, to: LoadId) -> Self {
        WAITS.lock().entry(from).or_default().push(to);
        Self { from, to }
    }

    /// Records that the loader on this thread, if any, waits for a load that it is about to start.
    #[inline]
    pub(crate) fn from_current(to: LoadId) -> Option<Self> {
        LoadId::current().map(|from| Self::add_new(from, to))
    }
}

impl Drop for Edge {
    fn drop(&mut self) {
        let mut waits = WAITS.lock();
        let Some(onward) = waits.get_mut(&self.from) else {
            return;
        };
        if let Some(at) = onward.iter().position(|&load| load == self.to) {
            onward.swap_remove(at);
        }
        if onward.is_empty() {
            waits.remove(&self.from);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_refused_only_while_it_would_close_a_ring() {
        let [a, b, c] = [(); 3].map(|()| LoadId::fresh());
        let first = Edge::add(a, b).unwrap();
        let _second = Edge::add(b, c).unwrap();
        assert!(Edge::add(c, a).is_err());

        drop(first);
        assert!(Edge::add(c, a).is_ok());
        assert!(!WAITS.lock().contains_key(&a));
    }
}
