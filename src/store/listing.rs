//! Lists entries in the policy's order, merged over the shards, while the cache goes on working.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::shards::{PinnedSlots, Shards};
use super::state::Store;
use crate::policy::{Occupant, Queue, SlotList};
use crate::types::{Address, Slot};

/// The most entries that are listed under one hold of a shard's lock: a few hundred microseconds.
const MOST_AT_ONCE: usize = 16_384;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    /// From the likeliest to be kept, and at most so many from each shard.
    Hottest(usize),
    Coldest(usize),
    /// Protected, window and probation, each from its most recent entry.
    #[cfg(feature = "snapshot")]
    Queues,
}

impl Order {
    /// The higher goes first.
    fn rank(self, entry: &Occupant) -> i16 {
        let heat =
            i16::from(entry.queue == Queue::Protected) << u8::BITS | i16::from(entry.frequency);
        match self {
            Self::Hottest(_) => heat,
            Self::Coldest(_) => -heat,
            #[cfg(feature = "snapshot")]
            Self::Queues => -(entry.queue as i16),
        }
    }
}

/// One shard's slots, and the entry in the one that is next.
struct ShardCursor {
    slots: Box<dyn Iterator<Item = Slot>>,
    position: u64,
    next: Option<Occupant>,
}

/// An entry that is there throughout is listed exactly once.
pub(crate) struct Listing<'a> {
    shards: &'a Shards,
    order: Order,
    cursors: Vec<ShardCursor>,
    heads: BinaryHeap<(i16, Reverse<u64>, Reverse<usize>)>,
    _pin: PinnedSlots<'a>,
}

impl Listing<'_> {
    fn advance(&mut self, shard: usize) -> Option<Occupant> {
        let cursor = &mut self.cursors[shard];
        let next = cursor
            .slots
            .find_map(|slot| self.shards.lock(shard)?.occupant(slot));
        cursor.position += 1;
        if let Some(next) = &next {
            (self.heads).push((
                self.order.rank(next),
                Reverse(cursor.position),
                Reverse(shard),
            ));
        }
        std::mem::replace(&mut cursor.next, next)
    }
}

impl Iterator for Listing<'_> {
    type Item = (Address, Queue);

    fn next(&mut self) -> Option<Self::Item> {
        let (.., Reverse(shard)) = self.heads.pop()?;
        self.advance(shard)
            .map(|entry| (entry.address, entry.queue))
    }
}

impl<K, V> Store<K, V> {
    pub(crate) fn list(&self, order: Order) -> Listing<'_> {
        let (shards, _pin) = (&self.shards, self.shards.pin());
        let cursor = |shard| ShardCursor {
            slots: slots_of(shards, shard, order).unwrap_or(Box::new(std::iter::empty())),
            position: 0,
            next: None,
        };
        let mut listing = Listing {
            shards,
            order,
            cursors: (0..shards.count()).map(cursor).collect(),
            heads: BinaryHeap::new(),
            _pin,
        };
        (0..listing.cursors.len()).for_each(|shard| _ = listing.advance(shard));
        listing
    }

    /// Puts off compacting and resharding until the result is dropped.
    #[cfg(feature = "_coherence")]
    pub(crate) fn pin(&self) -> impl Sized {
        self.shards.pin()
    }

    /// Some of the coldest entries, from as few shards as have their share of `count`.
    pub(crate) fn coldest(&self, count: usize, first_shard: usize) -> Vec<Address> {
        let shards = self.shards.count();
        let of_shard = |turn: usize| {
            let shard = self.shards.lock(first_shard.wrapping_add(turn) % shards)?;
            Some(Vec::from_iter(shard.coldest().take(count.div_ceil(shards))))
        };
        (0..shards)
            .filter_map(of_shard)
            .flatten()
            .take(count)
            .collect()
    }

    #[cfg(feature = "snapshot")]
    pub(crate) fn window_share(&self) -> Option<crate::policy::WindowShare> {
        Shards::window_share(&self.shards.lock_all())
    }

    #[cfg(feature = "snapshot")]
    pub(crate) fn set_window_share(&self, share: crate::policy::WindowShare) {
        (self.shards.lock_all().iter_mut()).for_each(|shard| shard.set_window_share(share));
    }
}

fn slots_of(shards: &Shards, index: usize, order: Order) -> Option<Box<dyn Iterator<Item = Slot>>> {
    let shard = shards.lock(index)?;
    let is_brief = |count: usize| count.min(shard.len() as usize) <= MOST_AT_ONCE;
    let slots = |listed: &mut dyn Iterator<Item = Address>, count| {
        Box::new(Vec::from_iter(listed.take(count).map(|entry| entry.slot)).into_iter())
    };
    match order {
        Order::Hottest(count) if is_brief(count) => {
            return Some(slots(&mut shard.hottest(), count));
        }
        Order::Coldest(count) if is_brief(count) => {
            return Some(slots(&mut shard.coldest(), count));
        }
        _ => {}
    }
    let (numbering, mut list) = (shard.numbering(), SlotList::default());
    drop(shard);
    while shards.lock(index)?.list_some(&mut list) {}
    let slots = list.into_slots().map(move |slot| numbering.global(slot));
    Some(match order {
        Order::Coldest(_) => Box::new(slots.rev()),
        _ => Box::new(slots),
    })
}
