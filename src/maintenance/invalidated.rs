//! Removes the entries that another instance's invalidation of a large tag left in the tables.

use super::allocator::merge_freed_memory;
use crate::coherence::Coherence;
use crate::store::{EntryTxn, Job, Store};
use crate::types::{CacheKey, CacheValue, Tick};
use crate::values::RemovalCause;

/// Removes at most `allowance` of them, and returns whether more may remain.
pub(super) fn remove_some<K: CacheKey, V: CacheValue>(
    store: &Store<K, V>,
    coherence: &Coherence<K>,
    mut allowance: usize,
) -> bool {
    // Asked first: a removal that begins behind the walk is not ended, and asks for the job again.
    let Some(removal) = coherence.pending_removal() else {
        return false;
    };
    // Compacting or resharding now would take milliseconds to move entries that are about to go.
    let pinned = store.pin();
    let now = store.lifetimes().now();
    let has_any = |index| {
        (store.stripe(index)).is_some_and(|stripe| stripe.table().first_invalidated().is_some())
    };
    // It fences nothing, since a load of the key that is running now began after the invalidation.
    let remove_one = |txn: &mut EntryTxn<K, V>| {
        let bucket = txn.table().first_invalidated()?.bucket();
        txn.remove(bucket, RemovalCause::Explicit, now);
        Some(())
    };
    for index in store.stripe_indices().filter(|&index| has_any(index)) {
        while store.write_stripe(index, remove_one).is_some() {
            allowance = allowance.saturating_sub(1);
            if allowance == 0 {
                merge_freed_memory();
                return true;
            }
        }
    }
    drop(pinned);
    coherence.end_removal(removal);
    if store.schedule().request(Job::Compact, Tick::ZERO) {
        store.schedule().wake_task();
    }
    false
}
