//! Lists the eviction order, so that it can be rebuilt: from a snapshot, or in other shards.
//!
//! The order is protected, window and probation, each from its most recent entry. Putting each
//! entry at the front of its queue then rebuilds the queues, and a smaller cache can stop when it
//! is full. Frequencies are not carried: the queues already say which entries proved themselves.

use super::entries::{Entries, Node, Place};
use super::input::Put;
use super::lists::Direction;
use crate::types::{Address, Slot, Tick, Weight};

/// The entries of one step: at most a tenth of a millisecond, if each is a cache miss.
const STEP: usize = 1_024;
/// Passes over the entries that a walk may cost, however often traffic makes it lose its place.
const MAX_PASSES: u64 = 4;

/// The queue that an entry is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    Protected,
    Window,
    /// Also stands for no queue at all.
    Probation,
}

impl Queue {
    const HOTTEST_FIRST: [Self; 3] = [Self::Protected, Self::Window, Self::Probation];

    pub(super) fn of(node: &Node) -> Self {
        match node.place() {
            Place::Protected => Self::Protected,
            Place::Window => Self::Window,
            _ => Self::Probation,
        }
    }

    pub(super) fn place(self) -> Place {
        match self {
            Self::Protected => Place::Protected,
            Self::Window => Place::Window,
            Self::Probation => Place::Probation,
        }
    }
}

/// All that a policy knows of the entry in one slot.
#[derive(Clone, Copy)]
pub(crate) struct Occupant {
    pub(crate) address: Address,
    pub(crate) queue: Queue,
    /// How often its key was seen lately, from 0 to 15.
    pub(crate) frequency: u8,
    pub(crate) weight: Weight,
    pub(crate) deadline: Tick,
}

impl Occupant {
    pub(crate) fn put(&self) -> Put {
        Put {
            address: self.address,
            weight: self.weight,
            deadline: self.deadline,
        }
    }
}

/// Lists the slots in order, a step at a time, while the policy goes on working between steps.
///
/// It costs about four bytes an entry. A slot that is in use throughout is listed exactly once.
#[derive(Default)]
pub(crate) struct SlotList {
    /// What the walk of each queue has met. A walk has ended once the next has begun.
    walked: [Vec<Slot>; 3],
    /// Entries that a use took out of the walk's way, and those in no queue.
    missed: [Vec<Slot>; 3],
    /// A bit for each slot.
    listed: Vec<u64>,
    /// How many walks have ended.
    walks: usize,
    /// Where the current walk has been in its last step, whether or not that listed anything.
    last_step: Vec<Slot>,
    walk_length: u64,
    /// After the walks, the slots below this have been searched for missed entries.
    searched: u32,
}

impl SlotList {
    /// Does a bounded part, and says whether more remains.
    pub(super) fn step(&mut self, entries: &Entries) -> bool {
        match Queue::HOTTEST_FIRST.get(self.walks) {
            Some(&queue) => self.walk(entries, queue),
            None => self.search(entries),
        }
        self.walks < Queue::HOTTEST_FIRST.len() || self.searched < entries.end()
    }

    pub(crate) fn into_slots(self) -> impl DoubleEndedIterator<Item = Slot> {
        let queues = self.missed.into_iter().zip(self.walked);
        queues.flat_map(|(missed, walked)| missed.into_iter().chain(walked))
    }

    fn walk(&mut self, entries: &Entries, queue: Queue) {
        let first = self.resume_point(entries, queue.place());
        let first = first.or_else(|| entries.walk(queue.place(), Direction::FromBack).next());
        let mut last_step = std::mem::take(&mut self.last_step);
        last_step.clear();
        last_step.extend(std::iter::successors(first, |&slot| entries.ahead_of(slot)).take(STEP));
        for &slot in &last_step {
            if self.is_new(slot) {
                self.walked[queue as usize].push(slot);
            }
        }
        self.walk_length += last_step.len() as u64;
        if last_step.len() < STEP || self.walk_length > MAX_PASSES * u64::from(entries.end()) {
            (self.walks, self.walk_length) = (self.walks + 1, 0);
        } else {
            self.last_step = last_step;
        }
    }

    /// The last entry of the last_step that has not moved, judging by its neighbour.
    fn resume_point(&self, entries: &Entries, queue: Place) -> Option<Slot> {
        self.last_step.windows(2).rev().find_map(|pair| {
            let &[behind, slot] = pair else { return None };
            let is_queued = entries.get(behind)?.place() == queue;
            (is_queued && entries.ahead_of(behind) == Some(slot)).then_some(slot)
        })
    }

    fn search(&mut self, entries: &Entries) {
        for slot in (self.searched..entries.end()).take(STEP).map(Slot) {
            if let Some(node) = entries.get(slot).filter(|_| self.is_new(slot)) {
                self.missed[Queue::of(node) as usize].push(slot);
            }
            self.searched = slot.0 + 1;
        }
    }

    /// Notes a slot as listed, and says whether it was not before.
    fn is_new(&mut self, slot: Slot) -> bool {
        let (word, bit) = ((slot.0 / u64::BITS) as usize, 1 << (slot.0 % u64::BITS));
        self.listed.resize(self.listed.len().max(word + 1), 0);
        let is_new = self.listed[word] & bit == 0;
        self.listed[word] |= bit;
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::tests::address;
    use crate::policy::{Bound, Policy, WindowShare};
    use crate::values::EvictionPolicy;

    const KEYS: u32 = 10_000;

    fn put(policy: &mut Policy, key: u32) {
        policy.put(Put {
            address: address(key),
            weight: Weight::ONE,
            deadline: Tick::NEVER,
        });
        assert_eq!(policy.evict(), None);
    }

    fn empty() -> Policy {
        Policy::new(
            Bound::Entries(KEYS.into()),
            Weight(KEYS.into()),
            EvictionPolicy::Adaptive,
            1,
        )
    }

    /// A full policy with a widened window, and entries in all three queues.
    fn used() -> Policy {
        let mut policy = empty();
        policy.set_window_share(WindowShare(0.25));
        (0..KEYS).for_each(|key| put(&mut policy, key));
        for key in (0..KEYS).step_by(3) {
            policy.apply_hits([Slot(key)].into_iter());
        }
        policy
    }

    fn queues(policy: &Policy) -> [Vec<Slot>; 3] {
        let walk = |queue: Queue| policy.entries.walk(queue.place(), Direction::FromBack);
        Queue::HOTTEST_FIRST.map(|queue| walk(queue).collect())
    }

    #[test]
    fn restoring_in_the_order_of_a_census_rebuilds_every_queue() {
        let (old, mut new, mut list) = (used(), empty(), SlotList::default());
        while old.list_some(&mut list) {}
        new.set_window_share(old.window_share().unwrap());
        for slot in list.into_slots() {
            let entry = old.occupant(slot).unwrap();
            new.restore(entry.put(), entry.queue);
        }
        assert!(queues(&old).iter().all(|queue| queue.len() > STEP));
        assert!(queues(&new) == queues(&old));
        new.audit().unwrap();
    }

    #[test]
    fn a_census_lists_each_entry_once_however_they_move_between_its_steps() {
        for hits_per_step in [10, 1_000, 30_000] {
            let (mut policy, mut list) = (used(), SlotList::default());
            let mut rng = fastrand::Rng::with_seed(hits_per_step);
            while policy.list_some(&mut list) {
                for _ in 0..hits_per_step {
                    policy.apply_hits([Slot(rng.u32(..KEYS))].into_iter());
                }
            }
            let mut slots = Vec::from_iter(list.into_slots());
            slots.sort_unstable();
            assert!(slots.into_iter().eq((0..KEYS).map(Slot)));
        }
    }
}
