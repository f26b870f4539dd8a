//! The loads and write-throughs that are running for one stripe's keys.
//!
//! A flight stays listed until its load ends, even once a write has fenced it, because those
//! already waiting still get its outcome. Nothing is allocated for it until somebody waits.

use std::sync::Arc;

use hashbrown::HashTable;

use super::backoff::Backoffs;
use super::cycle::LoadId;
use super::limiter::Limiter;
use super::lines::Lines;
use super::tags::Tags;
use super::waiter::{Outcome, Waiter};
use crate::error::{Error, ErrorKind};
use crate::latch::Latch;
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
}

impl Ticket {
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
    id: LoadId,
    pub(super) pilot: Pilot,
    purpose: Purpose,
    standing: Standing,
    /// Its result is current as of then.
    pub(super) began: Tick,
    pub(super) timeout: Tick,
    pub(super) outcome: Option<Arc<Latch<Outcome<V>>>>,
}

impl<K, V> Flight<K, V> {
    pub(super) fn is_fenced(&self) -> bool {
        self.standing == Standing::Fenced
    }

    pub(super) fn fence(&mut self) {
        self.standing = Standing::Fenced;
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

    pub(super) fn latch(&mut self) -> Arc<Latch<Outcome<V>>> {
        self.outcome.get_or_insert_default().clone()
    }

    /// Ends a flight that has no result.
    pub(super) fn abandon(self, error: Error) {
        discard(self.key);
        if let Some(outcome) = self.outcome {
            outcome.set(Err(error));
        }
    }

    /// Adds a caller who wants the result.
    pub(super) fn join(&mut self, limiter: Option<Arc<Limiter>>) -> Waiter<V> {
        self.purpose = Purpose::Demand;
        Waiter::new(self.id, self.latch(), None).hurrying(limiter)
    }
}

pub(super) struct Flights<K, V> {
    loads: HashTable<Flight<K, V>>,
    pub(super) writes: Lines<K>,
    pub(super) backoffs: Backoffs<K>,
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self {
            loads: HashTable::new(),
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
    ) -> Ticket {
        let id = LoadId::fresh();
        let flight = Flight {
            key,
            tags,
            hash,
            id,
            pilot,
            purpose,
            standing: Standing::Open,
            began,
            timeout: Tick::NEVER,
            outcome: None,
        };
        self.loads
            .insert_unique(hash.0, flight, |flight| flight.hash.0);
        Ticket { hash, id }
    }

    pub(super) fn of(&mut self, ticket: &Ticket) -> Option<&mut Flight<K, V>> {
        self.loads
            .find_mut(ticket.hash.0, |flight| flight.id == ticket.id)
    }

    #[inline]
    pub(super) fn end(&mut self, ticket: &Ticket) -> Option<Flight<K, V>> {
        let (flight, _) = self
            .loads
            .find_entry(ticket.hash.0, |flight| flight.id == ticket.id)
            .ok()?
            .remove();
        if self.loads.is_empty() && self.loads.capacity() > KEPT_CAPACITY {
            self.loads = HashTable::new();
        }
        Some(flight)
    }

    pub(super) fn key_of(&self, ticket: &Ticket) -> Option<&K> {
        self.loads
            .find(ticket.hash.0, |flight| flight.id == ticket.id)
            .map(|flight| &flight.key)
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Flight<K, V>> {
        self.loads.iter_mut()
    }

    pub(super) fn fence_all(&mut self) {
        self.loads.iter_mut().for_each(Flight::fence);
        self.writes.overlap(|_| true);
        self.backoffs.end_all();
    }

    pub(super) fn fence_tagged(&mut self, tag: &str) {
        self.loads
            .iter_mut()
            .filter(|flight| flight.tags.contains(tag))
            .for_each(Flight::fence);
        self.writes.overlap(|tags| tags.contains(tag));
        self.backoffs.end_tagged(tag);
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
        self.loads
            .find_mut(hash.0, |flight| !flight.is_fenced() && is(&flight.key))
    }

    pub(super) fn is_loading(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> bool {
        self.loads
            .find(hash.0, |flight| !flight.is_fenced() && is(&flight.key))
            .is_some()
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
        if let Some(flight) = self.open(hash, is) {
            flight.fence();
        }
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
        for flight in self.loads.drain() {
            flight.abandon(Error::new(ErrorKind::Cancelled));
        }
    }
}
