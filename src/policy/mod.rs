//! Decides which entries leave, for size or for age.
//!
//! The policy runs on one thread and sees no keys or values: an entry is a slot, a hash, a weight
//! and a deadline. Every call but a resize does a bounded amount of work, so the engine can slice
//! its upkeep.

mod adaptive;
mod entries;
mod epoch;
mod eviction;
mod guard;
#[cfg(test)]
mod guard_tests;
mod hill_climbing;
mod history;
mod learner;
mod lists;
mod order;
mod popularity;
mod recency;
#[cfg(feature = "snapshot")]
mod restart;
mod reuse;
mod sketch;
mod slab;
mod split;
#[cfg(test)]
mod tests;
mod wheel;
mod words;

pub(crate) use epoch::Epoch;
#[cfg(feature = "snapshot")]
pub(crate) use restart::{Census, Queue, WindowShare};
pub(crate) use wheel::{Precision, Timer};
pub(crate) use words::{Address, EntryId, Generation, KeyHash, Put, Slot, Weight};

use crate::time::Tick;
use crate::values::EvictionPolicy;
use entries::{Entries, Node, Place};
use eviction::Eviction;
use lists::Item;
use recency::Recency;
use slab::Slab;
use wheel::{Deadline, Wheel};

/// How much a cache may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bound {
    Unbounded,
    /// This many entries; each weighs one, whatever its [`Put`] says.
    Entries(u64),
    Weight(Weight),
}

/// What became of a hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hit {
    Applied,
    /// The value is gone, or its [`Put`] has not arrived.
    Unknown,
}

/// An entry as the policy sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Audited {
    pub(crate) address: Address,
    pub(crate) weight: Weight,
    pub(crate) deadline: Tick,
}

/// The memory of cleared entries, to be freed a little at a time.
pub(crate) struct Scrap {
    nodes: Slab<Item<Node>>,
    weights: Slab<Weight>,
    timers: Slab<Item<Deadline>>,
}

impl Scrap {
    /// Frees about a megabyte, and says whether any is left.
    pub(crate) fn release_some(&mut self) -> bool {
        self.nodes.release_some() | self.weights.release_some() | self.timers.release_some()
    }
}

/// The eviction order and the timers of one cache.
pub(crate) struct Policy {
    bound: Bound,
    entries: Entries,
    /// Absent with no bound.
    eviction: Option<Eviction>,
    /// Absent until the first timer is set.
    wheel: Option<Box<Wheel>>,
    #[cfg(feature = "snapshot")]
    expected: restart::Expected,
}

impl Policy {
    pub(crate) fn new(bound: Bound, kind: EvictionPolicy, seed: u64) -> Self {
        Self {
            bound,
            entries: Entries::new(bound),
            eviction: Eviction::new(bound, kind, seed),
            wheel: None,
            #[cfg(feature = "snapshot")]
            expected: restart::Expected::default(),
        }
    }

    /// Inserts into a vacant slot, or updates the entry there. Follow it with [`Self::evict`].
    #[inline]
    pub(crate) fn put(&mut self, put: Put) {
        let (entries, slot) = (&mut self.entries, put.address.id.slot);
        match &mut self.eviction {
            Some(eviction) if entries.get(slot).is_some() => eviction.update(entries, put),
            #[cfg(feature = "snapshot")]
            Some(eviction) if self.expected.is_waiting() => {
                match self.expected.claim(put.address.hash) {
                    Some(queue) => eviction.restore(entries, put, queue.place()),
                    None => eviction.insert(entries, put),
                }
            }
            Some(eviction) => eviction.insert(entries, put),
            None => entries.insert(slot, Node::new(put.address), put.weight, Place::Exempt),
        }
        self.schedule(slot, put.deadline);
    }

    /// Starts fetching what [`Self::put`] will need. Done for a whole batch first, its waits for
    /// memory overlap, where those of one put after another would not.
    #[inline]
    pub(crate) fn prefetch_put(&self, hash: KeyHash) {
        if let Some(learner) = self.eviction.as_ref().and_then(Eviction::learner) {
            learner.prefetch(hash);
        }
    }

    /// The same for [`Self::hit`].
    #[inline]
    pub(crate) fn prefetch_hit(&self, id: EntryId) {
        let popularity = self.eviction.as_ref().and_then(Eviction::popularity);
        if let Some((node, popularity)) = self.entries.get(id.slot).zip(popularity) {
            popularity.prefetch(node.hash);
        }
    }

    /// The weight of the slot's entry, or of the one just evicted from it.
    #[inline]
    pub(crate) fn weight(&self, slot: Slot) -> Weight {
        self.entries.weight(slot)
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

    /// Records a hit. `Adaptive` wants only an entry's first in each epoch, and the others want all.
    pub(crate) fn hit(&mut self, id: EntryId) -> Hit {
        if !self.entries.is_current(id) {
            return Hit::Unknown;
        }
        if let Some(eviction) = &mut self.eviction {
            eviction.touch(&mut self.entries, id.slot);
        }
        Hit::Applied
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
        let eviction = self.eviction.as_ref();
        eviction.map_or(Epoch::default(), Eviction::epoch)
    }

    /// Forgets and returns the next entry to evict for size, or `None` once the rest fit.
    #[inline]
    pub(crate) fn evict(&mut self) -> Option<Address> {
        let evicted = self.eviction.as_mut()?.evict(&mut self.entries)?;
        if self.wheel.is_some() {
            self.cancel_victims_timer(evicted.id.slot);
        }
        Some(evicted)
    }

    /// Keeps the deadline for the guard: a miss after it is no win for LRU.
    #[inline]
    fn cancel_victims_timer(&mut self, slot: Slot) {
        let deadline = self.wheel.as_ref().map(|wheel| wheel.deadline(slot));
        let used = self.entries.node(slot).used;
        if let Some((recency, deadline)) = self.recency().zip(deadline) {
            recency.note_deadline(used, deadline);
        }
        self.schedule(slot, Tick::NEVER);
    }

    #[inline]
    fn recency(&mut self) -> Option<&mut Recency> {
        self.eviction.as_mut()?.recency()
    }

    /// After an eviction, a cheap way to learn that [`Self::evict`] has no further victim.
    #[inline]
    pub(crate) fn is_settled(&self) -> bool {
        (self.eviction.as_ref()).is_none_or(|eviction| eviction.is_settled(&self.entries))
    }

    /// Gives a bounded policy a new capacity, in its own unit. Follow it with [`Self::evict`].
    ///
    /// It may pass once over the sketch and, with weights, over the entries.
    pub(crate) fn resize(&mut self, capacity: u64) {
        let bound = match self.bound {
            Bound::Unbounded => return,
            Bound::Entries(_) => Bound::Entries(capacity),
            Bound::Weight(_) => Bound::Weight(Weight(capacity)),
        };
        if let Some(eviction) = self.eviction.as_mut().filter(|_| bound != self.bound) {
            self.bound = bound;
            eviction.resize(&mut self.entries, capacity);
        }
    }

    /// The entries that can be evicted for size, from the likeliest to be kept.
    pub(crate) fn hottest(&self) -> impl Iterator<Item = Address> {
        order::hottest(
            &self.entries,
            self.eviction.as_ref().and_then(Eviction::popularity),
        )
    }

    /// The entries that can be evicted for size, from the likeliest to go.
    pub(crate) fn coldest(&self) -> impl Iterator<Item = Address> {
        order::coldest(
            &self.entries,
            self.eviction.as_ref().and_then(Eviction::popularity),
        )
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

    /// Moves a current entry's timer, or cancels it with `Tick::NEVER`. This is not a use.
    pub(crate) fn set_timer(&mut self, id: EntryId, deadline: Tick) {
        if self.entries.is_current(id) {
            self.schedule(id.slot, deadline);
        }
    }

    #[inline]
    fn schedule(&mut self, slot: Slot, deadline: Tick) {
        if self.wheel.is_some() || deadline != Tick::NEVER {
            let wheel = self.wheel.get_or_insert_with(Wheel::new);
            wheel.set(slot, deadline);
        }
    }

    /// When a coarse [`Self::next_timer`] will next have work. It may be in the past.
    pub(crate) fn next_deadline(&self) -> Tick {
        let wheel = self.wheel.as_deref();
        wheel.map_or(Tick::NEVER, Wheel::next_deadline)
    }

    /// Forgets all entries and timers at once, and keeps what was learnt about keys.
    pub(crate) fn clear(&mut self) -> Scrap {
        if let Some(eviction) = &mut self.eviction {
            eviction.forget_entries();
        }
        let entries = std::mem::replace(&mut self.entries, Entries::new(self.bound));
        let timers = self.wheel.take().map(|wheel| wheel.into_slab());
        Scrap {
            timers: timers.unwrap_or_default(),
            ..entries.into_scrap()
        }
    }

    /// Checks every invariant of a policy with nothing left to evict, and lists its entries by slot.
    pub(crate) fn audit(&self) -> Result<Vec<Audited>, String> {
        self.entries.audit()?;
        if let Some(eviction) = &self.eviction {
            eviction.audit(&self.entries)?;
        }
        let wheel = self.wheel.as_deref();
        let timed = wheel.map_or(Ok(Vec::new()), Wheel::audit)?;
        if let Some(slot) = timed.iter().find(|&&slot| self.entries.get(slot).is_none()) {
            return Err(format!("{slot:?} is vacant, but has a timer"));
        }
        let audited = self.entries.iter().map(|(slot, node)| Audited {
            address: node.address(slot),
            weight: self.entries.weight(slot),
            deadline: wheel.map_or(Tick::NEVER, |wheel| wheel.deadline(slot)),
        });
        Ok(audited.collect())
    }
}
