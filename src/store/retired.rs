//! What `invalidate_all` left, to be dropped a little at a time.

use std::collections::VecDeque;

use super::table::{Footprint, Removed, RetiredTable};
use crate::policy::Policy;
use crate::sync::{AtomicBool, Mutex, Ordering};
use crate::types::Tick;

/// One step's worth.
pub(super) enum Piece<K, V> {
    /// An entry, and the moment of its clearing.
    Entry(Removed<K, V>, Tick),
    Memory,
}

pub(super) struct Retired<K, V> {
    /// Every insertion asks, so it can be read with no lock.
    has_any: AtomicBool,
    contents: Mutex<Contents<K, V>>,
}

struct Contents<K, V> {
    tables: VecDeque<(RetiredTable<K, V>, Tick)>,
    policies: Vec<Policy>,
}

impl<K, V> Retired<K, V> {
    pub(super) fn new() -> Self {
        let (tables, policies) = Default::default();
        Self {
            has_any: AtomicBool::new(false),
            contents: Mutex::new(Contents { tables, policies }),
        }
    }

    #[inline]
    pub(super) fn has_any(&self) -> bool {
        self.has_any.load(Ordering::Relaxed)
    }

    pub(super) fn add(&self, tables: Vec<RetiredTable<K, V>>, policies: Vec<Policy>, now: Tick) {
        let mut contents = self.contents.lock();
        (contents.tables).extend(tables.into_iter().map(|table| (table, now)));
        contents.policies.extend(policies);
        self.has_any.store(true, Ordering::Relaxed);
    }

    /// Shows `take` the next piece under the lock, so that `settle` cannot miss its notice.
    pub(super) fn next<T>(&self, take: impl FnOnce(Piece<K, V>) -> T) -> Option<T> {
        let mut contents = self.contents.lock();
        while let Some((table, cleared)) = contents.tables.front_mut() {
            if let Some(removed) = table.next() {
                return Some(take(Piece::Entry(removed, *cleared)));
            }
            contents.tables.pop_front();
        }
        if let Some(policy) = contents.policies.last_mut() {
            if !policy.release_some() {
                contents.policies.pop();
            }
        } else {
            (contents.tables, contents.policies) = Default::default();
            self.has_any.store(false, Ordering::Relaxed);
            return None;
        }
        Some(take(Piece::Memory))
    }

    pub(super) fn footprint(&self) -> Footprint {
        let contents = self.contents.lock();
        let mut total = Footprint::of(contents.policies.iter().map(Policy::bytes).sum());
        (contents.tables.iter()).for_each(|(table, _)| total += table.footprint());
        total
    }

    /// Drops it all, with no notices.
    pub(super) fn discard(&self) {
        let tables = std::mem::take(&mut self.contents.lock().tables);
        drop(tables);
    }
}
