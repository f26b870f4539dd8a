//! What the policy knows of each entry, and the LRU queues that hold them.
//!
//! A node and its links take 24 bytes. Weights lie in a slab of their own, which a cache with no
//! weigher never allocates.

use super::epoch::ShortEpoch;
use super::input::{Bound, Tightness};
use super::lists::{Direction, Item, Lists};
use super::slab::Slab;
use crate::types::{Address, KeyHash, Slot, Weight};

/// Where an entry is. The first four are queues, least recently used at the front.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Place {
    Window,
    Probation,
    Protected,
    /// Heavier than the whole cache, and next to leave.
    Oversize,
    /// Never evicted for size: it weighs nothing, or the cache has no bound.
    Exempt,
    #[default]
    Vacant,
}

const QUEUES: [Place; 4] = [
    Place::Window,
    Place::Probation,
    Place::Protected,
    Place::Oversize,
];

/// The flag of an entry whose key was found in the history.
const RETURNED: u8 = 1;
/// The flag of an entry that has been used since its insertion.
const HIT: u8 = 2;

#[derive(Clone, Copy, Default)]
pub(super) struct Node {
    pub(super) hash: KeyHash,
    /// The epoch of its insertion or last recorded hit.
    pub(super) used: ShortEpoch,
    /// The epoch in its history record, if it has returned. An `Option` would not fit.
    pub(super) used_before: ShortEpoch,
    flags: u8,
    place: Place,
}

const _: () = assert!(size_of::<Item<Node>>() == 24);

impl Node {
    pub(super) fn new(hash: KeyHash) -> Self {
        Self {
            hash,
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn has_returned(&self) -> bool {
        self.flags & RETURNED != 0
    }

    #[inline]
    pub(super) fn mark_returned(&mut self, used_before: ShortEpoch) {
        self.flags |= RETURNED;
        self.used_before = used_before;
    }

    #[inline]
    pub(super) fn was_hit(&self) -> bool {
        self.flags & HIT != 0
    }

    /// Notes a use in the epoch `now`, and returns the epoch of the one before.
    #[inline]
    pub(super) fn mark_hit(&mut self, now: ShortEpoch) -> ShortEpoch {
        self.flags |= HIT;
        std::mem::replace(&mut self.used, now)
    }

    #[inline]
    pub(super) fn place(&self) -> Place {
        self.place
    }

    #[inline]
    pub(super) fn address(&self, slot: Slot) -> Address {
        Address {
            slot,
            hash: self.hash,
        }
    }
}

pub(super) struct Entries {
    nodes: Lists<Node, { QUEUES.len() }>,
    weights: Option<Slab<Weight>>,
    /// The weight in each queue. 2³² weights of 64 bits cannot overflow it.
    totals: [u128; QUEUES.len()],
    queued: u32,
    len: u32,
    /// No slot from this on is in use.
    end: u32,
    /// No entry weighs more.
    pub(super) heaviest: Weight,
}

impl Entries {
    pub(super) fn new(bound: Bound) -> Self {
        Self {
            nodes: Lists::new(),
            weights: matches!(bound, Bound::Weight(_)).then(Slab::default),
            totals: [0; QUEUES.len()],
            queued: 0,
            len: 0,
            end: 0,
            heaviest: Weight::ONE,
        }
    }

    /// The slot's entry, unless it is vacant.
    #[inline]
    pub(super) fn get(&self, slot: Slot) -> Option<&Node> {
        let node = self.nodes.get(slot);
        node.filter(|node| node.place != Place::Vacant)
    }

    #[inline]
    pub(super) fn prefetch_neighbours(&self, slot: Slot) {
        self.nodes.prefetch_neighbours(slot);
    }

    /// The node of a slot known to be in use.
    #[inline]
    pub(super) fn node(&self, slot: Slot) -> &Node {
        self.nodes.at(slot)
    }

    #[inline]
    pub(super) fn node_mut(&mut self, slot: Slot) -> &mut Node {
        self.nodes.at_mut(slot)
    }

    #[inline]
    pub(super) fn weight(&self, slot: Slot) -> Weight {
        let weights = self.weights.as_ref();
        weights.map_or(Weight::ONE, |weights| weights[slot.0])
    }

    #[inline]
    pub(super) fn front(&self, queue: Place) -> Option<Slot> {
        self.nodes.front(queue as usize)
    }

    pub(super) fn walk(&self, queue: Place, direction: Direction) -> impl Iterator<Item = Slot> {
        self.nodes.walk(queue as usize, direction)
    }

    #[inline]
    pub(super) fn total(&self, queue: Place) -> u128 {
        self.totals[queue as usize]
    }

    #[inline]
    pub(super) fn main_total(&self) -> u128 {
        self.total(Place::Probation) + self.total(Place::Protected)
    }

    /// The weight of the window and main together.
    #[inline]
    pub(super) fn held(&self) -> u128 {
        self.total(Place::Window) + self.main_total()
    }

    /// How many entries are in the queues.
    pub(super) fn queued(&self) -> u32 {
        self.queued
    }

    #[inline]
    pub(super) fn len(&self) -> u32 {
        self.len
    }

    /// No slot from this on is in use.
    pub(super) fn end(&self) -> u32 {
        self.end
    }

    /// Fills a vacant slot.
    #[inline(always)]
    pub(super) fn insert(&mut self, slot: Slot, node: Node, weight: Weight, place: Place) {
        if let Some(weights) = &mut self.weights {
            *weights.make(slot.0) = weight;
            self.heaviest = self.heaviest.max(weight);
        }
        (self.len, self.end) = (self.len + 1, self.end.max(slot.0.saturating_add(1)));
        *self.link(slot, place) = Node { place, ..node };
    }

    /// Moves an entry to the back of a queue, or out of them all.
    #[inline]
    pub(super) fn move_to(&mut self, slot: Slot, place: Place) {
        let from = self.node(slot).place;
        if from == place && QUEUES.contains(&place) {
            self.nodes.unlink(slot);
            self.nodes.push_back(place as usize, slot);
        } else {
            self.unlink(slot, from);
            self.link(slot, place).place = place;
        }
    }

    /// Makes a queued entry the least recently used of its queue.
    pub(super) fn move_to_front(&mut self, slot: Slot) {
        let place = self.node(slot).place;
        if QUEUES.contains(&place) {
            self.nodes.unlink(slot);
            self.nodes.push_front(place as usize, slot);
        }
    }

    /// The next less recently used entry, after one that is queued.
    pub(super) fn ahead_of(&self, slot: Slot) -> Option<Slot> {
        self.nodes.ahead_of(slot)
    }

    #[inline(always)]
    fn unlink(&mut self, slot: Slot, from: Place) {
        if let (weight, Some(total)) = (self.weight(slot), self.totals.get_mut(from as usize)) {
            *total -= u128::from(weight.0);
            self.queued -= 1;
            self.nodes.unlink(slot);
        }
    }

    #[inline(always)]
    fn link(&mut self, slot: Slot, place: Place) -> &mut Node {
        let (weight, Some(total)) = (self.weight(slot), self.totals.get_mut(place as usize)) else {
            return self.nodes.make(slot);
        };
        *total += u128::from(weight.0);
        self.queued += 1;
        self.nodes.push_back(place as usize, slot)
    }

    /// Vacates a slot in use, and returns what it held.
    #[inline(always)]
    pub(super) fn remove(&mut self, slot: Slot) -> Node {
        let held = self.node_mut(slot);
        let node = *held;
        held.place = Place::Vacant;
        self.unlink(slot, node.place);
        self.len -= 1;
        node
    }

    /// Moves an entry to a vacant slot, and keeps its place in its queue.
    pub(super) fn relocate(&mut self, from: Slot, to: Slot) {
        let node = *self.node(from);
        self.node_mut(from).place = Place::Vacant;
        *self.nodes.make(to) = node;
        if let Some(weights) = &mut self.weights {
            *weights.make(to.0) = weights[from.0];
        }
        if QUEUES.contains(&node.place) {
            self.nodes.substitute(from, to);
        }
        self.end = self.end.max(to.0.saturating_add(1));
    }

    pub(super) fn bytes(&self) -> usize {
        self.nodes.bytes() + self.weights.as_ref().map_or(0, Slab::bytes)
    }

    /// Frees the slots past the last in use, if that is worth it. Says whether it did.
    pub(super) fn shrink(&mut self, tightness: Tightness) -> bool {
        let last = (0..self.end)
            .rev()
            .find(|&slot| self.get(Slot(slot)).is_some());
        self.end = last.map_or(0, |slot| slot + 1);
        let is_worth_it =
            tightness == Tightness::Exact || self.nodes.allocated() / 2 >= self.end as usize;
        if is_worth_it {
            self.nodes.truncate(self.end);
            self.weights
                .iter_mut()
                .for_each(|weights| weights.truncate(self.end));
        }
        is_worth_it
    }

    /// Frees a bounded part of entries that are out of use, and says whether any is left.
    pub(super) fn release_some(&mut self) -> bool {
        self.nodes.release_some() | self.weights.as_mut().is_some_and(Slab::release_some)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Slot, &Node)> {
        let nodes = self.nodes.iter();
        nodes.filter(|(_, node)| node.place != Place::Vacant)
    }

    /// Checks that each queue holds just the entries that say so, and that the sums are right.
    pub(super) fn audit(&self) -> Result<(), String> {
        let mut queued = 0;
        for queue in QUEUES {
            let mut linked = self.nodes.audit(queue as usize)?;
            linked.sort_unstable();
            let placed = self.iter().filter(|(_, node)| node.place == queue);
            if !placed.map(|(slot, _)| slot).eq(linked.iter().copied()) {
                return Err(format!("{queue:?} does not link the entries placed in it"));
            }
            let weights = linked.iter().map(|&slot| u128::from(self.weight(slot).0));
            let (sum, total) = (weights.sum::<u128>(), self.total(queue));
            if sum != total {
                return Err(format!("{queue:?} weighs {sum}, but counts {total}"));
            }
            queued += linked.len();
        }
        if queued != self.queued as usize {
            return Err(format!("{queued} are queued, but {} counted", self.queued));
        }
        if self.iter().count() != self.len as usize {
            return Err(format!("{} entries are counted wrongly", self.len));
        }
        Ok(())
    }
}
