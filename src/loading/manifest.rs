//! The flights that share one call of the origin.
//!
//! Each key still has a flight of its own, so single-key callers share them both ways, and a write
//! fences only its own key.

use std::future::ready;
use std::sync::Arc;

use super::attempt::{Attempt, Kind};
use super::call::LoadFuture;
use super::haul::{Haul, distinct_copies};
use super::job::{self, Flights};
use super::loader::Origin;
use super::runtime::Runtime;
use super::trip::{Driver, Trip};
use crate::engine::{CacheKey, CacheValue, Engine, LoadId, Ticket};
use crate::error::LoadError;
use crate::panics::discard;
use crate::telemetry::Requests;
use crate::time::Tick;
use crate::values::Purpose;

pub(super) struct Manifest<K> {
    pub(super) id: LoadId,
    pub(super) opened: Option<Tick>,
    flights: Vec<(K, Ticket, Purpose)>,
    /// The requests whose keys a batch has gathered.
    pub(super) requests: Requests,
}

impl<K: CacheKey> Manifest<K> {
    pub(super) fn new(opened: Option<Tick>) -> Self {
        Self {
            id: LoadId::fresh(),
            opened,
            flights: Vec::new(),
            requests: Requests::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.flights.len()
    }

    pub(super) fn add(&mut self, key: K, ticket: Ticket, purpose: Purpose) {
        self.flights.push((key, ticket, purpose));
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &K> {
        self.flights.iter().map(|(key, ..)| key)
    }

    /// The earliest `since` of the flights, if all have one.
    fn earliest(&self) -> Option<Tick> {
        self.flights
            .iter()
            .map(|(_, ticket, _)| ticket.since)
            .min()?
    }

    /// Why the call is made, and what it counts as.
    pub(super) fn grounds<V: CacheValue>(&self, engine: &Engine<K, V>) -> (Purpose, Kind) {
        let has = |wanted| self.flights.iter().any(|(.., purpose)| *purpose == wanted);
        // A caller may have joined a refresh while its batch was open.
        let is_joined = |ticket| engine.purpose_of(ticket) == Purpose::Demand;
        let is_wanted =
            has(Purpose::Demand) || self.flights.iter().any(|(_, ticket, _)| is_joined(ticket));
        match (is_wanted, has(Purpose::Background)) {
            (true, false) => (Purpose::Demand, Kind::Miss),
            (true, true) => (Purpose::Demand, Kind::Refresh),
            (false, _) => (Purpose::Background, Kind::Refresh),
        }
    }

    /// Hands the flights to a trip to the shelf.
    pub(super) fn into_trip<V: CacheValue>(
        self,
        engine: &Arc<Engine<K, V>>,
        driver: Driver,
    ) -> Trip<K, V> {
        let flights = (self.flights.into_iter()).map(|(key, ticket, _)| (key, ticket));
        Trip::new(engine, self.id, flights, driver)
    }

    /// Calls a cache's own loader for the keys that no other instance has.
    pub(super) fn dispatch_to<V: CacheValue>(
        mut self,
        engine: &Arc<Engine<K, V>>,
        runtime: &Runtime,
        origin: &Arc<Origin<K, V>>,
    ) {
        if !engine.shares_values() {
            return self.dispatch(engine, runtime, |keys| origin.load_all(keys));
        }
        let (id, (purpose, kind)) = (self.id, self.grounds(engine));
        let requests = std::mem::take(&mut self.requests);
        let (weak, origin) = (Arc::downgrade(engine), origin.clone());
        let call = move |keys| {
            let engine = weak.upgrade()?;
            let attempt = Attempt::prepare(&engine, id, purpose, kind, || origin.load_all(keys));
            Some(attempt.inspect(|attempt| requests.link(attempt.span())))
        };
        let trip = self.into_trip(engine, Driver::Task);
        drop(trip.spawn(engine, runtime, |trip| {
            trip.load_many(|keys| ready(call(keys)))
        }));
    }

    /// Calls the origin for all the keys.
    pub(super) fn dispatch<V: CacheValue>(
        mut self,
        engine: &Arc<Engine<K, V>>,
        runtime: &Runtime,
        load: impl FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>,
    ) {
        let (purpose, kind) = self.grounds(engine);
        // The keys of a bulk call, which has no opening time, are distinct already.
        let keys = || match self.opened {
            Some(_) => distinct_copies(self.keys()),
            None => self.keys().cloned().collect(),
        };
        let since = match purpose {
            Purpose::Demand => Flights::<K, V>::opened(&self),
            Purpose::Background => self.earliest(),
        };
        let make = || Attempt::make(engine, self.id, purpose, kind, since, || load(keys()));
        match runtime.enter(make) {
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
        let is_demand = |(.., purpose): &(K, Ticket, Purpose)| *purpose == Purpose::Demand;
        let held = self
            .earliest()
            .filter(|_| self.flights.iter().all(is_demand));
        held.or(self.opened)
    }

    fn finish(self, engine: &Engine<K, V>, result: Result<Self::Loaded, LoadError>) {
        let haul = Haul::new(result);
        for (key, ticket, _) in self.flights {
            engine.finish(ticket, haul.share_of(&key));
            discard(key);
        }
    }
}
