//! A policy with no table behind it, for a simulation: it hands out its own slots.

use super::input::{Bound, Put, Tightness};
use super::state::Policy;
use super::wheel::{Precision, Timer};
use crate::types::{Address, KeyHash, Slot, Tick, Weight};
use crate::values::EvictionPolicy;

/// The steps of the timer wheel in one search for an expired entry.
const TIMER_STEPS: usize = 16;
/// It is compacted once it has this many vacant slots, beyond a quarter of its entries.
const SPARE_SLOTS: usize = 32;

/// How long an entry may stay.
#[derive(Clone, Copy)]
pub(crate) struct Stay {
    /// However it is used.
    pub(crate) latest: Tick,
    /// Unless it is used again.
    pub(crate) idle_until: Tick,
}

pub(crate) struct Miniature {
    policy: Policy,
    vacant: Vec<Slot>,
    /// Each slot's [`Stay::latest`], as far as any has one.
    latest: Vec<Tick>,
}

impl Miniature {
    pub(crate) fn new(bound: Bound, kind: EvictionPolicy, seed: u64) -> Self {
        Self {
            policy: Policy::new(bound, Weight(bound.capacity()), kind, seed),
            vacant: Vec::new(),
            latest: Vec::new(),
        }
    }

    pub(crate) fn resize(&mut self, capacity: u64) {
        self.policy.follow(capacity, Weight(capacity));
    }

    /// `None` while it is empty.
    pub(crate) fn mean_weight(&self) -> Option<f64> {
        let (held, count) = (self.policy.held(), self.policy.queued());
        (count > 0).then(|| held as f64 / f64::from(count))
    }

    /// The weight that it holds, unless it is full, or within an entry or so of that.
    pub(crate) fn held_with_room(&self) -> Option<f64> {
        let (held, spare) = (self.policy.held() as f64, self.policy.spare() as f64);
        (spare > held / 16.0 + self.mean_weight()?).then_some(held)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.policy.bytes()
            + self.vacant.capacity() * size_of::<Slot>()
            + self.latest.capacity() * size_of::<Tick>()
    }

    /// Stores a key in its slot, or in a new one. [`Self::next_to_leave`] must follow.
    pub(crate) fn put(
        &mut self,
        slot: Option<Slot>,
        hash: KeyHash,
        weight: Weight,
        stay: Stay,
    ) -> Slot {
        let slot = slot
            .or_else(|| self.vacant.pop())
            .unwrap_or(Slot(self.policy.len()));
        self.set_latest(slot, stay.latest);
        let (address, deadline) = (Address { slot, hash }, stay.latest.min(stay.idle_until));
        self.policy.put(Put {
            address,
            weight,
            deadline,
        });
        slot
    }

    pub(crate) fn is_live(&self, slot: Slot, now: Tick) -> bool {
        now < self.policy.deadline(slot)
    }

    /// A hit, which may lengthen the entry's stay.
    pub(crate) fn hit(&mut self, slot: Slot, stay: Stay) {
        if self.policy.wants_hit(slot) {
            self.policy.apply_hits(std::iter::once(slot));
        }
        self.policy.count_hits(1);
        let latest = self.latest(slot).max(stay.latest);
        self.set_latest(slot, latest);
        if latest.min(stay.idle_until) != self.policy.deadline(slot) {
            self.policy.set_timer(slot, latest.min(stay.idle_until));
        }
    }

    pub(crate) fn remove(&mut self, slot: Slot) {
        self.policy.remove(slot);
        self.vacant.push(slot);
    }

    /// Removes an entry that has expired, or else one that does not fit.
    pub(crate) fn next_to_leave(&mut self, now: Tick) -> Option<KeyHash> {
        for _ in 0..TIMER_STEPS {
            match self.policy.next_timer(now, Precision::Exact) {
                Timer::Due(due) => {
                    self.remove(due.slot);
                    return Some(due.hash);
                }
                Timer::Working => {}
                Timer::Idle => break,
            }
        }
        let evicted = self.policy.is_over_share().then(|| self.policy.evict())??;
        self.vacant.push(evicted.slot);
        Some(evicted.hash)
    }

    /// Gives back the memory of vacant slots if they are many, and tells `moved` of each new address.
    pub(crate) fn compact(&mut self, mut moved: impl FnMut(Address)) {
        let len = self.policy.len();
        if self.vacant.len() < len as usize / 4 + SPARE_SLOTS {
            return;
        }
        let mut low = std::mem::take(&mut self.vacant)
            .into_iter()
            .filter(|slot| slot.0 < len);
        for from in (len..self.policy.entries.end()).map(Slot) {
            if let Some(hash) = self.policy.entries.get(from).map(|node| node.hash)
                && let Some(slot) = low.next()
            {
                self.policy.relocate(from, slot);
                self.set_latest(slot, self.latest(from));
                moved(Address { slot, hash });
            }
        }
        self.latest.truncate(len as usize);
        self.latest.shrink_to_fit();
        self.policy.shrink(Tightness::Exact);
    }

    fn latest(&self, slot: Slot) -> Tick {
        self.latest
            .get(slot.0 as usize)
            .copied()
            .unwrap_or(Tick::NEVER)
    }

    fn set_latest(&mut self, slot: Slot, latest: Tick) {
        if latest != self.latest(slot) {
            let len = self.latest.len().max(slot.0 as usize + 1);
            self.latest.resize(len, Tick::NEVER);
            self.latest[slot.0 as usize] = latest;
        }
    }
}
