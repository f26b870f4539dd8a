//! Lists the queued entries by how likely each is to be kept.
//!
//! Protected entries are the safest. The window and probation compete for room by frequency, so
//! they are merged by it, as in Caffeine. Nothing is sorted or copied, so the first few are cheap.

use super::entries::{Entries, Place};
use super::lists::Direction;
use super::popularity::Popularity;
use crate::types::{Address, Slot};

pub(super) fn coldest(
    entries: &Entries,
    popularity: Option<&Popularity>,
) -> impl Iterator<Item = Address> {
    let queue = |place| addresses(entries, place, Direction::FromFront);
    let frequency = move |address: &Address| popularity.map(|known| known.frequency(address.hash));
    // A candidate loses a tie. Before there is a sketch, probation's entries are simply the older.
    let contested = merge(
        queue(Place::Window),
        queue(Place::Probation),
        move |candidate, victim| popularity.is_some() && frequency(candidate) <= frequency(victim),
    );
    queue(Place::Oversize)
        .chain(contested)
        .chain(queue(Place::Protected))
}

pub(super) fn hottest(
    entries: &Entries,
    popularity: Option<&Popularity>,
) -> impl Iterator<Item = Address> {
    let queue = |place| addresses(entries, place, Direction::FromBack);
    let frequency = move |address: &Address| popularity.map(|known| known.frequency(address.hash));
    // Before there is a sketch, the window's entries are simply the newer.
    let contested = merge(
        queue(Place::Window),
        queue(Place::Probation),
        move |candidate, victim| popularity.is_none() || frequency(candidate) > frequency(victim),
    );
    queue(Place::Protected)
        .chain(contested)
        .chain(queue(Place::Oversize))
}

fn addresses(
    entries: &Entries,
    queue: Place,
    direction: Direction,
) -> impl Iterator<Item = Address> {
    let address = |slot: Slot| entries.node(slot).address(slot);
    entries.walk(queue, direction).map(address)
}

/// Interleaves two sequences, taking from `one` whenever its next item `precedes` the other's.
fn merge<T>(
    one: impl Iterator<Item = T>,
    other: impl Iterator<Item = T>,
    precedes: impl Fn(&T, &T) -> bool,
) -> impl Iterator<Item = T> {
    let (mut one, mut other) = (one.peekable(), other.peekable());
    std::iter::from_fn(move || {
        let is_next = |item: &T| other.peek().is_none_or(|rival| precedes(item, rival));
        one.next_if(is_next).or_else(|| other.next())
    })
}
