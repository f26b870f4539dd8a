//! Finds loads that would wait for each other for ever.
//!
//! While a loader runs, its thread knows which load it belongs to. When it waits for another
//! load, that is an edge in one graph for the whole process, so cycles across caches show too.
//! Callers that are not loaders never touch the graph.

use std::cell::Cell;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use crate::error::{Error, ErrorKind};
use crate::sync::{AtomicU64, Mutex, Ordering, global, thread_local};

/// Threads take ids in blocks, so that starting a load writes no shared counter.
const ID_BLOCK: u64 = 1 << 16;

global! {
    static NEXT_BLOCK: AtomicU64 = AtomicU64::new(0);
    static WAITS: Mutex<Waits> = Mutex::new(Waits {
        forward: Arrows::new(),
        backward: Arrows::new(),
    });
}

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

/// Pairs of loads, each with the number of times that it holds.
struct Arrows(BTreeMap<(LoadId, LoadId), usize>);

impl Arrows {
    const fn new() -> Self {
        Self(BTreeMap::new())
    }

    fn add(&mut self, from: LoadId, to: LoadId) {
        *self.0.entry((from, to)).or_default() += 1;
    }

    fn remove(&mut self, from: LoadId, to: LoadId) {
        if let Entry::Occupied(mut count) = self.0.entry((from, to)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    /// `start`, and every load that arrows lead to from there.
    fn reach(&self, start: LoadId) -> BTreeSet<LoadId> {
        let (mut frontier, mut seen) = (vec![start], BTreeSet::from([start]));
        while let Some(load) = frontier.pop() {
            let onward = self
                .0
                .range((load, LoadId(NonZeroU64::MIN))..=(load, LoadId(NonZeroU64::MAX)));
            frontier.extend(
                onward
                    .map(|(&(_, next), _)| next)
                    .filter(|&next| seen.insert(next)),
            );
        }
        seen
    }
}

/// Who waits for whom, and the same the other way round.
struct Waits {
    forward: Arrows,
    backward: Arrows,
}

impl Waits {
    fn add(&mut self, from: LoadId, to: LoadId) -> Edge {
        self.forward.add(from, to);
        self.backward.add(to, from);
        Edge { from, to }
    }
}

/// A load, and all that it waits for, however indirectly.
pub(super) fn awaited_by(load: LoadId) -> BTreeSet<LoadId> {
    WAITS.lock().forward.reach(load)
}

/// A load, and all that wait for it, however indirectly.
pub(super) fn waiting_for(load: LoadId) -> BTreeSet<LoadId> {
    WAITS.lock().backward.reach(load)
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
        if waits.backward.reach(from).contains(&to) {
            Err(Error::new(ErrorKind::Cycle))
        } else {
            Ok(waits.add(from, to))
        }
    }

    /// Records a wait that cannot close a ring, as one of its ends has no edges yet.
    pub(crate) fn add_new(from: LoadId, to: LoadId) -> Self {
        WAITS.lock().add(from, to)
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
        waits.forward.remove(self.from, self.to);
        waits.backward.remove(self.to, self.from);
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
        assert_eq!(awaited_by(a), BTreeSet::from([a]));
        assert_eq!(waiting_for(c), BTreeSet::from([b, c]));
    }
}
