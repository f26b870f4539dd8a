//! The flights of one stripe's keys.

use std::collections::BTreeMap;

use hashbrown::HashTable;

use super::flight::{Flight, Leader};
use crate::store::table::tree_bytes;
use crate::types::{FlightId, KeyHash, LoadId, RunOn};

/// A burst of loads may leave a large table behind. One this small is worth keeping.
const KEPT_CAPACITY: usize = 32;

pub(crate) struct Flights<K, V> {
    /// Those that callers may join: at most one for each key.
    open: HashTable<Flight<K, V>>,
    /// Apart, as one key can have any number of these, and they would slow the search for its next.
    fenced: BTreeMap<FlightId, Flight<K, V>>,
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self {
            open: HashTable::new(),
            fenced: BTreeMap::new(),
        }
    }
}

impl<K, V> Flights<K, V> {
    pub(crate) fn bytes(&self) -> usize {
        self.open.allocation_size() + tree_bytes::<FlightId, Flight<K, V>>(self.fenced.len())
    }

    pub(crate) fn get(&self, id: FlightId) -> Option<&Flight<K, V>> {
        let open = self.open.find(id.hash.0, |flight| flight.id() == id);
        open.or_else(|| self.fenced.get(&id))
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: FlightId) -> Option<&mut Flight<K, V>> {
        let open = self.open.find_mut(id.hash.0, |flight| flight.id() == id);
        open.or_else(|| self.fenced.get_mut(&id))
    }

    /// The one flight of a key that callers may join.
    #[inline]
    pub(crate) fn open(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<&Flight<K, V>> {
        if self.open.is_empty() {
            return None;
        }
        self.open.find(hash.0, |flight| is(flight.key()))
    }

    /// The flight that is held until a load with this hash ends.
    pub(crate) fn held(&self, hash: KeyHash) -> Option<FlightId> {
        let is =
            |flight: &Flight<K, V>| flight.leader() == Leader::Held && flight.id().hash == hash;
        self.open.find(hash.0, is).map(Flight::id)
    }

    /// The loads of the fenced flights with this hash, but for those on threads, which have no permit.
    pub(crate) fn fenced_loads(&self, hash: KeyHash) -> impl Iterator<Item = LoadId> {
        let [first, last] = [LoadId::MIN, LoadId::MAX].map(|id| FlightId { hash, id });
        let flights = self.fenced.range(first..=last).map(|(_, flight)| flight);
        (flights.filter(|flight| flight.leader() != Leader::Running(RunOn::Thread)))
            .map(Flight::load)
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Flight<K, V>> {
        self.open.iter_mut().chain(self.fenced.values_mut())
    }

    pub(crate) fn into_iter(self) -> impl Iterator<Item = Flight<K, V>> {
        self.open.into_iter().chain(self.fenced.into_values())
    }

    #[inline]
    pub(crate) fn start(&mut self, flight: Flight<K, V>) -> &mut Flight<K, V> {
        let rehash = |flight: &Flight<K, V>| flight.id().hash.0;
        self.open
            .insert_unique(rehash(&flight), flight, rehash)
            .into_mut()
    }

    /// Lists a flight that stores nothing, and that nobody can join.
    pub(crate) fn start_fenced(&mut self, mut flight: Flight<K, V>) {
        flight.fence();
        self.fenced.insert(flight.id(), flight);
    }

    #[inline]
    pub(crate) fn end(&mut self, id: FlightId) -> Option<Flight<K, V>> {
        let open = self.take_open(id.hash, |flight| flight.id() == id);
        open.or_else(|| self.fenced.remove(&id))
    }

    /// Fences the open flight that `is` picks, if it has a leader.
    #[inline]
    pub(crate) fn fence(&mut self, hash: KeyHash, is: impl Fn(&Flight<K, V>) -> bool) {
        if !self.open.is_empty()
            && let Some(flight) = self.take_open(hash, |flight| flight.has_leader() && is(flight))
        {
            self.start_fenced(flight);
        }
    }

    pub(crate) fn fence_where(&mut self, covers: impl Fn(&Flight<K, V>) -> bool) {
        for mut flight in (self.open).extract_if(|flight| flight.has_leader() && covers(flight)) {
            flight.fence();
            self.fenced.insert(flight.id(), flight);
        }
    }

    /// It goes by the hash alone, so that no eviction runs users' code.
    #[inline]
    pub(crate) fn note_eviction(&mut self, hash: KeyHash) {
        if !self.open.is_empty() {
            let flights = self.open.iter_hash_mut(hash.0);
            (flights.filter(|flight| flight.id().hash == hash)).for_each(Flight::note_eviction);
        }
    }

    #[inline]
    fn take_open(
        &mut self,
        hash: KeyHash,
        is: impl Fn(&Flight<K, V>) -> bool,
    ) -> Option<Flight<K, V>> {
        let (flight, _) = self.open.find_entry(hash.0, is).ok()?.remove();
        if self.open.is_empty() && self.open.capacity() > KEPT_CAPACITY {
            self.open = HashTable::new();
        }
        Some(flight)
    }
}
