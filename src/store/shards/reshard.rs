//! Changes the number of shards, or the capacity that they divide.

use super::set::{ENTRIES_PER_SHARD, ShardGuard, Shards};
use super::shard::{Numbering, Shard};
use crate::policy::{Policy, SlotList, WindowShare};
use crate::sync::Ordering;

/// Shards are made for up to this many times the entries at hand. So a cache that is filling has
/// them all by a quarter full, when they are quick to make and have learnt nothing yet.
const LOOK_AHEAD: u64 = 4;
/// Shards are merged when they hold under this fraction of the entries that each is for.
const SPARSE_DIVISOR: u64 = 16;

impl Shards {
    /// Divides a new capacity equally. Each shard must then be made to fit its share.
    pub(crate) fn resize(&self, capacity: u64) {
        let mut all = self.lock_all();
        self.set_capacity(capacity);
        for shard in &mut all {
            let share = self.equal_share(shard.numbering);
            shard.policy.resize(share, self.capacity());
            shard.resize_excess = shard.policy.excess();
            (shard.has_freed, shard.grown_at) = (true, self.grown_at(shard.numbering, shard.len()));
        }
    }

    /// As `resize`, for a capacity that moves often: shares keep their proportions, and policies what
    /// they have learnt.
    pub(crate) fn follow(&self, capacity: u64) {
        let mut all = self.lock_all();
        let (mut old_left, mut left) = (u128::from(self.capacity().0), u128::from(capacity));
        self.set_capacity(capacity);
        let is_first = old_left == 0;
        for shard in &mut all {
            let (old, equal) = (
                u128::from(shard.policy.share()),
                self.equal_share(shard.numbering),
            );
            let share = if is_first {
                equal
            } else {
                (left * old / old_left.max(1)) as u64
            };
            (old_left, left) = (
                old_left.saturating_sub(old),
                left.saturating_sub(share.into()),
            );
            shard.policy.follow(equal, self.capacity());
            shard.policy.set_share(share);
            (shard.resize_excess, shard.has_freed) = (shard.policy.excess(), true);
        }
    }

    /// Makes the number of shards suit the contents. If it returns true, the capacity has been
    /// divided anew, and each shard must be made to fit its share.
    pub(crate) fn reshard(&self) -> bool {
        let mut all = self.lock_all();
        let count = self.wanted_count(&all);
        if count == all.len() || self.is_pinned() {
            (all.iter_mut())
                .for_each(|shard| shard.grown_at = self.grown_at(shard.numbering, shard.len()));
            return false;
        }
        let old = self.replace(&mut all, count);
        // One entry from each old shard in turn, so that a merged queue keeps its rough order.
        let list = |shard| {
            let mut list = SlotList::default();
            while Shard::list_some(shard, &mut list) {}
            (shard, list.into_slots())
        };
        let mut walks = Vec::from_iter(old.iter().map(list));
        while !walks.is_empty() {
            walks.retain_mut(|(shard, slots)| {
                let entry = slots
                    .next()
                    .and_then(|slot| shard.occupant(shard.numbering.global(slot)));
                entry
                    .inspect(|entry| {
                        all[entry.address.slot.0 as usize % count].restore(entry.put(), entry.queue)
                    })
                    .is_some()
            });
        }
        (all.iter_mut())
            .for_each(|shard| shard.grown_at = self.grown_at(shard.numbering, shard.len()));
        true
    }

    /// Leaves one empty shard, and returns the old policies.
    pub(crate) fn clear<'a>(&'a self, all: &mut Vec<ShardGuard<'a>>) -> Vec<Policy> {
        let old = self.replace(all, all.len().min(1));
        old.into_iter().map(|shard| shard.policy).collect()
    }

    pub(crate) fn window_share(all: &[ShardGuard<'_>]) -> Option<WindowShare> {
        let shares = all
            .iter()
            .map(|shard| shard.policy.window_share().map(|share| share.0));
        let total = shares.sum::<Option<f64>>().filter(|_| !all.is_empty())?;
        Some(WindowShare(total / all.len() as f64))
    }

    fn wanted_count(&self, all: &[ShardGuard<'_>]) -> usize {
        let entries: u64 = all.iter().map(|shard| u64::from(shard.len())).sum();
        let held: u128 = all.iter().map(|shard| shard.policy.held()).sum();
        let (capacity, count) = (u128::from(self.capacity().0), all.len() as u64);
        let when_full =
            u64::try_from(u128::from(entries) * capacity / held.max(1)).unwrap_or(u64::MAX);
        let fitting = when_full.min(entries * LOOK_AHEAD) / ENTRIES_PER_SHARD;
        let fitting = (1 << fitting.max(1).ilog2()).min(self.cells.len() as u64);
        let is_too_many = when_full < count * ENTRIES_PER_SHARD / 2
            || entries < count * ENTRIES_PER_SHARD / SPARSE_DIVISOR;
        // While a lowered capacity is being reached, a merge would move entries that are about to go.
        let has_settled = held / 2 <= capacity;
        (if fitting > count || (is_too_many && has_settled) {
            fitting
        } else {
            count
        }) as usize
    }

    /// Puts `count` empty shards in use, all locked, and returns the old ones.
    fn replace<'a>(&'a self, all: &mut Vec<ShardGuard<'a>>, count: usize) -> Vec<Shard> {
        let (window, old_count) = (Self::window_share(all), all.len());
        all.extend((old_count..count).map(|index| self.lock_index(index)));
        let mut old = Vec::new();
        for (index, shard) in all.iter_mut().enumerate() {
            self.unlist(shard);
            // One past the count gets no bits, and so owns no stripe.
            let bits = if index < count { count.ilog2() } else { 0 };
            old.push(std::mem::replace(
                &mut **shard,
                self.new_shard(Numbering { index, bits }),
            ));
            window.inspect(|&window| shard.set_window_share(window));
        }
        self.mask
            .store(count.saturating_sub(1) as u64, Ordering::Release);
        old.truncate(old_count);
        old
    }
}
