//! The entries of one stripe.
//!
//! Keys and values lie in the hash table itself, so a hit follows no pointer.

use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::columns::{Columns, Layout, Terms};
use super::horizons::Horizons;
use super::lifetimes::Times;
use super::read_buffer::Stamp;
use super::remains::Remains;
use super::rules::Placement;
use super::slots::Position;
use super::tags::TagIndex;
use super::trust::Warrant;
use crate::panics::contain;
use crate::policy::{EntryId, Generation, KeyHash, Slot};
use crate::time::Tick;

pub(super) struct Record<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    slot: Slot,
    generation: Generation,
    pub(super) stamp: Stamp,
}

impl<K, V> Record<K, V> {
    #[inline]
    pub(super) fn id(&self) -> EntryId {
        EntryId {
            slot: self.slot,
            generation: self.generation,
        }
    }

    /// Takes its columns' cells along.
    #[inline]
    pub(super) fn leave(self, columns: &mut Columns<K>) -> Removed<K, V> {
        let Self {
            key, value, slot, ..
        } = self;
        let (terms, shared_key) = columns.vacate(slot);
        Removed {
            key,
            value,
            slot,
            terms,
            shared_key,
        }
    }

    /// Takes a new generation and terms, as at a write.
    #[inline]
    fn renew(&mut self, columns: &mut Columns<K>, terms: Terms, warrant: Warrant) -> EntryId {
        columns.set(self.slot, terms, warrant);
        self.generation = columns.slots.successor(self.generation);
        self.stamp = Stamp::default();
        self.id()
    }
}

/// Names one stored value for ever, so that a writer can tell that an entry has not changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Version {
    pub(super) id: EntryId,
    era: u64,
}

/// An entry, seen under its stripe's lock.
pub(crate) struct Found<'a, K, V> {
    pub(super) record: &'a Record<K, V>,
    columns: &'a Columns<K>,
}

impl<'a, K, V> Found<'a, K, V> {
    #[inline]
    pub(crate) fn value(&self) -> &'a V {
        &self.record.value
    }

    #[inline]
    pub(super) fn times(&self) -> Option<&'a Times> {
        self.columns.times(self.record.slot)
    }

    #[inline]
    pub(super) fn is_marked_stale(&self) -> bool {
        self.record.stamp.is_marked()
    }

    pub(super) fn version(&self) -> Version {
        Version {
            id: self.record.id(),
            era: self.columns.slots.era(),
        }
    }

    pub(super) fn warrant(&self) -> Option<Warrant> {
        self.columns.warrant(self.record.slot)
    }

    pub(super) fn shared_key(&self) -> Option<Arc<K>> {
        self.columns.shared_key(self.record.slot).cloned()
    }

    #[inline]
    pub(super) fn terms(&self) -> Terms {
        self.columns.terms(self.record.slot)
    }
}

/// A key and value that are out of the table.
pub(super) struct Removed<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) slot: Slot,
    pub(super) terms: Terms,
    pub(super) shared_key: Option<Arc<K>>,
}

/// The result of storing a value.
pub(super) enum Stored<K, V> {
    New(EntryId),
    Over(EntryId, Removed<K, V>),
    NoSlot(K, V),
}

#[repr(C)] // What a hit needs comes first.
pub(super) struct Table<K, V> {
    records: HashTable<Record<K, V>>,
    horizons: Horizons,
    columns: Columns<K>,
}

impl<K, V> Table<K, V> {
    pub(super) fn new(position: Position, layout: Layout) -> Self {
        Self {
            records: HashTable::new(),
            horizons: Horizons::default(),
            columns: Columns::new(position, layout),
        }
    }

    /// Makes room ahead of time, if memory allows.
    pub(super) fn reserve(&mut self, entries: usize, rehash: impl Fn(&K) -> KeyHash) {
        let _ = self
            .records
            .try_reserve(entries, |record| rehash(&record.key).0);
        self.survey();
    }

    pub(super) fn len(&self) -> usize {
        self.records.len()
    }

    pub(super) fn slots_in_use(&self) -> usize {
        self.columns.slots.in_use()
    }

    #[inline]
    pub(super) fn find(
        &self,
        hash: KeyHash,
        is: impl FnMut(&Record<K, V>) -> bool,
    ) -> Option<Found<'_, K, V>> {
        let record = self.records.find(hash.0, is)?;
        Some(Found {
            record,
            columns: &self.columns,
        })
    }

    /// As `find`, with the entry's bucket.
    #[inline]
    pub(super) fn locate(
        &self,
        hash: KeyHash,
        is: impl FnMut(&Record<K, V>) -> bool,
    ) -> Option<(usize, Found<'_, K, V>)> {
        let bucket = self.records.find_bucket_index(hash.0, is)?;
        Some((bucket, self.in_bucket(bucket)?))
    }

    #[inline]
    pub(super) fn horizons(&self) -> &Horizons {
        &self.horizons
    }

    /// Works every horizon out again.
    pub(super) fn survey(&mut self) {
        if self.columns.keeps_times() {
            self.horizons = Horizons::new(self.records.num_buckets());
            for bucket in self.records.iter_buckets() {
                if let Some(record) = self.records.get_bucket(bucket) {
                    (self.horizons).set(bucket, || self.columns.terms(record.slot).schedule);
                }
            }
        }
    }

    /// Starts fetching the record that a key is most likely in. A search must otherwise wait for
    /// the control bytes and then again for the record, and in a large table both are far away.
    #[inline]
    pub(super) fn prefetch(&self, hash: KeyHash) {
        let home = hash.0 as usize & (self.records.num_buckets() - 1);
        if let Some(record) = self.records.get_bucket(home) {
            std::hint::black_box(record.slot);
        }
    }

    pub(super) fn weight(&self) -> u128 {
        self.columns.total_weight().unwrap_or(self.len() as u128)
    }

    pub(super) fn find_where(
        &self,
        hash: KeyHash,
        is: impl Fn(&Found<'_, K, V>) -> bool,
    ) -> Option<Found<'_, K, V>> {
        self.find(hash, |record| {
            is(&Found {
                record,
                columns: &self.columns,
            })
        })
    }

    pub(super) fn times_mut(
        &mut self,
        hash: KeyHash,
        is: impl Fn(&Found<'_, K, V>) -> bool,
    ) -> Option<&mut Times> {
        let slot = self.find_where(hash, is)?.record.slot;
        let (bucket, _) = self.locate(hash, |record| record.slot == slot)?;
        self.horizons.forget(bucket);
        self.columns.times_mut(slot)
    }

    pub(super) fn mark_stale(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        if let Some(record) = self.records.find_mut(hash.0, |record| is(&record.key)) {
            record.stamp = Stamp::marked();
        }
    }

    /// Makes `deadline` an entry's last, and returns its expiry if that moved. `survey` must follow.
    pub(super) fn end_trust(&mut self, slot: Slot, deadline: Tick) -> Option<Tick> {
        let mut terms = self.columns.terms(slot);
        let moves = deadline < terms.schedule.expires;
        terms.schedule.end_by(deadline);
        self.columns.set(slot, terms, Warrant::Until(deadline));
        moves.then_some(deadline)
    }

    pub(super) fn tags(&self) -> Option<&TagIndex> {
        self.columns.tags.as_deref()
    }

    pub(super) fn buckets(&self) -> usize {
        self.records.num_buckets()
    }

    #[inline]
    pub(super) fn in_bucket(&self, bucket: usize) -> Option<Found<'_, K, V>> {
        self.records.get_bucket(bucket).map(|record| Found {
            record,
            columns: &self.columns,
        })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Found<'_, K, V>> {
        self.records.iter().map(|record| Found {
            record,
            columns: &self.columns,
        })
    }

    #[inline]
    pub(super) fn remove(
        &mut self,
        hash: KeyHash,
        is: impl FnMut(&Record<K, V>) -> bool,
    ) -> Option<Removed<K, V>> {
        let (record, _) = self.records.find_entry(hash.0, is).ok()?.remove();
        self.columns.slots.give_back(record.id());
        Some(record.leave(&mut self.columns))
    }

    /// Leaves the table empty, and returns what it held.
    pub(super) fn clear(&mut self) -> Remains<K, V> {
        let empty = Self {
            records: HashTable::new(),
            horizons: Horizons::default(),
            columns: self.columns.successor(),
        };
        let old = std::mem::replace(self, empty);
        Remains::new(old.records, old.columns)
    }

    /// Whether removals have left their marks in an eighth of the buckets. A search for an absent
    /// key cannot stop at a mark, and runs of them lengthen themselves.
    #[inline]
    fn is_littered(&self) -> bool {
        // With no marks, the capacity is seven eighths.
        self.records.capacity() < self.records.num_buckets() / 4 * 3
    }

    /// Under churn the table fills with the marks that removals leave, and would then double
    /// though it holds no more. It is rebuilt at the same size unless its contents need more.
    #[cold]
    fn make_room(&mut self, rehash: impl Fn(&K) -> KeyHash) {
        // First, in case a key's `Hash` panics while the records are moving.
        self.horizons = Horizons::default();
        let len = self.records.len();
        let unmarked = self.records.num_buckets() / 8 * 7;
        let roomy = HashTable::with_capacity(unmarked.max(len + len / 8 + 1));
        let rehash = |record: &Record<K, V>| rehash(&record.key).0;
        for record in std::mem::replace(&mut self.records, roomy) {
            self.records.insert_unique(rehash(&record), record, rehash);
        }
        self.survey();
    }
}

impl<K: Eq + Clone, V> Table<K, V> {
    #[inline]
    pub(super) fn get(&self, hash: KeyHash, key: &K) -> Option<Found<'_, K, V>> {
        self.find(hash, |record| record.key == *key)
    }

    pub(super) fn get_live(&self, hash: KeyHash, key: &K, now: Tick) -> Option<Found<'_, K, V>> {
        self.get(hash, key)
            .filter(|found| found.terms().is_live(now))
    }

    #[inline]
    pub(super) fn store(
        &mut self,
        hash: KeyHash,
        key: K,
        value: V,
        Placement {
            terms,
            tags,
            warrant,
        }: Placement,
        rehash: impl Fn(&K) -> KeyHash,
    ) -> Stored<K, V> {
        let is = |record: &Record<K, V>| record.key == key;
        let is_full = |records: &HashTable<_>| records.len() == records.capacity();
        let is_cramped = is_full(&self.records) || self.is_littered();
        if is_cramped && self.records.find(hash.0, is).is_none() {
            self.make_room(&rehash);
        }
        // `entry` would grow a full table, and so move records away from their horizons.
        let entry = match is_full(&self.records) {
            true => self
                .records
                .find_entry(hash.0, is)
                .ok()
                .map(Entry::Occupied),
            false => Some((self.records).entry(hash.0, is, |record| rehash(&record.key).0)),
        };
        let vacancy = match entry {
            None => return Stored::NoSlot(key, value),
            Some(Entry::Vacant(vacancy)) => vacancy,
            Some(Entry::Occupied(entry)) => {
                self.horizons.set(entry.bucket_index(), || terms.schedule);
                let record = entry.into_mut();
                let old = Removed {
                    key,
                    value: std::mem::replace(&mut record.value, value),
                    slot: record.slot,
                    terms: self.columns.terms(record.slot),
                    shared_key: None,
                };
                return Stored::Over(record.renew(&mut self.columns, terms, warrant), old);
            }
        };
        let Some(id) = self.columns.slots.take() else {
            return Stored::NoSlot(key, value);
        };
        self.columns.set(id.slot, terms, warrant);
        if let Some(index) = &mut self.columns.tags {
            index.add(id.slot, hash, tags);
        }
        self.columns
            .share_key(id.slot, || contain(|| key.clone()).ok());
        let record = Record {
            key,
            value,
            slot: id.slot,
            generation: id.generation,
            stamp: Stamp::default(),
        };
        let bucket = vacancy.insert(record).bucket_index();
        self.horizons.set(bucket, || terms.schedule);
        Stored::New(id)
    }

    /// Keeps a key's value, on new terms.
    pub(super) fn renew(
        &mut self,
        hash: KeyHash,
        key: &K,
        placement: &Placement,
    ) -> Option<EntryId> {
        let Placement { terms, warrant, .. } = *placement;
        let entry = (self.records.find_entry(hash.0, |record| record.key == *key)).ok()?;
        self.horizons.set(entry.bucket_index(), || terms.schedule);
        Some(entry.into_mut().renew(&mut self.columns, terms, warrant))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::hash_key;
    use crate::hasher::DefaultHashBuilder;

    fn placement() -> Placement {
        Placement {
            terms: Terms::PLAIN,
            tags: Default::default(),
            warrant: Warrant::Since(Tick::ZERO),
        }
    }

    #[test]
    fn an_entry_of_two_words_takes_three() {
        assert_eq!(size_of::<Record<u64, u64>>(), 24);
    }

    #[test]
    fn an_overwrite_does_not_grow_a_full_table() {
        let mut table = Table::new(Position { stripe: 0, bits: 0 }, Layout::default());
        for key in [1, 2, 3, 3] {
            table.store(KeyHash(key), key, (), placement(), |key| KeyHash(*key));
        }
        assert_eq!((table.len(), table.records.capacity()), (3, 3));
    }

    #[test]
    fn the_next_new_key_clears_away_many_marks_and_keeps_the_room() {
        let mut table = Table::new(Position { stripe: 0, bits: 0 }, Layout::default());
        let store = |table: &mut Table<_, _>, key| {
            table.store(KeyHash(key), key, (), placement(), |key| KeyHash(*key));
        };
        // Neighbours fill one long run of buckets, in which every removal leaves a mark.
        (0..1_400).for_each(|key| store(&mut table, key));
        for key in 0..1_300 {
            table.remove(KeyHash(key), |record| record.key == key);
        }
        assert_eq!(table.records.capacity(), 1_792 - 1_300);
        store(&mut table, 2_000);
        assert_eq!((table.len(), table.records.capacity()), (101, 1_792));
    }

    #[test]
    fn churn_does_not_grow_the_table() {
        const LIVE: u64 = 3_000;
        let hasher = DefaultHashBuilder::new(Some(1));
        let hash = |key: &u64| hash_key(&hasher, key);
        let mut table = Table::new(Position { stripe: 0, bits: 0 }, Layout::default());
        for key in 0..100 * LIVE {
            table.store(hash(&key), key, (), placement(), hash);
            if let Some(old) = key.checked_sub(LIVE) {
                assert!(
                    table
                        .remove(hash(&old), |record| record.key == old)
                        .is_some()
                );
            }
        }
        assert_eq!(table.records.num_buckets(), 4_096);
    }
}
