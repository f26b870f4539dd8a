//! One shard's eviction order and timers, behind the calls that the store makes.

use super::entries::{Entries, Node, Place};
use super::epoch::Epoch;
use super::eviction::Eviction;
use super::input::{Bound, Put, Tightness};
use super::order;
use super::popularity::Popularity;
use super::recency::Recency;
use super::slot_list::{Occupant, Queue, SlotList};
use super::split::WindowShare;
use super::wheel::{Precision, Timer, Wheel};
use crate::types::{Address, KeyHash, Slot, Tick, Weight};
use crate::values::EvictionPolicy;

/// The nodes of so few entries are seldom far from the processor.
const CACHED_ENTRIES: u32 = 2_048;

pub(crate) struct Policy {
    pub(super) entries: Entries,
    /// Absent with no bound.
    eviction: Option<Eviction>,
    /// Absent until the first timer is set.
    wheel: Option<Box<Wheel>>,
}

impl Policy {
    /// `bound` is its share of the cache, and `total` the whole cache's capacity.
    pub(crate) fn new(bound: Bound, total: Weight, kind: EvictionPolicy, seed: u64) -> Self {
        Self {
            entries: Entries::new(bound),
            eviction: Eviction::new(bound, total, kind, seed),
            wheel: None,
        }
    }

    /// Inserts into a vacant slot, or updates the entry there. It may then be over its share.
    #[inline]
    pub(crate) fn put(&mut self, put: Put) {
        let (entries, slot) = (&mut self.entries, put.address.slot);
        match (&mut self.eviction, entries.get(slot).is_some()) {
            (Some(eviction), true) => eviction.update(entries, put),
            (Some(eviction), false) => eviction.insert(entries, put),
            (None, true) => {}
            (None, false) => {
                entries.insert(slot, Node::new(put.address.hash), put.weight, Place::Exempt)
            }
        }
        self.schedule(slot, put.deadline);
    }

    /// Starts fetching what [`Self::put`] will need for a new key. Returns the likeliest victim's hash.
    #[inline]
    pub(crate) fn prefetch(&self, hash: KeyHash) -> Option<KeyHash> {
        self.eviction.as_ref()?.prefetch(&self.entries, hash)
    }

    /// Fills a vacant slot at the cold end of `queue`, with no contest for admission.
    pub(crate) fn restore(&mut self, put: Put, queue: Queue) {
        let Some(eviction) = &mut self.eviction else {
            return self.put(put);
        };
        eviction.restore(&mut self.entries, put, queue.place());
        self.schedule(put.address.slot, put.deadline);
    }

    /// Forgets the slot's entry, if any, and leaves no record of it in the history.
    pub(crate) fn remove(&mut self, slot: Slot) {
        if self.entries.get(slot).is_some() {
            let weight = self.entries.weight(slot);
            let node = self.entries.remove(slot);
            if let Some(recency) = self.recency() {
                recency.remove(node.used, weight);
            }
            self.schedule(slot, Tick::NEVER);
        }
    }

    /// Records hits. `Adaptive` wants only an entry's first in each epoch, and the others want all.
    /// Vacant slots are skipped.
    #[inline]
    pub(crate) fn apply_hits(&mut self, slots: impl Iterator<Item = Slot> + Clone) {
        let Some(eviction) = &mut self.eviction else {
            return;
        };
        // For all first, so that their waits for memory overlap.
        if let Some(popularity) = eviction.popularity() {
            for slot in slots.clone() {
                if let Some(node) = self.entries.get(slot) {
                    popularity.prefetch(node.hash);
                    if self.entries.end() > CACHED_ENTRIES {
                        self.entries.prefetch_neighbours(slot);
                    }
                }
            }
        }
        for slot in slots {
            if self.entries.get(slot).is_some() {
                eviction.touch(&mut self.entries, slot);
            }
        }
    }

    /// Counts the hits since the last call, recorded or not, towards the end of the epoch.
    #[inline]
    pub(crate) fn count_hits(&mut self, hits: u64) {
        if let Some(eviction) = &mut self.eviction {
            eviction.count_hits(hits);
        }
    }

    #[inline]
    pub(crate) fn epoch(&self) -> Epoch {
        self.eviction
            .as_ref()
            .map_or(Epoch::default(), Eviction::epoch)
    }

    #[inline]
    pub(crate) fn len(&self) -> u32 {
        self.entries.len()
    }

    /// How many entries can be evicted for size.
    #[inline]
    pub(crate) fn queued(&self) -> u32 {
        self.entries.queued()
    }

    /// Their weight.
    #[inline]
    pub(crate) fn held(&self) -> u128 {
        self.entries.held() + self.entries.total(Place::Oversize)
    }

    #[inline]
    pub(crate) fn share(&self) -> u64 {
        self.eviction.as_ref().map_or(u64::MAX, Eviction::share)
    }

    #[inline]
    pub(crate) fn spare(&self) -> u64 {
        u128::from(self.share()).saturating_sub(self.held()) as u64
    }

    pub(crate) fn excess(&self) -> u64 {
        (self.held().saturating_sub(self.share().into()))
            .try_into()
            .unwrap_or(u64::MAX)
    }

    #[inline]
    pub(crate) fn is_over_share(&self) -> bool {
        self.entries.held() > self.share().into() || self.has_oversize()
    }

    /// Whether an entry is heavier than the whole cache, which has shrunk since it came.
    #[inline]
    pub(crate) fn has_oversize(&self) -> bool {
        self.entries.front(Place::Oversize).is_some()
    }

    /// Whether its excess should come from other shards: it has one entry, or has let in a heavy one.
    #[inline]
    pub(crate) fn wants_loan(&self) -> bool {
        self.queued() <= 1
            || self
                .eviction
                .as_ref()
                .is_some_and(|eviction| eviction.wants_loan(&self.entries))
    }

    /// Takes a new share of the same total.
    pub(crate) fn set_share(&mut self, share: u64) {
        if let Some(eviction) = &mut self.eviction {
            eviction.set_share(&mut self.entries, share);
        }
    }

    /// Takes a share of a new total. It may pass once over the sketch and the entries.
    pub(crate) fn resize(&mut self, share: u64, total: Weight) {
        if let Some(eviction) = &mut self.eviction {
            eviction.resize(&mut self.entries, share, total);
        }
    }

    /// The same, for a total that moves often. It keeps all that it has learnt.
    pub(crate) fn follow(&mut self, share: u64, total: Weight) {
        if let Some(eviction) = &mut self.eviction {
            eviction.follow(&mut self.entries, share, total);
        }
    }

    /// What it has allocated.
    pub(crate) fn bytes(&self) -> usize {
        self.entries.bytes()
            + self.eviction.as_ref().map_or(0, Eviction::bytes)
            + self.wheel.as_deref().map_or(0, Wheel::bytes)
    }

    /// Whether a hit on a slot in use is one that [`Self::apply_hits`] wants.
    pub(super) fn wants_hit(&self, slot: Slot) -> bool {
        (self.eviction.as_ref()).is_some_and(|eviction| eviction.wants_hit(self.entries.node(slot)))
    }

    /// Forgets and returns the next entry to evict for size, or `None` once the rest fit.
    #[inline]
    pub(crate) fn evict(&mut self) -> Option<Address> {
        let evicted = self.eviction.as_mut()?.evict(&mut self.entries)?;
        if self.wheel.is_some() {
            self.cancel_victims_timer(evicted.slot);
        }
        Some(evicted)
    }

    /// Keeps the deadline for the guard: a miss after it is no win for LRU.
    #[inline]
    fn cancel_victims_timer(&mut self, slot: Slot) {
        let (used, deadline) = (self.entries.node(slot).used, self.deadline(slot));
        if let Some(recency) = self.recency() {
            recency.note_deadline(used, deadline);
        }
        self.schedule(slot, Tick::NEVER);
    }

    #[inline]
    pub(super) fn recency(&mut self) -> Option<&mut Recency> {
        self.eviction.as_mut()?.recency()
    }

    pub(super) fn popularity(&self) -> Option<&Popularity> {
        self.eviction.as_ref()?.popularity()
    }

    /// Moves an entry to a vacant slot. It keeps its place in its queue, and its timer.
    pub(crate) fn relocate(&mut self, from: Slot, to: Slot) {
        if self.entries.get(from).is_some() {
            let deadline = self.deadline(from);
            self.entries.relocate(from, to);
            self.schedule(from, Tick::NEVER);
            self.schedule(to, deadline);
        }
    }

    /// Gives back the memory that its entries no longer need.
    pub(crate) fn shrink(&mut self, tightness: Tightness) {
        if self.entries.shrink(tightness)
            && let Some(wheel) = &mut self.wheel
        {
            wheel.truncate(self.entries.end());
        }
        if let Some(eviction) = &mut self.eviction {
            eviction.shrink(&self.entries);
        }
    }

    /// Frees about a megabyte of a policy that is out of use, and says whether any is left.
    pub(crate) fn release_some(&mut self) -> bool {
        self.entries.release_some()
            | self
                .wheel
                .as_mut()
                .is_some_and(|wheel| wheel.release_some())
    }

    /// The entries that can be evicted for size, from the likeliest to be kept.
    pub(crate) fn hottest(&self) -> impl Iterator<Item = Address> {
        order::hottest(&self.entries, self.popularity())
    }

    /// The entries that can be evicted for size, from the likeliest to go.
    pub(crate) fn coldest(&self) -> impl Iterator<Item = Address> {
        order::coldest(&self.entries, self.popularity())
    }

    /// Does a bounded part of a list, and says whether more remains.
    pub(crate) fn list_some(&self, list: &mut SlotList) -> bool {
        list.step(&self.entries)
    }

    /// The entry that is in a slot now.
    pub(crate) fn occupant(&self, slot: Slot) -> Option<Occupant> {
        let node = self.entries.get(slot)?;
        Some(Occupant {
            address: node.address(slot),
            queue: Queue::of(node),
            frequency: self
                .popularity()
                .map_or(0, |known| known.frequency(node.hash).0),
            weight: self.entries.weight(slot),
            deadline: self.deadline(slot),
        })
    }

    pub(crate) fn window_share(&self) -> Option<WindowShare> {
        self.eviction.as_ref()?.window_share().map(WindowShare)
    }

    pub(crate) fn set_window_share(&mut self, WindowShare(share): WindowShare) {
        if let Some(eviction) = &mut self.eviction {
            eviction.set_window_share(share);
        }
    }

    /// One step of the timer wheel. An entry that is due stays until [`Self::remove`].
    #[inline]
    pub(crate) fn next_timer(&mut self, now: Tick, precision: Precision) -> Timer {
        let Some(wheel) = &mut self.wheel else {
            return Timer::Idle;
        };
        if let Some(recency) = self.eviction.as_mut().and_then(Eviction::recency) {
            recency.set_time(now);
        }
        match wheel.step(now, precision) {
            Timer::Due(slot) => Timer::Due(self.entries.node(slot).address(slot)),
            Timer::Working => Timer::Working,
            Timer::Idle => Timer::Idle,
        }
    }

    /// Moves an entry's timer, or cancels it with `Tick::NEVER`. This is not a use.
    pub(crate) fn set_timer(&mut self, slot: Slot, deadline: Tick) {
        if self.entries.get(slot).is_some() {
            self.schedule(slot, deadline);
        }
    }

    #[inline]
    pub(super) fn deadline(&self, slot: Slot) -> Tick {
        self.wheel
            .as_ref()
            .map_or(Tick::NEVER, |wheel| wheel.deadline(slot))
    }

    #[inline]
    fn schedule(&mut self, slot: Slot, deadline: Tick) {
        if self.wheel.is_some() || deadline != Tick::NEVER {
            self.wheel
                .get_or_insert_with(Wheel::new)
                .set(slot, deadline);
        }
    }

    /// When [`Self::next_timer`] will next have work. It may be in the past.
    pub(crate) fn next_deadline(&self, precision: Precision) -> Tick {
        self.wheel
            .as_ref()
            .map_or(Tick::NEVER, |wheel| wheel.next_deadline(precision))
    }

    /// Checks every invariant of a policy with nothing left to evict, and lists its entries by slot.
    pub(crate) fn audit(&self) -> Result<Vec<Put>, String> {
        self.entries.audit()?;
        if let Some(eviction) = &self.eviction {
            eviction.audit(&self.entries)?;
        }
        let timed = self.wheel.as_deref().map_or(Ok(Vec::new()), Wheel::audit)?;
        if let Some(slot) = timed.iter().find(|&&slot| self.entries.get(slot).is_none()) {
            return Err(format!("{slot:?} is vacant, but has a timer"));
        }
        let occupants = self
            .entries
            .iter()
            .filter_map(|(slot, _)| self.occupant(slot));
        Ok(occupants.map(|occupant| occupant.put()).collect())
    }
}
