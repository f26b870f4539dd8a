//! Applies the other instances' invalidations, and limits trust when some were lost.

use super::state::Core;
use crate::coherence::{Change, Validity};
use crate::types::{CacheKey, CacheValue};

impl<K: CacheKey, V: CacheValue> Core<K, V> {
    pub(crate) fn apply_remote(&self, change: Change<'_, K>) {
        match change {
            Change::Key(key) | Change::Stale(key) => {
                let (hash, is) = (self.store.hash_of(key), |stored: &K| stored == key);
                self.restore_gate.note_remote_key(hash);
                match change {
                    Change::Stale(_) => self.mark(hash, is),
                    _ => drop(self.remove(hash, is)),
                }
            }
            Change::Tag(tag) => {
                self.restore_gate.note_remote_tag(tag);
                self.remove_tagged(tag);
            }
            Change::All => {
                self.restore_gate.note_write();
                self.clear();
            }
        }
    }

    /// Notes that invalidations were lost: fences every load, and makes each entry's present grace
    /// its last. It does the first stripe from `index` on, and returns where to go on from.
    pub(crate) fn limit_trust_in_stripe(&self, index: usize) -> Option<usize> {
        let index = self.store.stripe_indices().find(|&found| found >= index)?;
        self.store.write_stripe(index, |txn| {
            txn.fence_many(None);
            let last_trusted = |entry: crate::store::EntryRef<'_, K, V>| {
                (
                    entry.bucket(),
                    self.coherence.trusted_until(entry.validity()),
                )
            };
            for (bucket, deadline) in Vec::from_iter(txn.table().iter().map(last_trusted)) {
                txn.retime(bucket, |meta, validity| {
                    meta.deadlines.end_by(deadline);
                    *validity = Validity::Until(deadline);
                });
            }
        });
        Some(index + 1)
    }
}
