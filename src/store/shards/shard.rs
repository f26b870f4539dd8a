//! One policy, for the stripes whose low bits are its index.
//!
//! The policy knows entries by *local* slots, which leave those bits out and so are dense.

use crate::policy::{
    Epoch, Occupant, Policy, Precision, Put, Queue, SlotList, Tightness, Timer, WindowShare,
};
use crate::types::{Address, KeyHash, Slot, Tick};

/// Which shard of how many.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Numbering {
    pub(super) index: usize,
    /// The base-two logarithm of the number of shards.
    pub(super) bits: u32,
}

impl Numbering {
    /// Whether a stripe, or a slot, is this shard's. A shard that is out of use has none.
    #[inline]
    pub(super) fn owns(self, number: usize) -> bool {
        number & ((1 << self.bits) - 1) == self.index
    }

    #[inline]
    fn local(self, slot: Slot) -> Slot {
        Slot(slot.0 >> self.bits)
    }

    #[inline]
    pub(crate) fn global(self, slot: Slot) -> Slot {
        Slot(slot.0 << self.bits | self.index as u32)
    }

    #[inline]
    fn address(self, local: Address) -> Address {
        let slot = self.global(local.slot);
        Address { slot, ..local }
    }

    #[inline]
    fn localise(self, mut put: Put) -> Put {
        put.address.slot = self.local(put.address.slot);
        put
    }
}

pub(crate) struct Shard {
    pub(super) numbering: Numbering,
    /// Whether its bit is set in the set of shards with spare capacity.
    pub(super) is_listed: bool,
    /// Whether it has gained room other than by evicting, since that bit was last decided.
    pub(super) has_freed: bool,
    /// The epoch that hits were last told of.
    pub(super) epoch: Option<Epoch>,
    /// Evictions until it next compares itself with another shard, and which.
    pub(super) evictions_left: u32,
    pub(super) next_lender: usize,
    /// The number of entries at which the cache may need more shards.
    pub(super) grown_at: u32,
    /// What it holds above its share since a resize, which is not for writers to evict.
    pub(super) resize_excess: u64,
    pub(super) policy: Policy,
}

impl Shard {
    pub(super) fn new(numbering: Numbering, policy: Policy, grown_at: u32) -> Self {
        Self {
            numbering,
            is_listed: false,
            has_freed: true,
            epoch: None,
            evictions_left: 0,
            next_lender: numbering.index + 1,
            grown_at,
            resize_excess: 0,
            policy,
        }
    }

    pub(crate) fn numbering(&self) -> Numbering {
        self.numbering
    }

    pub(crate) fn len(&self) -> u32 {
        self.policy.len()
    }

    #[inline]
    pub(crate) fn has_grown(&self) -> bool {
        self.len() >= self.grown_at
    }

    #[inline]
    pub(crate) fn put(&mut self, put: Put) {
        self.policy.put(self.numbering.localise(put));
    }

    #[inline]
    pub(crate) fn prefetch(&self, hash: KeyHash) -> Option<KeyHash> {
        self.policy.prefetch(hash)
    }

    pub(crate) fn restore(&mut self, put: Put, queue: Queue) {
        self.policy.restore(self.numbering.localise(put), queue);
    }

    pub(crate) fn remove(&mut self, slot: Slot) {
        self.policy.remove(self.numbering.local(slot));
        self.has_freed = true;
    }

    /// Forgets and returns the next entry to evict for size.
    #[inline]
    pub(crate) fn evict(&mut self) -> Option<Address> {
        self.evictions_left = self.evictions_left.saturating_sub(1);
        Some(self.numbering.address(self.policy.evict()?))
    }

    /// A hit that raced with a removal or a resharding may name any slot.
    #[inline]
    pub(super) fn apply_hits(&mut self, slots: &[Slot]) {
        let numbering = self.numbering;
        let own = slots.iter().filter(|slot| numbering.owns(slot.0 as usize));
        self.policy
            .apply_hits(own.map(|&slot| numbering.local(slot)));
    }

    #[inline]
    pub(crate) fn count_hits(&mut self, hits: u64) {
        self.policy.count_hits(hits);
    }

    #[inline]
    pub(crate) fn next_timer(&mut self, now: Tick, precision: Precision) -> Timer {
        match self.policy.next_timer(now, precision) {
            Timer::Due(local) => Timer::Due(self.numbering.address(local)),
            other => other,
        }
    }

    pub(crate) fn set_timer(&mut self, slot: Slot, deadline: Tick) {
        self.policy.set_timer(self.numbering.local(slot), deadline);
    }

    pub(crate) fn relocate(&mut self, from: Slot, to: Slot) {
        (self.policy).relocate(self.numbering.local(from), self.numbering.local(to));
    }

    /// Gives back memory, after a stripe's compaction.
    pub(crate) fn shrink(&mut self, tightness: Tightness) {
        self.policy.shrink(tightness);
    }

    pub(crate) fn hottest(&self) -> impl Iterator<Item = Address> {
        (self.policy.hottest()).map(|local| self.numbering.address(local))
    }

    pub(crate) fn coldest(&self) -> impl Iterator<Item = Address> {
        (self.policy.coldest()).map(|local| self.numbering.address(local))
    }

    pub(crate) fn list_some(&self, list: &mut SlotList) -> bool {
        self.policy.list_some(list)
    }

    pub(crate) fn occupant(&self, slot: Slot) -> Option<Occupant> {
        let slot = Some(slot).filter(|slot| self.numbering.owns(slot.0 as usize))?;
        let occupant = self.policy.occupant(self.numbering.local(slot))?;
        let address = self.numbering.address(occupant.address);
        Some(Occupant {
            address,
            ..occupant
        })
    }

    pub(crate) fn set_window_share(&mut self, share: WindowShare) {
        self.policy.set_window_share(share);
    }

    /// Checks the policy, and lists its entries.
    pub(super) fn audit(&self) -> Result<Vec<Put>, String> {
        let mut entries = self.policy.audit()?;
        (entries.iter_mut()).for_each(|put| put.address = self.numbering.address(put.address));
        Ok(entries)
    }
}
