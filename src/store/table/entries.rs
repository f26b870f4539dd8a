//! One stripe's hash table, with the columns and hints that lie beside it.
//!
//! Users' `Hash` and `Eq` run before anything changes, so a panic in them leaves the table whole.

use std::sync::Arc;

use hashbrown::HashTable;

use super::columns::{Columns, Layout};
use super::deadline_hints::DeadlineHints;
use super::footprint::Footprint;
use super::record::{Bucket, EntryRef, NewEntry, Record, Removed, RetiredTable};
use super::slots::{Position, Slots};
use super::stamp::Stamp;
use crate::coherence::Validity;
use crate::panics::contain;
use crate::prefetch::prefetch;
use crate::sync::Size;
use crate::types::{Address, EntryMeta, KeyHash, Slot, Tick};

/// A table is compacted once it holds under this fraction of the most that it has held. Growth
/// doubles it, so no steady size makes it do both.
const SPARSE_DIVISOR: usize = 3;
/// A table that has held fewer entries is not worth compacting.
const MIN_ROWS_TO_COMPACT: usize = Size::SparseRows.or(32);
/// For a budget, a table is worth trimming once this fraction of its rows is vacant, and a few more.
const LOOSE_DIVISOR: usize = 32;
const LOOSE_MARGIN: usize = 2;
/// What the policy keeps of an entry: its node and weight, and its part of the sketch and history.
const POLICY_BYTES: usize = 52;
const TIMER_BYTES: usize = 16;

#[repr(C)] // What a hit needs comes first.
pub(crate) struct Table<K, V> {
    records: HashTable<Record<K, V>>,
    hints: DeadlineHints,
    columns: Columns<K>,
    compactions: u64,
    #[cfg(feature = "_coherence")]
    rebuilds: u64,
}

impl<K, V> Table<K, V> {
    pub(crate) fn new(position: Position, layout: Layout) -> Self {
        Self::with_columns(Columns::new(Slots::new(position), layout), 0)
    }

    fn with_columns(columns: Columns<K>, compactions: u64) -> Self {
        Self {
            records: HashTable::new(),
            hints: DeadlineHints::default(),
            columns,
            compactions,
            #[cfg(feature = "_coherence")]
            rebuilds: 0,
        }
    }

    /// Makes room in an empty table, if memory allows.
    pub(crate) fn reserve(&mut self, entries: usize) {
        let _ = self.records.try_reserve(entries, |_| 0);
        self.reset_hints();
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.records.len()
    }

    pub(crate) fn weight(&self) -> u128 {
        self.columns.total_weight().unwrap_or(self.len() as u128)
    }

    pub(crate) fn footprint(&self) -> Footprint {
        let mut total = self.columns.footprint();
        total += Footprint {
            is_loose: self.is_loose(),
            ..Footprint::of(self.records.allocation_size() + self.hints.bytes())
        };
        total
    }

    /// What an entry takes on average, here and in the policy. Tables are about four sevenths full.
    pub(crate) fn bytes_per_entry(layout: Layout) -> usize {
        let is_timed = usize::from(layout.deadlines);
        let bucket = size_of::<Record<K, V>>() + 1 + is_timed * size_of::<u32>();
        bucket * 7 / 4 + Columns::<K>::bytes_per_row(layout) + POLICY_BYTES + is_timed * TIMER_BYTES
    }

    /// Whether a compaction with no room reserved would free much. It is false after one.
    pub(crate) fn is_loose(&self) -> bool {
        let (len, rows, buckets) = (self.len(), self.columns.slots.rows(), self.buckets());
        let fits_half = buckets >= 32 && Self::room_for(len) <= buckets / 16 * 7;
        fits_half || rows - len > rows / LOOSE_DIVISOR + LOOSE_MARGIN
    }

    /// Enough that a rebuilt table is not full again at once.
    fn room_for(len: usize) -> usize {
        len + len / 8 + 1
    }

    pub(crate) fn buckets(&self) -> usize {
        self.records.num_buckets()
    }

    /// A walk by bucket or by slot must start again when this changes.
    pub(crate) fn compactions(&self) -> u64 {
        self.compactions
    }

    #[inline]
    pub(crate) fn find(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> Option<EntryRef<'_, K, V>> {
        self.in_bucket((self.records).find_bucket_index(hash.0, |record| is(&record.key))?)
    }

    /// The same, for a caller who changes nothing.
    #[inline]
    pub(crate) fn find_to_read(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> Option<EntryRef<'_, K, V, ()>> {
        let record = self.records.find(hash.0, |record| is(&record.key))?;
        Some(EntryRef {
            record,
            columns: &self.columns,
            bucket: (),
        })
    }

    #[inline]
    pub(crate) fn at(&self, Address { slot, hash }: Address) -> Option<EntryRef<'_, K, V>> {
        self.in_bucket((self.records).find_bucket_index(hash.0, |record| record.slot == slot)?)
    }

    #[inline]
    pub(crate) fn in_bucket(&self, bucket: usize) -> Option<EntryRef<'_, K, V>> {
        self.records.get_bucket(bucket).map(|record| EntryRef {
            record,
            columns: &self.columns,
            bucket: Bucket(bucket),
        })
    }

    #[inline]
    pub(crate) fn at_bucket(&self, bucket: Bucket) -> Option<EntryRef<'_, K, V>> {
        self.in_bucket(bucket.0)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = EntryRef<'_, K, V>> {
        (self.records.iter_buckets()).filter_map(|bucket| self.in_bucket(bucket))
    }

    /// The tag's first member in slot `from` or a later one.
    pub(crate) fn next_tagged(&self, tag: &str, from: Slot) -> Option<Address> {
        self.columns.tags()?.next_member(tag, from)
    }

    /// Whether a hit on this entry need not look at its deadlines.
    #[inline]
    pub(crate) fn is_clear(&self, bucket: Bucket, now: Tick) -> bool {
        self.hints.is_clear(bucket.0, now)
    }

    /// Starts fetching the record that a key is most likely in. A search must otherwise wait for
    /// the control bytes and then again for the record, and in a large table both are far away.
    #[inline]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        let home = hash.0 as usize & (self.records.num_buckets() - 1);
        if let Some(record) = self.records.get_bucket(home) {
            prefetch(&record.slot);
        }
    }

    /// Gives an entry a new version, with these times and this weight, and returns its value.
    #[inline]
    pub(crate) fn renew(&mut self, bucket: Bucket, entry: &NewEntry) -> Option<&mut V> {
        self.set_meta(bucket, &entry.meta, entry.validity);
        let record = self.records.get_bucket_mut(bucket.0)?;
        record.generation = self.columns.slots.next_generation(record.generation);
        record.stamp.clear_mark();
        #[cfg(feature = "_coherence")]
        if let Some(index) = self.columns.tags_mut() {
            index.renew(record.slot);
        }
        Some(&mut record.value)
    }

    #[inline]
    pub(crate) fn set_meta(&mut self, bucket: Bucket, meta: &EntryMeta, validity: Validity) {
        if let Some(record) = self.records.get_bucket(bucket.0) {
            self.columns.set(record.slot, meta, validity);
            self.hints.set(bucket.0, &meta.deadlines);
        }
    }

    pub(crate) fn mark_stale(&mut self, bucket: Bucket) {
        if let Some(record) = self.records.get_bucket_mut(bucket.0) {
            record.stamp = Stamp::marked();
        }
    }

    #[inline]
    pub(crate) fn remove(&mut self, bucket: Bucket) -> Option<Removed<K, V>> {
        let (record, _) = self.records.get_bucket_entry(bucket.0).ok()?.remove();
        self.columns.slots.give_back(record.slot, record.generation);
        Some(record.into_removed(&mut self.columns))
    }

    /// Leaves the table empty, and returns what it held.
    pub(crate) fn retire(&mut self) -> RetiredTable<K, V> {
        let columns = Columns::new(self.columns.slots.successor(), self.columns.layout);
        let old = std::mem::replace(self, Self::with_columns(columns, self.compactions));
        RetiredTable {
            bytes: old.records.allocation_size(),
            records: old.records.into_iter(),
            columns: old.columns,
        }
    }

    /// Makes room for one more entry, if it has none, and says whether that took a rebuild.
    ///
    /// Under churn the table fills with the tombstones of removals, and would then double though it
    /// holds no more. They also lengthen each search for an absent key. So once they fill an eighth
    /// of the buckets it is rebuilt, at the same size unless its contents need more.
    #[inline]
    pub(crate) fn reserve_one(&mut self, rehash: &dyn Fn(&K) -> KeyHash) -> bool {
        // With no tombstones, the capacity is seven eighths of the buckets.
        let (capacity, buckets) = (self.records.capacity(), self.buckets());
        let is_due = self.len() == capacity || capacity < buckets / 4 * 3;
        if is_due {
            let room = Self::room_for(self.len()).max(buckets / 8 * 7);
            self.rebuild(self.hashes(rehash), room, |_, _, _| {});
        }
        is_due
    }

    #[inline]
    pub(crate) fn is_sparse(&self) -> bool {
        let rows = self.columns.slots.rows();
        // The margin keeps chance alone from compacting a small table.
        self.len() * SPARSE_DIVISOR + MIN_ROWS_TO_COMPACT / 2 < rows && rows >= MIN_ROWS_TO_COMPACT
    }

    /// Gives back the memory that the entries do not need, down to room for `reserved`. Entries
    /// move to lower slots, and `relocate` is told of each.
    #[cold]
    pub(crate) fn compact(
        &mut self,
        rehash: &dyn Fn(&K) -> KeyHash,
        reserved: usize,
        mut relocate: impl FnMut(Slot, Slot),
    ) {
        let Ok(hashes) = contain(|| self.hashes(rehash)) else {
            return;
        };
        let mut vacant = self.columns.slots.compact();
        // A table that is nearly full must not double here.
        let room = Self::room_for(self.len()).min(self.buckets() / 8 * 7);
        self.rebuild(
            hashes,
            room.max(self.len()).max(reserved),
            |columns, record, hash| {
                if columns.slots.row(record.slot) >= columns.slots.rows()
                    && let Some(slot) = vacant.pop()
                {
                    columns.relocate(record.slot, Address { slot, hash });
                    relocate(std::mem::replace(&mut record.slot, slot), slot);
                }
            },
        );
        self.columns.shrink();
        self.compactions += 1;
    }

    #[cold]
    fn hashes(&self, rehash: &dyn Fn(&K) -> KeyHash) -> Vec<KeyHash> {
        self.records
            .iter()
            .map(|record| rehash(&record.key))
            .collect()
    }

    #[cold]
    fn rebuild(
        &mut self,
        hashes: Vec<KeyHash>,
        room: usize,
        mut visit: impl FnMut(&mut Columns<K>, &mut Record<K, V>, KeyHash),
    ) {
        let old = std::mem::replace(&mut self.records, HashTable::with_capacity(room));
        for (mut record, hash) in old.into_iter().zip(hashes) {
            visit(&mut self.columns, &mut record, hash);
            self.records.insert_unique(hash.0, record, |_| 0);
        }
        #[cfg(feature = "_coherence")]
        {
            self.rebuilds += 1;
        }
        self.reset_hints();
    }

    fn reset_hints(&mut self) {
        if self.columns.layout.deadlines {
            let mut hints = DeadlineHints::new(self.buckets());
            (self.iter()).for_each(|entry| hints.set(entry.bucket.0, &entry.meta().deadlines));
            self.hints = hints;
        }
    }

    /// Checks that the columns agree with the records.
    pub(crate) fn audit(&self) -> Result<(), String> {
        let (len, slots) = (self.len(), self.columns.slots.in_use());
        let weight: u128 = self
            .iter()
            .map(|entry| u128::from(entry.meta().weight.0))
            .sum();
        if slots != len {
            Err(format!("{slots} slots for {len} entries"))
        } else if weight != self.weight() {
            Err(format!(
                "a stripe weighs {weight}, but counts {}",
                self.weight()
            ))
        } else if self.columns.tags().is_some_and(|tags| !tags.is_sound(len)) {
            Err("a stripe's tags do not match its entries".to_owned())
        } else {
            Ok(())
        }
    }
}

#[cfg(feature = "_coherence")]
impl<K, V> Table<K, V> {
    /// Entries stay in their buckets until this changes, or the table is cleared.
    pub(crate) fn rebuilds(&self) -> u64 {
        self.rebuilds
    }

    pub(crate) fn count_tagged(&self, tag: &str) -> usize {
        self.columns.tags().map_or(0, |index| index.count(tag))
    }

    /// Invalidates a tag's members in one step, and leaves them in the table.
    pub(crate) fn invalidate_tagged(&mut self, tag: &str, now: Tick) {
        if let Some(index) = self.columns.tags_mut() {
            index.invalidate(tag, now);
        }
    }

    pub(crate) fn first_invalidated(&self) -> Option<EntryRef<'_, K, V>> {
        self.at(self.columns.tags()?.first_invalidated()?)
    }
}

impl<K: Eq + Clone, V> Table<K, V> {
    /// A key's entry, unless that was invalidated and only awaits its removal. `find` gives any.
    #[inline]
    pub(crate) fn get(&self, hash: KeyHash, key: &K) -> Option<EntryRef<'_, K, V>> {
        let entry = self.find(hash, |stored| stored == key);
        #[cfg(feature = "_coherence")]
        let entry = entry.filter(|entry| entry.invalidated_at().is_none());
        entry
    }

    /// Adds an entry for a key that has none, after `reserve_one`. It fails if no slot is left.
    #[inline]
    pub(crate) fn insert(
        &mut self,
        hash: KeyHash,
        key: K,
        value: V,
        entry: NewEntry,
    ) -> Result<Slot, (K, V)> {
        let Some((slot, generation)) = self.columns.slots.take() else {
            return Err((key, value));
        };
        self.columns.set(slot, &entry.meta, entry.validity);
        let copy = || contain(|| Arc::new(key.clone())).ok();
        self.columns
            .set_key(Address { slot, hash }, entry.tags, copy);
        let record = Record {
            key,
            value,
            slot,
            generation,
            stamp: Stamp::default(),
        };
        // There is room, so no record is hashed again.
        let bucket = self
            .records
            .insert_unique(hash.0, record, |_| 0)
            .bucket_index();
        self.hints.set(bucket, &entry.meta.deadlines);
        Ok(slot)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hasher::DefaultHashBuilder;

    fn empty() -> Table<u64, ()> {
        Table::new(Position { stripe: 0, bits: 0 }, Layout::default())
    }

    fn insert(table: &mut Table<u64, ()>, key: u64, hash: &dyn Fn(&u64) -> KeyHash) {
        let entry = NewEntry {
            meta: EntryMeta::PLAIN,
            tags: Default::default(),
            validity: Validity::since(Tick::ZERO),
            now: Tick::ZERO,
        };
        table.reserve_one(hash);
        table.insert(hash(&key), key, (), entry).unwrap();
    }

    fn remove(table: &mut Table<u64, ()>, key: u64, hash: &dyn Fn(&u64) -> KeyHash) {
        let bucket = table.get(hash(&key), &key).unwrap().bucket();
        assert!(table.remove(bucket).is_some());
    }

    #[test]
    fn an_entry_of_two_words_takes_three() {
        assert_eq!(size_of::<Record<u64, u64>>(), 24);
    }

    #[test]
    fn the_next_new_key_clears_away_many_tombstones_and_keeps_the_room() {
        let (mut table, hash) = (empty(), &|key: &u64| KeyHash(*key));
        // Neighbours fill one long run of buckets, in which every removal leaves a tombstone.
        (0..1_400).for_each(|key| insert(&mut table, key, hash));
        (0..1_300).for_each(|key| remove(&mut table, key, hash));
        assert_eq!(table.records.capacity(), 1_792 - 1_300);
        insert(&mut table, 2_000, hash);
        assert_eq!((table.len(), table.records.capacity()), (101, 1_792));
    }

    #[test]
    fn churn_neither_grows_the_table_nor_makes_it_sparse() {
        const LIVE: u64 = 3_000;
        let hasher = DefaultHashBuilder::new(Some(1));
        let (mut table, hash) = (empty(), &|key: &u64| KeyHash::of(key, &hasher));
        for key in 0..100 * LIVE {
            insert(&mut table, key, hash);
            if let Some(old) = key.checked_sub(LIVE) {
                remove(&mut table, old, hash);
                assert!(!table.is_sparse());
            }
        }
        assert_eq!(table.records.num_buckets(), 4_096);
    }
}
