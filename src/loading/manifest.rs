//! The flights that share one call of the origin.
//!
//! Each key still has a flight of its own, so single-key callers share them both ways, and a write
//! fences only its own key.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::attempt::{Attempt, Kind};
use super::call::LoadFuture;
use super::job::{self, Flights};
use super::runtime::Runtime;
use crate::engine::cycle::{Edge, LoadId};
use crate::engine::{CacheKey, CacheValue, Engine, Loaded, Ticket};
use crate::error::{ErrorKind, LoadError};
use crate::panics::{contain, discard};
use crate::telemetry::Requests;
use crate::time::Tick;
use crate::values::Purpose;

pub(super) struct Manifest<K> {
    pub(super) id: LoadId,
    pub(super) opened: Option<Tick>,
    flights: Vec<(K, Ticket, Purpose)>,
    /// Each flight waits for the call, so that a cycle through the call is seen.
    edges: Vec<Edge>,
    /// The requests whose keys a batch has gathered.
    pub(super) requests: Requests,
}

impl<K: CacheKey> Manifest<K> {
    pub(super) fn new(opened: Option<Tick>) -> Self {
        Self {
            id: LoadId::fresh(),
            opened,
            flights: Vec::new(),
            edges: Vec::new(),
            requests: Requests::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.flights.len()
    }

    pub(super) fn add(&mut self, key: K, ticket: Ticket, purpose: Purpose) {
        self.edges.push(Edge::add_new(ticket.id(), self.id));
        self.flights.push((key, ticket, purpose));
    }

    /// Calls the origin for all the keys, if there are any.
    pub(super) fn dispatch<V: CacheValue>(
        mut self,
        engine: &Arc<Engine<K, V>>,
        runtime: &Runtime,
        load: impl FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>,
    ) {
        let purposes = || self.flights.iter().map(|(.., purpose)| *purpose);
        let Some(mut purpose) = purposes().min() else {
            return;
        };
        if purpose == Purpose::Background {
            // A caller may have joined a refresh while its batch was open.
            purpose = self
                .flights
                .iter()
                .map(|(_, ticket, _)| engine.purpose_of(ticket))
                .fold(purpose, Purpose::min);
        }
        let kind = if purposes().any(|purpose| purpose == Purpose::Background) {
            Kind::Refresh
        } else {
            Kind::Miss
        };
        // A key that was fenced while its batch was open can have a second flight in it.
        // The keys of a bulk call, which has no opening time, are distinct already.
        let keys = || {
            let mut seen = HashSet::new();
            self.flights
                .iter()
                .map(|(key, ..)| key)
                .filter(|&key| self.opened.is_none() || seen.insert(key))
                .cloned()
                .collect()
        };
        match runtime.enter(|| Attempt::make(engine, self.id, purpose, kind, || load(keys()))) {
            Ok(attempt) => {
                std::mem::take(&mut self.requests).link(attempt.span());
                drop(job::spawn(engine, runtime, self, attempt));
            }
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
        let result = result.and_then(by_key);
        for (key, ticket, _) in self.flights {
            let loaded = match result.as_ref().map(|values| values.get(&key)) {
                Ok(Some(value)) => {
                    contain(|| Loaded::New(value.clone())).map_err(LoadError::panicked)
                }
                Ok(None) => Err(LoadError::new(ErrorKind::Missing).no_stale()),
                Err(error) => Err(error.duplicate()),
            };
            engine.finish(ticket, loaded);
            discard(key);
        }
        result.into_iter().flatten().for_each(discard);
    }
}
