//! The loads and write-throughs that are running for one stripe's keys.
//!
//! A flight stays listed until its load ends, even once a write has fenced it, because those
//! already waiting still get its outcome. Nothing is allocated for it until somebody waits.
//!
//! A flight may have no leader: its leader was dropped, or its key already has its share of the
//! limiter's permits. Its callers keep their loaders, and one of them will take the lead. It has
//! yet to read the origin, so writes do not fence it.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashTable;

use super::backoff::Backoffs;
use super::lines::Lines;
use super::load_id::LoadId;
use super::tags::Tags;
use super::waiter::{FlightLatch, SlowAt};
use crate::error::{Error, ErrorKind};
use crate::panics::discard;
use crate::policy::KeyHash;
use crate::time::Tick;
use crate::values::Purpose;

/// A burst of loads may leave a large table behind. One this small is worth keeping.
const KEPT_CAPACITY: usize = 32;

/// The duty to end one flight, and the right to store its result unless a write has fenced it.
#[must_use]
pub(crate) struct Ticket {
    pub(super) hash: KeyHash,
    pub(super) id: LoadId,
    /// When its first caller came, if it had to wait for a leader; or when its refresh fell due.
    pub(crate) since: Option<Tick>,
    /// When its leader may take a stale value.
    pub(super) slow_time: Tick,
}

impl Ticket {
    pub(super) fn of(hash: KeyHash, id: LoadId) -> Self {
        let (since, slow_time) = (None, Tick::NEVER);
        Self {
            hash,
            id,
            since,
            slow_time,
        }
    }

    pub(crate) fn slow_at(&self) -> Option<SlowAt> {
        (self.slow_time != Tick::NEVER).then_some(SlowAt {
            time: self.slow_time,
            hash: self.hash,
            flight: self.id,
        })
    }

    pub(crate) fn id(&self) -> LoadId {
        self.id
    }
}

/// Who runs a load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pilot {
    /// A task of the cache's.
    Task,
    /// The same, for many keys.
    Bulk,
    /// The caller's own future, which may be dropped.
    Caller,
    /// The caller's own thread.
    Thread,
    /// Nobody, until one of the key's earlier loads has ended.
    Held,
    /// Nobody, but the next caller may.
    Vacant,
}

/// Whether a flight's result may be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Open,
    /// The value that it renews was evicted for size, and is to come back only on demand.
    Evicted,
    /// A write came after it began. It stores nothing, and takes no more callers.
    Fenced,
}

pub(super) struct Flight<K, V> {
    pub(super) key: K,
    pub(super) tags: Tags,
    hash: KeyHash,
    pub(super) id: LoadId,
    /// The load that will end it: its own id, or that of a call for many keys.
    pub(super) load: LoadId,
    /// When its first caller came, if it was held.
    held_since: Option<Tick>,
    /// How many times it has needed a leader.
    pub(super) vacancies: u32,
    pub(super) pilot: Pilot,
    purpose: Purpose,
    standing: Standing,
    /// Its result is current as of then.
    pub(super) began: Tick,
    pub(super) timeout: Tick,
    pub(super) outcome: Option<Arc<FlightLatch<V>>>,
}

impl<K, V> Flight<K, V> {
    pub(super) fn is_fenced(&self) -> bool {
        self.standing == Standing::Fenced
    }

    fn fenced(mut self) -> ((u64, LoadId), Self) {
        self.standing = Standing::Fenced;
        ((self.hash.0, self.id), self)
    }

    pub(super) fn has_leader(&self) -> bool {
        !matches!(self.pilot, Pilot::Held | Pilot::Vacant)
    }

    pub(super) fn has_callers(&self) -> bool {
        (self.outcome.as_ref()).is_some_and(|latch| latch.has_callers())
    }

    pub(super) fn ticket(&self) -> Ticket {
        Ticket {
            hash: self.hash,
            id: self.id,
            since: self.held_since,
            slow_time: Tick::NEVER,
        }
    }

    /// Leaves the flight without a leader until `earlier` or another load of its key has ended.
    pub(super) fn hold(&mut self, earlier: LoadId, now: Tick) {
        (self.pilot, self.load, self.held_since) = (Pilot::Held, earlier, Some(now));
    }

    /// Its waiters must then be redirected to its load.
    pub(super) fn take_lead(&mut self, pilot: Pilot) -> Ticket {
        (self.pilot, self.load, self.timeout) = (pilot, self.id, Tick::NEVER);
        self.latch().note_leader();
        let ticket = self.ticket();
        self.held_since = None;
        ticket
    }

    pub(super) fn purpose(&self) -> Purpose {
        self.purpose
    }

    pub(super) fn may_store(&self) -> bool {
        match self.standing {
            Standing::Open => true,
            Standing::Evicted => self.purpose == Purpose::Demand,
            Standing::Fenced => false,
        }
    }

    pub(super) fn latch(&mut self) -> Arc<FlightLatch<V>> {
        (self
            .outcome
            .get_or_insert_with(|| FlightLatch::of(self.load)))
        .clone()
    }

    /// Ends a flight that has no result.
    pub(super) fn abandon(self, error: Error) {
        discard(self.key);
        if let Some(outcome) = self.outcome {
            outcome.set(Err(error));
        }
    }

    /// Adds a caller who wants the result.
    pub(super) fn join(&mut self) -> Arc<FlightLatch<V>> {
        self.purpose = Purpose::Demand;
        self.latch()
    }
}

pub(super) struct Flights<K, V> {
    /// At most one for each key.
    loads: HashTable<Flight<K, V>>,
    /// Apart, as one key can have any number of these, and they would slow the search for its next.
    fenced: BTreeMap<(u64, LoadId), Flight<K, V>>,
    pub(super) writes: Lines<K>,
    pub(super) backoffs: Backoffs<K>,
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self {
            loads: HashTable::new(),
            fenced: BTreeMap::new(),
            writes: Lines::default(),
            backoffs: Backoffs::default(),
        }
    }
}

impl<K, V> Flights<K, V> {
    #[inline]
    pub(super) fn start(
        &mut self,
        hash: KeyHash,
        key: K,
        tags: Tags,
        pilot: Pilot,
        purpose: Purpose,
        began: Tick,
    ) -> &mut Flight<K, V> {
        let id = LoadId::fresh();
        let flight = Flight {
            key,
            tags,
            hash,
            id,
            load: id,
            held_since: None,
            vacancies: 0,
            pilot,
            purpose,
            standing: Standing::Open,
            began,
            timeout: Tick::NEVER,
            outcome: None,
        };
        let rehash = |flight: &Flight<K, V>| flight.hash.0;
        self.loads.insert_unique(hash.0, flight, rehash).into_mut()
    }

    pub(super) fn of(&mut self, ticket: &Ticket) -> Option<&mut Flight<K, V>> {
        let open = (self.loads).find_mut(ticket.hash.0, |flight| flight.id == ticket.id);
        open.or_else(|| self.fenced.get_mut(&(ticket.hash.0, ticket.id)))
    }

    #[inline]
    pub(super) fn end(&mut self, ticket: &Ticket) -> Option<Flight<K, V>> {
        let open = self.take_open(ticket.hash, |flight| flight.id == ticket.id);
        open.or_else(|| self.fenced.remove(&(ticket.hash.0, ticket.id)))
    }

    #[inline]
    fn take_open(
        &mut self,
        hash: KeyHash,
        is: impl Fn(&Flight<K, V>) -> bool,
    ) -> Option<Flight<K, V>> {
        let (flight, _) = self.loads.find_entry(hash.0, is).ok()?.remove();
        if self.loads.is_empty() && self.loads.capacity() > KEPT_CAPACITY {
            self.loads = HashTable::new();
        }
        Some(flight)
    }

    pub(super) fn key_of(&self, hash: KeyHash, id: LoadId) -> Option<&K> {
        let open = self.loads.find(hash.0, |flight| flight.id == id);
        (open.or_else(|| self.fenced.get(&(hash.0, id)))).map(|flight| &flight.key)
    }

    /// The loads of a key's fenced flights, and of any other key with the very same hash.
    pub(super) fn fenced_loads(&self, hash: KeyHash) -> impl Iterator<Item = LoadId> {
        let of_key = (hash.0, LoadId::MIN)..=(hash.0, LoadId::MAX);
        let flights = self.fenced.range(of_key).map(|(_, flight)| flight);
        // A thread's load has no permit.
        let limited = flights.filter(|flight| flight.pilot != Pilot::Thread);
        limited.map(|flight| flight.load)
    }

    /// The flight that is held until a load with this hash ends.
    pub(super) fn held(&mut self, hash: KeyHash) -> Option<&mut Flight<K, V>> {
        (self.loads).find_mut(hash.0, |flight| {
            flight.pilot == Pilot::Held && flight.hash == hash
        })
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Flight<K, V>> {
        self.loads.iter_mut().chain(self.fenced.values_mut())
    }

    pub(super) fn fence_all(&mut self) {
        self.fence_loads(|_| true);
        self.writes.overlap(|_| true);
        self.backoffs.end_all();
    }

    pub(super) fn fence_tagged(&mut self, tag: &str) {
        self.fence_loads(|flight| flight.tags.contains(tag));
        self.writes.overlap(|tags| tags.contains(tag));
        self.backoffs.end_tagged(tag);
    }

    fn fence_loads(&mut self, covers: impl Fn(&Flight<K, V>) -> bool) {
        let covered = (self.loads).extract_if(|flight| flight.has_leader() && covers(flight));
        self.fenced.extend(covered.map(Flight::fenced));
    }

    #[inline]
    pub(super) fn fence_one(&mut self, hash: KeyHash, is: impl Fn(&Flight<K, V>) -> bool) {
        if !self.loads.is_empty() {
            let flight = self.take_open(hash, |flight| flight.has_leader() && is(flight));
            self.fenced.extend(flight.map(Flight::fenced));
        }
    }

    /// The one flight of a key that callers may still join.
    #[inline]
    pub(super) fn open(
        &mut self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> Option<&mut Flight<K, V>> {
        if self.loads.is_empty() {
            return None;
        }
        self.loads.find_mut(hash.0, |flight| is(&flight.key))
    }

    pub(super) fn is_loading(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> bool {
        self.loads.find(hash.0, |flight| is(&flight.key)).is_some()
    }

    #[inline]
    pub(super) fn fence(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        if let Some(line) = self.writes.of(hash, &is) {
            line.overlapped = true;
        }
        self.fence_load(hash, is);
    }

    #[inline]
    pub(super) fn fence_load(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        self.backoffs.end(hash, &is);
        self.fence_one(hash, |flight| is(&flight.key));
    }

    #[inline]
    pub(super) fn note_eviction(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        if let Some(flight) = self.open(hash, is) {
            flight.standing = Standing::Evicted;
        }
    }
}

impl<K, V> Drop for Flights<K, V> {
    /// The cache is going. Each load's task watches its own flight, and stops when it ends.
    fn drop(&mut self) {
        for flight in (self.loads.drain()).chain(std::mem::take(&mut self.fenced).into_values()) {
            flight.abandon(Error::new(ErrorKind::Cancelled));
        }
    }
}
