//! Doubly linked lists threaded through one slab, for the eviction queues and the timer wheel.
//!
//! Each list is a ring through a sentinel, whose link is one of the numbers that no slot uses. So
//! an item can leave its list without knowing which one that is.

use super::slab::Slab;
use crate::prefetch::prefetch;
use crate::types::Slot;

/// The link of list 0's sentinel; the other lists follow.
const FIRST_SENTINEL: u32 = u32::MAX - 1023;

#[derive(Clone, Copy, Default)]
struct Links {
    prev: u32,
    next: u32,
}

/// Which end of a list a walk starts from.
#[derive(Clone, Copy)]
pub(super) enum Direction {
    FromFront,
    FromBack,
}

/// A value and its neighbours, which mean nothing while it is in no list.
#[derive(Clone, Default)]
pub(super) struct Item<T> {
    links: Links,
    value: T,
}

/// A value for each slot, and `N` lists. The caller knows whether a slot is in one.
pub(super) struct Lists<T, const N: usize> {
    items: Slab<Item<T>>,
    sentinels: [Links; N],
}

impl<T: Clone + Default, const N: usize> Lists<T, N> {
    pub(super) fn new() -> Self {
        const { assert!(N <= (u32::MAX - FIRST_SENTINEL) as usize) };
        Self {
            items: Slab::default(),
            sentinels: std::array::from_fn(empty_ring),
        }
    }

    #[inline]
    pub(super) fn get(&self, slot: Slot) -> Option<&T> {
        self.items.get(slot.0).map(|item| &item.value)
    }

    /// Starts fetching the neighbours of a slot, which moving it will write to.
    #[inline]
    pub(super) fn prefetch_neighbours(&self, slot: Slot) {
        let links = self
            .items
            .get(slot.0)
            .map(|item| [item.links.prev, item.links.next]);
        for link in links.unwrap_or_default() {
            self.items.get(link).inspect(|item| prefetch(&item.links));
        }
    }

    /// The value of a slot known to exist.
    #[inline]
    pub(super) fn at(&self, slot: Slot) -> &T {
        &self.items[slot.0].value
    }

    #[inline]
    pub(super) fn at_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.items[slot.0].value
    }

    /// The slot's value, made from `T::default()` if need be.
    #[inline]
    pub(super) fn make(&mut self, slot: Slot) -> &mut T {
        &mut self.items.make(slot.0).value
    }

    #[inline]
    pub(super) fn front(&self, list: usize) -> Option<Slot> {
        let link = self.sentinels[list].next;
        (link < FIRST_SENTINEL).then_some(Slot(link))
    }

    /// Puts a slot at the back of a list, and returns its value.
    #[inline(always)]
    pub(super) fn push_back(&mut self, list: usize, slot: Slot) -> &mut T {
        let prev = std::mem::replace(&mut self.sentinels[list].prev, slot.0);
        self.links_mut(prev).next = slot.0;
        let item = self.items.make(slot.0);
        item.links = Links {
            prev,
            next: sentinel(list),
        };
        &mut item.value
    }

    pub(super) fn push_front(&mut self, list: usize, slot: Slot) {
        self.join(slot.0, self.sentinels[list].next);
        self.join(sentinel(list), slot.0);
    }

    /// The neighbour on the front's side, of a slot that is in a list.
    pub(super) fn ahead_of(&self, slot: Slot) -> Option<Slot> {
        let link = self.items[slot.0].links.prev;
        (link < FIRST_SENTINEL).then_some(Slot(link))
    }

    /// Takes the slot out of its list, and names the list if that left it empty.
    #[inline(always)]
    pub(super) fn unlink(&mut self, slot: Slot) -> Option<usize> {
        let Links { prev, next } = self.items[slot.0].links;
        self.join(prev, next);
        list_of(prev).filter(|_| prev == next)
    }

    /// Gives the place of `old` in its list to `new`, which exists and is in none.
    pub(super) fn substitute(&mut self, old: Slot, new: Slot) {
        let Links { prev, next } = self.items[old.0].links;
        self.join(prev, new.0);
        self.join(new.0, next);
    }

    /// Moves all of one list to the back of another, in constant time.
    pub(super) fn append(&mut self, from: usize, to: usize) {
        let ends = std::mem::replace(&mut self.sentinels[from], empty_ring(from));
        if ends.next != sentinel(from) {
            self.join(self.sentinels[to].prev, ends.next);
            self.join(ends.prev, sentinel(to));
        }
    }

    #[inline]
    fn join(&mut self, prev: u32, next: u32) {
        self.links_mut(prev).next = next;
        self.links_mut(next).prev = prev;
    }

    #[inline]
    fn links_mut(&mut self, link: u32) -> &mut Links {
        match list_of(link) {
            Some(list) => &mut self.sentinels[list],
            None => &mut self.items[link].links,
        }
    }

    pub(super) fn walk(&self, list: usize, direction: Direction) -> impl Iterator<Item = Slot> {
        let follow = move |links: Links| {
            let link = match direction {
                Direction::FromFront => links.next,
                Direction::FromBack => links.prev,
            };
            (link < FIRST_SENTINEL).then_some(Slot(link))
        };
        let first = follow(self.sentinels[list]);
        std::iter::successors(first, move |slot| follow(self.items[slot.0].links))
    }

    /// Every slot that exists, in a list or not.
    pub(super) fn iter(&self) -> impl Iterator<Item = (Slot, &T)> {
        let items = self.items.iter();
        items.map(|(index, item)| (Slot(index), &item.value))
    }

    /// A list from front to back, with every link checked.
    pub(super) fn audit(&self, list: usize) -> Result<Vec<Slot>, String> {
        let mut slots = Vec::new();
        let (mut prev, mut link) = (sentinel(list), self.sentinels[list].next);
        // A stray cycle enters some item from a second side, so this ends.
        while link != sentinel(list) {
            match self.items.get(link) {
                Some(item) if item.links.prev == prev => (prev, link) = (link, item.links.next),
                _ => return Err(format!("list {list}: {link} does not link back to {prev}")),
            }
            slots.push(Slot(prev));
        }
        if self.sentinels[list].prev != prev {
            return Err(format!("list {list}: its back is not {prev}"));
        }
        Ok(slots)
    }

    pub(super) fn allocated(&self) -> usize {
        self.items.allocated()
    }

    /// Frees the slots from `end` on, none of which may be in a list.
    pub(super) fn truncate(&mut self, end: u32) {
        self.items.truncate(end);
    }

    pub(super) fn bytes(&self) -> usize {
        self.items.bytes()
    }

    /// Frees a bounded part of lists that are out of use, and says whether any is left.
    pub(super) fn release_some(&mut self) -> bool {
        self.items.release_some()
    }
}

#[inline]
fn sentinel(list: usize) -> u32 {
    FIRST_SENTINEL + list as u32
}

#[inline]
fn list_of(link: u32) -> Option<usize> {
    link.checked_sub(FIRST_SENTINEL).map(|list| list as usize)
}

fn empty_ring(list: usize) -> Links {
    let (prev, next) = (sentinel(list), sentinel(list));
    Links { prev, next }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Slots 0 and 2 in list 0, and slots 1 and 3 in list 1.
    fn two_lists() -> Lists<(), 2> {
        let mut lists = Lists::new();
        for slot in 0..4 {
            lists.make(Slot(slot));
            lists.push_back(slot as usize % 2, Slot(slot));
        }
        lists
    }

    #[test]
    fn the_last_item_to_leave_names_its_list() {
        let mut lists = two_lists();
        assert_eq!(lists.unlink(Slot(1)), None);
        assert_eq!(lists.unlink(Slot(3)), Some(1));
    }

    #[test]
    fn appending_keeps_the_order_and_empties_the_source() {
        let mut lists = two_lists();
        lists.append(0, 1);
        assert_eq!(lists.audit(1), Ok([1, 3, 0, 2].map(Slot).to_vec()));
        assert_eq!(lists.front(0), None);
    }

    #[test]
    fn the_audit_finds_an_item_in_two_lists() {
        let mut lists = two_lists();
        lists.push_back(1, Slot(0));
        assert!(lists.audit(0).is_err());
    }
}
