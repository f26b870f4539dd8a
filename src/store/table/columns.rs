//! What only some caches keep for each entry. It lies beside the hash table, indexed by row, so
//! that it costs the other caches nothing.

use std::sync::Arc;

use super::footprint::Footprint;
use super::slots::Slots;
use super::tag_index::TagIndex;
use crate::coherence::Validity;
use crate::sync::{AtomicU64, Ordering};
use crate::types::{Address, Deadlines, EntryMeta, Slot, Tags, Tick, Weight};

/// Which columns a cache's tables have.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Layout {
    pub(crate) deadlines: bool,
    /// For an `Expiry` beside a fixed lifetime. Alone, its deadline is the entry's expiry.
    pub(crate) own_expiries: bool,
    pub(crate) weights: bool,
    /// A second copy of each key, which a hit can show to a callback without allocating.
    pub(crate) shared_keys: bool,
    pub(crate) tags: bool,
    pub(crate) validities: bool,
}

/// Deadlines as they are stored: readers move the expiry under a shared lock.
struct StoredDeadlines {
    expires: AtomicU64,
    refresh: Tick,
    written: Tick,
    latest_expiry: Tick,
}

pub(super) struct Columns<K> {
    deadlines: Vec<StoredDeadlines>,
    pub(super) slots: Slots,
    pub(super) layout: Layout,
    /// Whether it has no columns at all.
    is_plain: bool,
    weights: Vec<Weight>,
    total_weight: u128,
    shared_keys: Vec<Option<Arc<K>>>,
    tags: Option<Box<TagIndex>>,
    validities: Vec<Validity>,
    own_expiries: Vec<AtomicU64>,
}

impl<K> Columns<K> {
    pub(super) fn new(slots: Slots, layout: Layout) -> Self {
        Self {
            deadlines: Vec::new(),
            slots,
            layout,
            is_plain: layout == Layout::default(),
            weights: Vec::new(),
            total_weight: 0,
            shared_keys: Vec::new(),
            tags: layout.tags.then(Box::default),
            validities: Vec::new(),
            own_expiries: Vec::new(),
        }
    }

    /// The total weight, in a cache with a weigher.
    pub(super) fn total_weight(&self) -> Option<u128> {
        self.layout.weights.then_some(self.total_weight)
    }

    pub(super) fn footprint(&self) -> Footprint {
        fn bytes<T>(column: &Vec<T>) -> usize {
            column.capacity() * size_of::<T>()
        }
        let entries = self.slots.in_use();
        let columns = bytes(&self.deadlines)
            + bytes(&self.own_expiries)
            + bytes(&self.weights)
            + bytes(&self.shared_keys)
            + bytes(&self.validities);
        let shared_keys = entries * usize::from(self.layout.shared_keys) * Self::SHARED_KEY_BYTES;
        let mut total = Footprint {
            entries: entries as u64,
            weight: self.total_weight.try_into().unwrap_or(u64::MAX),
            ..Footprint::of(columns + shared_keys + self.slots.bytes())
        };
        self.tags.iter().for_each(|tags| total += tags.footprint());
        total
    }

    /// A key and its `Arc`'s two counts.
    const SHARED_KEY_BYTES: usize = size_of::<(usize, usize, K)>();

    pub(super) fn bytes_per_row(layout: Layout) -> usize {
        let cells = [
            (layout.deadlines, size_of::<StoredDeadlines>()),
            (layout.own_expiries, size_of::<AtomicU64>()),
            (layout.weights, size_of::<Weight>()),
            (
                layout.shared_keys,
                size_of::<usize>() + Self::SHARED_KEY_BYTES,
            ),
            (layout.validities, size_of::<Validity>()),
        ];
        cells
            .iter()
            .map(|&(has, bytes)| usize::from(has) * bytes)
            .sum()
    }

    pub(super) fn tags(&self) -> Option<&TagIndex> {
        self.tags.as_deref()
    }

    #[cfg(feature = "_coherence")]
    #[inline]
    pub(super) fn tags_mut(&mut self) -> Option<&mut TagIndex> {
        self.tags.as_deref_mut()
    }

    /// When a tag invalidated an entry that has yet to be removed.
    #[cfg(feature = "_coherence")]
    #[inline]
    pub(super) fn invalidated_at(&self, slot: Slot) -> Option<Tick> {
        self.tags()?.invalidated_at(slot)
    }

    pub(super) fn validity(&self, slot: Slot) -> Validity {
        let stored = self.validities.get(self.slots.row(slot));
        stored.copied().unwrap_or(Validity::since(Tick::NEVER))
    }

    pub(super) fn shared_key(&self, slot: Slot) -> Option<&Arc<K>> {
        self.shared_keys.get(self.slots.row(slot))?.as_ref()
    }

    #[inline]
    pub(super) fn meta(&self, slot: Slot) -> EntryMeta {
        let row = self.slots.row(slot);
        EntryMeta {
            weight: self.weights.get(row).copied().unwrap_or(Weight::ONE),
            deadlines: self.deadlines.get(row).map_or(Deadlines::NONE, |stored| {
                let load = |cell: &AtomicU64| Tick(cell.load(Ordering::Relaxed));
                let expires = load(&stored.expires);
                Deadlines {
                    written: stored.written,
                    expires,
                    latest_expiry: stored.latest_expiry,
                    own_expiry: self.own_expiries.get(row).map_or(expires, load),
                    refresh: stored.refresh,
                }
            }),
        }
    }

    #[inline]
    pub(super) fn written(&self, slot: Slot) -> Tick {
        (self.deadlines.get(self.slots.row(slot))).map_or(Tick::ZERO, |stored| stored.written)
    }

    #[inline]
    pub(super) fn postpone(&self, slot: Slot, expires: Tick) {
        if let Some(stored) = self.deadlines.get(self.slots.row(slot)) {
            stored.expires.fetch_max(expires.0, Ordering::Relaxed);
        }
    }

    pub(super) fn postpone_own(&self, slot: Slot, own_expiry: Tick) {
        if let Some(stored) = self.own_expiries.get(self.slots.row(slot)) {
            stored.fetch_max(own_expiry.0, Ordering::Relaxed);
        }
    }

    #[inline]
    pub(super) fn set(&mut self, slot: Slot, meta: &EntryMeta, validity: Validity) {
        if self.layout.deadlines || self.layout.weights {
            self.set_cells(slot, meta, validity);
        }
    }

    fn set_cells(&mut self, slot: Slot, meta: &EntryMeta, validity: Validity) {
        let row = self.slots.row(slot);
        if self.layout.validities {
            set_cell(&mut self.validities, row, validity);
        }
        if self.layout.deadlines {
            let stored = StoredDeadlines {
                expires: AtomicU64::new(meta.deadlines.expires.0),
                refresh: meta.deadlines.refresh,
                written: meta.deadlines.written,
                latest_expiry: meta.deadlines.latest_expiry,
            };
            set_cell(&mut self.deadlines, row, stored);
        }
        if self.layout.own_expiries {
            let stored = AtomicU64::new(meta.deadlines.own_expiry.0);
            set_cell(&mut self.own_expiries, row, stored);
        }
        if self.layout.weights {
            let old = set_cell(&mut self.weights, row, meta.weight).unwrap_or_default();
            self.total_weight = self.total_weight - u128::from(old.0) + u128::from(meta.weight.0);
        }
    }

    /// Fills the cells that depend only on a new entry's key.
    #[inline]
    pub(super) fn set_key(
        &mut self,
        at: Address,
        tags: Tags,
        copy: impl FnOnce() -> Option<Arc<K>>,
    ) {
        if let Some(index) = &mut self.tags {
            index.add(at, tags);
        }
        if self.layout.shared_keys {
            set_cell(&mut self.shared_keys, self.slots.row(at.slot), copy());
        }
    }

    /// Empties a row, and returns what it held but for the tags.
    #[inline]
    pub(super) fn vacate(&mut self, slot: Slot) -> (EntryMeta, Option<Arc<K>>) {
        if self.is_plain {
            return (EntryMeta::PLAIN, None);
        }
        if let Some(index) = &mut self.tags {
            index.remove(slot);
        }
        (self.meta(slot), self.empty_cells(slot))
    }

    #[inline]
    fn empty_cells(&mut self, slot: Slot) -> Option<Arc<K>> {
        let row = self.slots.row(slot);
        if let Some(weight) = self.weights.get_mut(row) {
            self.total_weight -= u128::from(std::mem::take(weight).0);
        }
        self.shared_keys.get_mut(row).and_then(Option::take)
    }

    /// Moves an entry's cells to a vacant row.
    pub(super) fn relocate(&mut self, from: Slot, to: Address) {
        let (meta, validity) = (self.meta(from), self.validity(from));
        let shared_key = self.empty_cells(from);
        self.set(to.slot, &meta, validity);
        if let Some(index) = &mut self.tags {
            index.relocate(from, to);
        }
        if self.layout.shared_keys {
            set_cell(&mut self.shared_keys, self.slots.row(to.slot), shared_key);
        }
    }

    /// Frees the rows that the slots no longer have.
    pub(super) fn shrink(&mut self) {
        fn cut<T>(column: &mut Vec<T>, rows: usize) {
            column.truncate(rows);
            column.shrink_to_fit();
        }
        let rows = self.slots.rows();
        cut(&mut self.deadlines, rows);
        cut(&mut self.own_expiries, rows);
        cut(&mut self.weights, rows);
        cut(&mut self.shared_keys, rows);
        cut(&mut self.validities, rows);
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
