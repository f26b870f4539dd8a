//! What a cleared table held, to be given out a slice at a time.

use hashbrown::{HashTable, hash_table};

use super::columns::Columns;
use super::table::{Record, Removed};
use crate::panics::discard;

pub(super) struct Remains<K, V> {
    records: hash_table::IntoIter<Record<K, V>>,
    columns: Columns<K>,
}

impl<K, V> Remains<K, V> {
    pub(super) fn new(records: HashTable<Record<K, V>>, columns: Columns<K>) -> Self {
        Self {
            records: records.into_iter(),
            columns,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.records.len() == 0
    }
}

impl<K, V> Iterator for Remains<K, V> {
    type Item = Removed<K, V>;

    fn next(&mut self) -> Option<Removed<K, V>> {
        self.records
            .next()
            .map(|record| record.leave(&mut self.columns))
    }
}

impl<K, V> Drop for Remains<K, V> {
    /// One by one, so that a `Drop` that panics does not leak the rest.
    fn drop(&mut self) {
        if std::mem::needs_drop::<Record<K, V>>() {
            for Removed {
                key,
                value,
                shared_key,
                ..
            } in self
            {
                discard(shared_key);
                discard(key);
                discard(value);
            }
        }
    }
}
