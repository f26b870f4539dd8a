//! Loads many keys in one call of the origin.
//!
//! Each key still has a flight of its own, so single-key callers share them both ways, and a write
//! fences only its own key.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::sync::Arc;

use super::Loads;
use super::call::{Call, LoadFuture};
use super::job::Flights;
use super::loader::Origin;
use super::runtime::Runtime;
use crate::engine::cycle::{Edge, LoadId};
use crate::engine::{
    Boarding, CacheKey, CacheValue, Engine, Freshness, Loaded, Pilot, Purpose, Ticket, Waiter,
};
use crate::error::{Error, ErrorKind, LoadError};
use crate::panics::{contain, discard};
use crate::policy::KeyHash;

/// The flights that one bulk call leads.
pub(super) struct Manifest<K> {
    id: LoadId,
    flights: Vec<(K, Ticket, Purpose)>,
    /// Each flight waits for the call, so that a cycle through the call is seen.
    edges: Vec<Edge>,
}

impl<K: CacheKey> Manifest<K> {
    pub(super) fn new() -> Self {
        Self {
            id: LoadId::fresh(),
            flights: Vec::new(),
            edges: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, key: K, ticket: Ticket, purpose: Purpose) {
        self.edges.push(Edge::add_new(ticket.id(), self.id));
        self.flights.push((key, ticket, purpose));
    }

    fn keys(&self) -> Vec<K> {
        self.flights.iter().map(|(key, ..)| key.clone()).collect()
    }
}

impl<K: CacheKey, V: CacheValue> Flights<K, V> for Manifest<K> {
    type Loaded = Vec<(K, V)>;

    fn tickets(&self) -> impl Iterator<Item = &Ticket> {
        self.flights.iter().map(|(_, ticket, _)| ticket)
    }

    fn finish(self, engine: &Engine<K, V>, result: Result<Self::Loaded, LoadError>) {
        let by_key =
            |pairs| contain(|| HashMap::<K, V>::from_iter(pairs)).map_err(LoadError::panicked);
        let mut result = result.and_then(by_key);
        for (key, ticket, _) in self.flights {
            let loaded = match result.as_mut().map(|values| values.remove_entry(&key)) {
                Ok(Some((returned, value))) => {
                    discard(returned);
                    Ok(Loaded::New(value))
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

/// What a bulk caller has, and what it waits for.
struct Gathering<K, V> {
    values: HashMap<K, V>,
    waiters: Vec<(K, Waiter<V>)>,
    failure: Option<Error>,
}

impl<K: CacheKey, V: CacheValue> Gathering<K, V> {
    fn new() -> Self {
        Self {
            values: HashMap::new(),
            waiters: Vec::new(),
            failure: None,
        }
    }

    fn record(&mut self, key: K, result: Result<V, Error>) {
        match result {
            Ok(value) => drop(self.values.insert(key, value)),
            Err(error) if error.is_left_out() => {}
            Err(error) => drop(self.failure.get_or_insert(error)),
        }
    }

    async fn collect(mut self) -> Result<HashMap<K, V>, Error> {
        let mut waiters = std::mem::take(&mut self.waiters).into_iter();
        while self.failure.is_none()
            && let Some((key, mut waiter)) = waiters.next()
        {
            let outcome = poll_fn(|cx| waiter.poll(cx)).await;
            self.record(key, outcome.map(|answer| answer.value));
        }
        self.failure.map_or(Ok(self.values), Err)
    }
}

/// The keys in the order given, each once.
fn distinct<K: CacheKey>(keys: Vec<(KeyHash, K)>) -> Vec<(KeyHash, K)> {
    let mut seen = HashSet::with_capacity(keys.len());
    let is_first: Vec<bool> = keys.iter().map(|(_, key)| seen.insert(key)).collect();
    keys.into_iter()
        .zip(is_first)
        .filter_map(|(key, is_first)| is_first.then_some(key))
        .collect()
}

impl<K: CacheKey, V: CacheValue> Loads<'_, K, V> {
    pub(crate) async fn fetch_all(
        self,
        keys: Vec<(KeyHash, K)>,
        load: impl FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>,
    ) -> Result<HashMap<K, V>, Error> {
        self.engine.revive_janitor();
        let (mut gathering, mut manifest) = (Gathering::new(), Manifest::new());
        let runtime = self.services.task.runtime();
        for (hash, key) in distinct(keys) {
            let means = runtime.as_ref().map(|_| ()).map_err(|&kind| kind);
            if let Err(panic) =
                contain(|| self.gather(hash, key, means, &mut gathering, &mut manifest))
            {
                gathering.failure.get_or_insert(Error::panicked(panic));
            }
        }
        if let Ok(runtime) = &runtime {
            self.spawn_bulk(runtime, manifest, load);
        }
        gathering.collect().await
    }

    /// As `fetch_all`, through a cache's own loader.
    pub(crate) async fn fetch_all_from(
        self,
        keys: Vec<(KeyHash, K)>,
        origin: &Arc<Origin<K, V>>,
    ) -> Result<HashMap<K, V>, Error> {
        if origin.loads_in_bulk {
            return self.fetch_all(keys, |keys| origin.load_all(keys)).await;
        }
        let steps: Vec<_> = distinct(keys)
            .into_iter()
            .map(|(hash, key)| (self.fetch(hash, &key, origin), key))
            .collect();
        let mut gathering = Gathering::new();
        for (step, key) in steps {
            gathering.record(key, self.complete(step).await.map(|(value, (), _)| value));
            if gathering.failure.is_some() {
                break;
            }
        }
        gathering.collect().await
    }

    /// Finds one key's value, or a flight that will bring it.
    fn gather(
        self,
        hash: KeyHash,
        key: K,
        means: Result<(), ErrorKind>,
        gathering: &mut Gathering<K, V>,
        manifest: &mut Manifest<K>,
    ) {
        if let Some(((value, ()), freshness)) = self.engine.read(hash, |stored| *stored == key) {
            if freshness == Freshness::DueForRefresh && means.is_ok() {
                let copy = key.clone();
                if let Some((ticket, ())) = self.engine.board_refresh(hash, &key, |_| ()) {
                    manifest.add(copy, ticket, Purpose::Background);
                }
            }
            return gathering.record(key, Ok(value));
        }
        let copy = key.clone();
        let boarding = self.engine.board(hash, &key, Pilot::Bulk, means);
        boarding.count(self.engine.counters());
        match boarding {
            Boarding::Arrived(answer) => gathering.record(key, Ok(answer.value)),
            Boarding::Join(waiter) => gathering.waiters.push((key, waiter)),
            Boarding::Lead { ticket, .. } => {
                gathering.waiters.push((key, self.engine.wait_for(&ticket)));
                manifest.add(copy, ticket, Purpose::Demand);
            }
            Boarding::Refused(error) => gathering.record(key, Err(error)),
            Boarding::Busy => gathering.record(key, Err(Error::new(ErrorKind::Cancelled))),
        }
    }

    pub(super) fn spawn_bulk(
        self,
        runtime: &Runtime,
        manifest: Manifest<K>,
        load: impl FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>,
    ) {
        if manifest.flights.is_empty() {
            return;
        }
        let counters = self.engine.counters();
        counters.loads.bump();
        if manifest
            .flights
            .iter()
            .any(|(.., purpose)| *purpose == Purpose::Background)
        {
            counters.refreshes.bump();
        }
        match runtime.enter(|| Call::make(manifest.id, || load(manifest.keys()))) {
            Ok(call) => drop(self.spawn(runtime, manifest, call)),
            Err(error) => manifest.finish(self.engine, counters.count_failure(Err(error))),
        }
    }
}
