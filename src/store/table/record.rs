//! An entry in its forms: on its way in, stored, seen under a lock, and on its way out.

use std::sync::Arc;

use hashbrown::hash_table;

use super::columns::Columns;
use super::footprint::Footprint;
use super::slots::Generation;
use super::stamp::Stamp;
use crate::coherence::Validity;
use crate::panics::discard;
use crate::types::{Answer, EntryMeta, Slot, Tags, Tick};

/// All that a table needs, beside the key and value, to store them.
pub(crate) struct NewEntry {
    pub(crate) meta: EntryMeta,
    pub(crate) tags: Tags,
    pub(crate) validity: Validity,
    /// The time of the write. A value from elsewhere counts as written before that.
    pub(crate) now: Tick,
}

/// An entry as it lies in the hash table, so that a hit follows no pointer.
pub(super) struct Record<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) slot: Slot,
    pub(super) generation: Generation,
    pub(super) stamp: Stamp,
}

impl<K, V> Record<K, V> {
    #[inline]
    pub(super) fn into_removed(self, columns: &mut Columns<K>) -> Removed<K, V> {
        #[cfg(feature = "_coherence")]
        let invalidated_at = columns.invalidated_at(self.slot);
        let (meta, shared_key) = columns.vacate(self.slot);
        Removed {
            key: self.key,
            value: self.value,
            slot: self.slot,
            meta,
            shared_key,
            #[cfg(feature = "_coherence")]
            invalidated_at,
        }
    }
}

/// Where a record lies in its hash table, until the table next gains or loses one.
#[derive(Clone, Copy)]
pub(crate) struct Bucket(pub(super) usize);

/// Names one stored value for ever, so that a writer can tell that an entry has not changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version(Slot, Generation, u64);

impl Version {
    /// Whether the two may be of one write, though a compaction came between them.
    pub(crate) fn resembles(self, other: Self) -> bool {
        self.1 == other.1
    }
}

/// An entry, seen under its stripe's lock. `B` is `()` if its bucket is not known, which is quicker.
pub(crate) struct EntryRef<'a, K, V, B = Bucket> {
    pub(super) record: &'a Record<K, V>,
    pub(super) columns: &'a Columns<K>,
    pub(super) bucket: B,
}

impl<'a, K, V> EntryRef<'a, K, V> {
    #[inline]
    pub(crate) fn bucket(&self) -> Bucket {
        self.bucket
    }

    #[inline]
    pub(crate) fn without_bucket(self) -> EntryRef<'a, K, V, ()> {
        EntryRef {
            record: self.record,
            columns: self.columns,
            bucket: (),
        }
    }
}

impl<'a, K, V, B> EntryRef<'a, K, V, B> {
    #[inline]
    pub(crate) fn key(&self) -> &'a K {
        &self.record.key
    }

    #[inline]
    pub(crate) fn value(&self) -> &'a V {
        &self.record.value
    }

    #[inline]
    pub(crate) fn slot(&self) -> Slot {
        self.record.slot
    }

    #[inline]
    pub(crate) fn stamp(&self) -> &'a Stamp {
        &self.record.stamp
    }

    #[inline]
    pub(crate) fn meta(&self) -> EntryMeta {
        self.columns.meta(self.slot())
    }

    #[inline]
    pub(crate) fn written(&self) -> Tick {
        self.columns.written(self.slot())
    }

    pub(crate) fn is_marked_stale(&self) -> bool {
        self.record.stamp.is_marked()
    }

    pub(crate) fn version(&self) -> Version {
        Version(
            self.slot(),
            self.record.generation,
            self.columns.slots.era(),
        )
    }

    /// When a tag invalidated the entry, if it now only awaits its removal.
    #[cfg(feature = "_coherence")]
    #[inline]
    pub(crate) fn invalidated_at(&self) -> Option<Tick> {
        self.columns.invalidated_at(self.slot())
    }

    /// What `Coherence` needs to judge the entry.
    pub(crate) fn validity(&self) -> (Validity, Slot) {
        #[cfg(feature = "_coherence")]
        if self.invalidated_at().is_some() {
            return (Validity::INVALIDATED, self.slot());
        }
        (self.columns.validity(self.slot()), self.slot())
    }

    pub(crate) fn shared_key(&self) -> Option<Arc<K>> {
        self.columns.shared_key(self.slot()).cloned()
    }

    /// Puts the expiry off. The entry's timer is left to fire early, and is set again then.
    #[inline]
    pub(crate) fn postpone(&self, expires: Tick) {
        self.columns.postpone(self.slot(), expires);
    }

    /// Puts off the deadline that an `Expiry` chose, where that is kept apart from the expiry.
    pub(crate) fn postpone_own(&self, own_expiry: Tick) {
        self.columns.postpone_own(self.slot(), own_expiry);
    }
}

impl<K, V: Clone, B> EntryRef<'_, K, V, B> {
    #[inline]
    pub(crate) fn answer(&self) -> Answer<V> {
        let (value, meta) = (self.value().clone(), self.meta());
        Answer { value, meta }
    }
}

/// A key and value that are out of the table.
pub(crate) struct Removed<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) slot: Slot,
    pub(crate) meta: EntryMeta,
    pub(crate) shared_key: Option<Arc<K>>,
    /// When a tag invalidated it, if that was before it was removed.
    #[cfg(feature = "_coherence")]
    pub(crate) invalidated_at: Option<Tick>,
}

/// What a cleared table held, to be given out an entry at a time.
pub(crate) struct RetiredTable<K, V> {
    pub(super) records: hash_table::IntoIter<Record<K, V>>,
    /// What the records' buckets take, until the last has gone.
    pub(super) bytes: usize,
    pub(super) columns: Columns<K>,
}

impl<K, V> RetiredTable<K, V> {
    pub(crate) fn footprint(&self) -> Footprint {
        let mut total = self.columns.footprint();
        total += Footprint::of(self.bytes);
        Footprint {
            entries: self.records.len() as u64,
            ..total
        }
    }
}

impl<K, V> Iterator for RetiredTable<K, V> {
    type Item = Removed<K, V>;

    fn next(&mut self) -> Option<Removed<K, V>> {
        Some(self.records.next()?.into_removed(&mut self.columns))
    }
}

impl<K, V> Drop for RetiredTable<K, V> {
    /// One by one, so that a `Drop` that panics does not leak the rest.
    fn drop(&mut self) {
        if std::mem::needs_drop::<(K, V)>() {
            for removed in self {
                discard(removed.shared_key);
                discard(removed.key);
                discard(removed.value);
            }
        }
    }
}
