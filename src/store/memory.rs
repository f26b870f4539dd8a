//! Measures what the store has allocated, and gives some back for a budget.

use super::shards::Fit;
use super::state::Store;
use super::table::{Footprint, Table};
use crate::types::{CacheKey, CacheValue, Weight};

/// About what the rest of a cache takes: its options, counters and handles.
const ABOVE_THE_STORE: usize = 2_048;

impl<K, V> Store<K, V> {
    /// All but what `invalidate_all` left, which is on its way out.
    pub(crate) fn footprint(&self) -> Footprint {
        let mut total = Footprint::of(
            size_of::<Self>()
                + ABOVE_THE_STORE
                + self.stripes.bytes()
                + self.shards.bytes()
                + self.notifier.bytes()
                + self.advisor.bytes(),
        );
        for stripe in self.stripe_indices().filter_map(|index| self.stripe(index)) {
            total += stripe.footprint();
        }
        total.is_loose &= !self.shards.is_pinned();
        total
    }

    pub(crate) fn memory_used(&self) -> u64 {
        self.bytes_of(self.footprint())
            .saturating_add(self.retired_bytes())
    }

    /// What `invalidate_all` left, that has yet to be dropped.
    pub(crate) fn retired_bytes(&self) -> u64 {
        match self.retired.has_any() {
            true => self.bytes_of(self.retired.footprint()),
            false => 0,
        }
    }

    /// Its own bytes, and what keys and values point to if their weights tell that.
    pub(crate) fn bytes_of(&self, footprint: Footprint) -> u64 {
        let charges = self.entry_charge().0 * footprint.entries + footprint.tag_charges;
        let pointed_to = if self.weighs_bytes {
            footprint.weight.saturating_sub(charges)
        } else {
            0
        };
        pointed_to.saturating_add(footprint.own)
    }

    /// What an entry costs on average, apart from its tags and from what its key and value point to.
    pub(crate) fn entry_charge(&self) -> Weight {
        Weight(Table::<K, V>::bytes_per_entry(self.stripes.layout()) as u64)
    }

    /// Whether a listing keeps memory from being given back.
    pub(crate) fn is_pinned(&self) -> bool {
        self.shards.is_pinned()
    }

    /// Takes a capacity that moves often. [`Self::evict_some`] must follow if that is lower.
    pub(crate) fn follow_capacity(&self, capacity: Weight) {
        self.shards.follow(capacity.0);
        self.advisor.follow(self, None);
    }
}

impl<K: CacheKey, V: CacheValue> Store<K, V> {
    /// Takes up to `steps` toward a lowered capacity, and says whether more may be needed.
    pub(crate) fn evict_some(&self, steps: usize) -> bool {
        let mut shard = 0;
        for _ in 0..steps {
            while shard < self.shards.count() && !self.shards.is_over_share(shard) {
                shard += 1;
            }
            if shard >= self.shards.count() {
                return false;
            }
            self.fit_step(shard, Fit::Resize);
        }
        true
    }

    /// Gives back all that one loose table can spare, and says whether there was one.
    pub(crate) fn trim_one(&self) -> bool {
        let is_loose = |&index: &usize| {
            self.stripe(index)
                .is_some_and(|stripe| stripe.table().is_loose())
        };
        let loose = self.stripes.indices().find(is_loose);
        loose.is_some_and(|index| self.write_stripe(index, |txn| txn.trim()))
    }
}
