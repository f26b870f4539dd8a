//! The flights that share one call of the origin.
//!
//! Each key still has a flight of its own, so single-key callers share them both ways, and a write
//! fences only its own key.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::attempt::Attempt;
use super::call::LoadFuture;
use super::job::{self, Flights};
use super::runtime::Runtime;
use crate::engine::cycle::{Edge, LoadId};
use crate::engine::{CacheKey, CacheValue, Engine, Loaded, Ticket};
use crate::error::{ErrorKind, LoadError};
use crate::panics::{contain, discard};
use crate::time::Tick;
use crate::values::Purpose;

pub(super) struct Manifest<K> {
    pub(super) id: LoadId,
    pub(super) opened: Option<Tick>,
    flights: Vec<(K, Ticket, Purpose)>,
    /// Each flight waits for the call, so that a cycle through the call is seen.
    edges: Vec<Edge>,
}

impl<K: CacheKey> Manifest<K> {
    pub(super) fn new(opened: Option<Tick>) -> Self {
        Self {
            id: LoadId::fresh(),
            opened,
            flights: Vec::new(),
            edges: Vec::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.flights.len()
    }

    pub(super) fn add(&mut self, key: K, ticket: Ticket, purpose: Purpose) {
        self.edges.push(Edge::add_new(ticket.id(), self.id));
        self.flights.push((key, ticket, purpose));
    }

    /// The positions of keys that come again later, as one does that is fenced and then asked for
    /// anew while its batch gathers.
    fn repeated(&self) -> BTreeSet<usize> {
        if self.opened.is_none() {
            return BTreeSet::new();
        }
        let mut later = HashSet::with_capacity(self.len());
        let flights = self.flights.iter().enumerate().rev();
        flights
            .filter_map(|(at, (key, ..))| (!later.insert(key)).then_some(at))
            .collect()
    }

    /// Calls the origin for all the keys, if there are any.
    pub(super) fn dispatch<V: CacheValue>(
        self,
        engine: &Arc<Engine<K, V>>,
        runtime: &Runtime,
        load: impl FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>,
    ) {
        let purposes = || self.flights.iter().map(|(.., purpose)| *purpose);
        let Some(purpose) = purposes().min() else {
            return;
        };
        if purposes().any(|purpose| purpose == Purpose::Background) {
            engine.counters().refreshes.bump();
        }
        let keys = || {
            let (repeated, flights) = (self.repeated(), self.flights.iter().enumerate());
            let distinct = flights.filter(|(at, _)| !repeated.contains(at));
            distinct.map(|(_, (key, ..))| key.clone()).collect()
        };
        match runtime.enter(|| Attempt::make(engine, self.id, purpose, || load(keys()))) {
            Ok(attempt) => drop(job::spawn(engine, runtime, self, attempt)),
            Err(error) => self.finish(engine, Err(error)),
        }
    }
}

impl<K: CacheKey, V: CacheValue> Flights<K, V> for Manifest<K> {
    type Loaded = Vec<(K, V)>;

    fn tickets(&self) -> impl Iterator<Item = &Ticket> {
        self.flights.iter().map(|(_, ticket, _)| ticket)
    }

    fn opened(&self) -> Option<Tick> {
        self.opened
    }

    fn finish(self, engine: &Engine<K, V>, result: Result<Self::Loaded, LoadError>) {
        let by_key =
            |pairs| contain(|| HashMap::<K, V>::from_iter(pairs)).map_err(LoadError::panicked);
        let mut result = result.and_then(by_key);
        let repeated = contain(|| self.repeated()).unwrap_or_default();
        for (at, (key, ticket, _)) in self.flights.into_iter().enumerate() {
            let row = |values: &mut HashMap<K, V>| {
                if repeated.contains(&at) {
                    return contain(|| values.get(&key).cloned());
                }
                Ok(values.remove_entry(&key).map(|(returned, value)| {
                    discard(returned);
                    value
                }))
            };
            let loaded = match result.as_mut().map(row) {
                Ok(Ok(Some(value))) => Ok(Loaded::New(value)),
                Ok(Err(panic)) => Err(LoadError::panicked(panic)),
                Ok(Ok(None)) => Err(LoadError::new(ErrorKind::Missing).no_stale()),
                Err(error) => Err(error.duplicate()),
            };
            engine.finish(ticket, loaded);
            discard(key);
        }
        result.into_iter().flatten().for_each(discard);
    }
}
