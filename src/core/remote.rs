//! Applies invalidations from other instances or a feed, and limits trust when some were lost.
//!
//! The caller is a task that shares its thread, so no call's work grows with the number of entries.
//! A change takes effect before it returns, and leaves what it cannot remove quickly to maintenance.

#[cfg(test)]
mod tests;

use super::state::Core;
use crate::coherence::Change;
use crate::maintenance::merge_freed_memory;
use crate::store::EntryTxn;
use crate::types::{CacheKey, CacheValue};

/// The most entries that a tag's invalidation removes itself: about a millisecond.
const REMOVED_AT_ONCE: usize = 256;
/// The buckets whose entries one step of a gap visits: about a tenth of a millisecond.
const BUCKETS_PER_STEP: usize = 2_048;

/// A place in the walk that limits every entry's trust. The default is its start.
#[derive(Clone, Copy, Default)]
pub(crate) struct GapCursor {
    stripe: usize,
    bucket: usize,
    /// The count of the stripe's rebuilds when `bucket` was reached.
    rebuilds: u64,
}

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
                self.apply_remote_tag(tag);
            }
            Change::All => {
                self.restore_gate.note_write();
                self.clear();
            }
        }
    }

    fn apply_remote_tag(&self, tag: &str) {
        let (now, mut allowance) = (self.now(), REMOVED_AT_ONCE);
        self.store.advisor().remove_tagged(tag);
        // Stripes empty at one pace, so one small tag could make many of them compact.
        let pinned = self.store.pin();
        for index in self.store.stripe_indices() {
            let to_remove = self.store.edit_stripe(index, |txn| {
                txn.fence_many(Some(tag));
                let members = txn.table().count_tagged(tag);
                if members <= allowance {
                    return members;
                }
                self.coherence.begin_removal();
                txn.invalidate_tagged(tag, now);
                0
            });
            if to_remove > 0 {
                allowance -= to_remove;
                self.remove_tagged(index, tag);
            }
        }
        drop(pinned);
        if allowance < REMOVED_AT_ONCE {
            merge_freed_memory();
        }
        self.after_write();
    }

    /// Notes that invalidations were lost: fences every load, and makes each entry's present grace
    /// its last. It does one step of that, and returns where to go on from.
    pub(crate) fn limit_trust_step(&self, cursor: GapCursor) -> Option<GapCursor> {
        let stripe = (self.store.stripe_indices()).find(|&found| found >= cursor.stripe)?;
        self.store.write_stripe(stripe, |txn| {
            let (buckets, rebuilds) = (txn.table().buckets(), txn.table().rebuilds());
            if cursor.bucket == 0 {
                txn.fence_many(None);
            }
            let step = match cursor.bucket > 0 && cursor.rebuilds != rebuilds {
                // Entries have moved. Doing all of them now costs about what the rebuild did, and
                // writers cannot keep the walk from ending.
                true => 0..buckets,
                false => cursor.bucket..buckets.min(cursor.bucket + BUCKETS_PER_STEP),
            };
            let next = match step.end < buckets {
                true => GapCursor {
                    stripe,
                    bucket: step.end,
                    rebuilds,
                },
                false => GapCursor {
                    stripe: stripe + 1,
                    ..GapCursor::default()
                },
            };
            step.for_each(|bucket| self.limit_trust_at(txn, bucket));
            Some(next)
        })
    }

    /// Clears the cache if it may serve an entry that has missed an invalidation, and refuses a later
    /// snapshot, which could bring one.
    #[cfg(feature = "feed")]
    pub(crate) fn clear_if_doubted(&self) {
        self.restore_gate.note_write();
        let doubts = self.coherence.doubts();
        if let Some(count) = doubts.pending(self.now()) {
            self.apply_remote(Change::All);
            doubts.end(count);
        }
    }

    fn limit_trust_at(&self, txn: &mut EntryTxn<K, V>, bucket: usize) {
        let entry = txn.table().in_bucket(bucket);
        if let Some(entry) = entry.filter(|entry| entry.invalidated_at().is_none()) {
            let deadline = self.coherence.trusted_until(entry.validity());
            txn.retime(entry.bucket(), |meta, validity| {
                meta.deadlines.end_by(deadline);
                *validity = self.coherence.doubt(deadline);
            });
        }
    }
}
