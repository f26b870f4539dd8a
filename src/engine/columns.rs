//! What only some caches keep for each entry. It lies beside the hash table, indexed by slot, so
//! that it costs the other caches nothing.

use std::sync::Arc;

use super::lifetimes::{Schedule, Times};
use super::slots::{Position, Slots};
use super::tags::TagIndex;
use super::trust::Warrant;
use crate::policy::{Slot, Weight};
use crate::time::Tick;
use crate::values::Entry;

/// The conditions on which a value is stored.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub(crate) weight: Weight,
    pub(crate) schedule: Schedule,
}

impl Terms {
    /// Those of every entry in a cache with no weigher, that keeps no time.
    pub(super) const PLAIN: Self = Self {
        weight: Weight::ONE,
        schedule: Schedule::TIMELESS,
    };

    /// The terms of a value that is handed to its callers and not kept.
    pub(super) fn uncached(now: Tick) -> Self {
        Self {
            weight: Weight(0),
            schedule: Schedule {
                written: now,
                expires: now,
                ..Schedule::TIMELESS
            },
        }
    }

    #[inline]
    pub(super) fn is_live(&self, now: Tick) -> bool {
        self.schedule.is_live(now)
    }

    pub(super) fn describe<V>(&self, value: V, now: Tick) -> Entry<V> {
        Entry {
            value,
            age: now.since(self.schedule.written).into(),
            expires_in: self.schedule.expires.remaining(now),
            weight: self.weight.0,
        }
    }
}

/// Which columns a cache's tables have.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Layout {
    pub(super) times: bool,
    pub(super) weights: bool,
    /// A second copy of each key, which a hit can show to a callback without allocating.
    pub(super) shared_keys: bool,
    pub(super) tags: bool,
    pub(super) warrants: bool,
}

pub(super) struct Columns<K> {
    times: Vec<Times>,
    pub(super) slots: Slots,
    layout: Layout,
    weights: Vec<Weight>,
    total_weight: u128,
    shared_keys: Vec<Option<Arc<K>>>,
    pub(super) tags: Option<Box<TagIndex>>,
    warrants: Vec<Warrant>,
}

impl<K> Columns<K> {
    pub(super) fn new(position: Position, layout: Layout) -> Self {
        Self::with_slots(Slots::new(position), layout)
    }

    fn with_slots(slots: Slots, layout: Layout) -> Self {
        Self {
            times: Vec::new(),
            slots,
            layout,
            weights: Vec::new(),
            total_weight: 0,
            shared_keys: Vec::new(),
            tags: layout.tags.then(Box::default),
            warrants: Vec::new(),
        }
    }

    /// Empty columns to take the place of these.
    pub(super) fn successor(&self) -> Self {
        Self::with_slots(self.slots.restart(), self.layout)
    }

    pub(super) fn keeps_times(&self) -> bool {
        self.layout.times
    }

    /// The total weight, in a cache with a weigher.
    pub(super) fn total_weight(&self) -> Option<u128> {
        self.layout.weights.then_some(self.total_weight)
    }

    #[inline]
    pub(super) fn times(&self, slot: Slot) -> Option<&Times> {
        self.times.get(self.slots.row(slot))
    }

    pub(super) fn times_mut(&mut self, slot: Slot) -> Option<&mut Times> {
        self.times.get_mut(self.slots.row(slot))
    }

    pub(super) fn warrant(&self, slot: Slot) -> Option<Warrant> {
        self.warrants.get(self.slots.row(slot)).copied()
    }

    pub(super) fn shared_key(&self, slot: Slot) -> Option<&Arc<K>> {
        self.shared_keys.get(self.slots.row(slot))?.as_ref()
    }

    #[inline]
    pub(super) fn terms(&self, slot: Slot) -> Terms {
        Terms {
            weight: self
                .weights
                .get(self.slots.row(slot))
                .copied()
                .unwrap_or(Weight::ONE),
            schedule: self.times(slot).map_or(Schedule::TIMELESS, Times::schedule),
        }
    }

    #[inline]
    pub(super) fn set(&mut self, slot: Slot, terms: Terms, warrant: Warrant) {
        if self.layout.times || self.layout.weights {
            self.set_cells(slot, terms, warrant);
        }
    }

    fn set_cells(&mut self, slot: Slot, terms: Terms, warrant: Warrant) {
        let row = self.slots.row(slot);
        if self.layout.warrants {
            set_cell(&mut self.warrants, row, warrant);
        }
        if self.layout.times {
            set_cell(&mut self.times, row, terms.schedule.into());
        }
        if self.layout.weights {
            let old = set_cell(&mut self.weights, row, terms.weight).unwrap_or_default();
            self.total_weight = self.total_weight - u128::from(old.0) + u128::from(terms.weight.0);
        }
    }

    #[inline]
    pub(super) fn share_key(&mut self, slot: Slot, copy: impl FnOnce() -> Option<K>) {
        if self.layout.shared_keys {
            set_cell(
                &mut self.shared_keys,
                self.slots.row(slot),
                copy().map(Arc::new),
            );
        }
    }

    /// Empties a row, and returns its terms and what must be dropped with no lock held.
    #[inline]
    pub(super) fn vacate(&mut self, slot: Slot) -> (Terms, Option<Arc<K>>) {
        match self.layout == Layout::default() {
            true => (Terms::PLAIN, None),
            false => (self.terms(slot), self.empty_cells(slot)),
        }
    }

    #[inline]
    fn empty_cells(&mut self, slot: Slot) -> Option<Arc<K>> {
        let row = self.slots.row(slot);
        if let Some(weight) = self.weights.get_mut(row) {
            self.total_weight -= u128::from(std::mem::take(weight).0);
        }
        if let Some(tags) = &mut self.tags {
            tags.remove(slot);
        }
        self.shared_keys.get_mut(row)?.take()
    }
}

/// Rows are first used in order, so a row past the end is the next one.
#[inline]
fn set_cell<T>(column: &mut Vec<T>, row: usize, cell: T) -> Option<T> {
    if let Some(old) = column.get_mut(row) {
        return Some(std::mem::replace(old, cell));
    }
    if column.len() == column.capacity() {
        // Growing by a quarter wastes less than doubling would.
        column.reserve_exact(column.len() / 4 + 4);
    }
    column.push(cell);
    None
}
