//! The path of a call for many keys: take what is cached, join what is loading, and lead the rest.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::future::select;
use futures_util::stream::FuturesUnordered;
use tokio::task::coop;

use super::Loads;
use super::call::LoadFuture;
use super::job::Flights;
use super::loader::Origin;
use super::manifest::Manifest;
use super::patient::{Patient, SlowTimer};
use super::relay::relay_all;
use super::runtime::Runtime;
use super::waiting::Occasion;
use crate::engine::{
    Boarding, CacheKey, CacheValue, Engine, Freshness, Hold, Outcome, Pilot, Ticket, Waiter,
};
use crate::error::{Error, ErrorKind};
use crate::panics::contain;
use crate::policy::KeyHash;
use crate::time::Tick;
use crate::values::Purpose;

/// The flights that a bulk caller leads, and where they are to run.
type Departure<K> = (Manifest<K>, Runtime);

/// What a bulk caller has, and what it waits for.
struct Gathering<K, V> {
    values: HashMap<K, V>,
    waiters: Vec<(K, Waiter<V>)>,
    /// The same for flights that have no leader, as their keys have their share of the permits.
    held: Vec<(K, Waiter<V>)>,
    has_stale: bool,
    /// Keys whose load was handed over, to be asked for again.
    orphans: Vec<K>,
    failure: Option<Error>,
    /// `Retry` once the lookups are in the stats.
    occasion: Occasion,
}

impl<K: CacheKey, V: CacheValue> Gathering<K, V> {
    fn new() -> Self {
        Self {
            values: HashMap::new(),
            waiters: Vec::new(),
            held: Vec::new(),
            has_stale: false,
            orphans: Vec::new(),
            failure: None,
            occasion: Occasion::Miss,
        }
    }

    fn record(&mut self, key: K, result: Result<V, Error>) {
        match result {
            Ok(value) => drop(self.values.insert(key, value)),
            Err(error) if error.is_left_out() => {}
            Err(error) if error.is_handed_over() => self.orphans.push(key),
            Err(error) => drop(self.failure.get_or_insert(error)),
        }
    }

    fn accept(&mut self, engine: &Engine<K, V>, key: K, outcome: Outcome<V>) {
        self.has_stale |= (outcome.as_ref()).is_ok_and(|answer| answer.stands_in_for.is_some());
        self.record(key, outcome.map(|answer| answer.accept(engine.counters())));
    }

    /// Waits for the loads, and returns the keys to ask for again.
    async fn collect(&mut self, loads: Loads<'_, K, V>) -> Result<Vec<(KeyHash, K)>, Error> {
        let engine = loads.engine;
        let waiters = self.waiters.drain(..).chain(self.held.drain(..));
        let mut waits: FuturesUnordered<_> = waiters
            .map(|(key, waiter)| async move { (key, Patient::new(waiter).wait(loads).await) })
            .collect();
        while self.failure.is_none()
            && let Some((key, outcome)) = waits.next().await
        {
            self.accept(engine, key, outcome);
        }
        if self.failure.is_some() || self.has_stale {
            coop::consume_budget().await;
        }
        self.occasion = Occasion::Retry;
        let orphans = self
            .orphans
            .drain(..)
            .map(|key| (engine.hash_of(&key), key));
        self.failure.take().map_or(Ok(orphans.collect()), Err)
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
        mut keys: Vec<(KeyHash, K)>,
        load: impl FnOnce(Vec<K>) -> LoadFuture<Vec<(K, V)>>,
    ) -> Result<HashMap<K, V>, Error> {
        let (mut gathering, mut load) = (Gathering::new(), Some(load));
        while !keys.is_empty() {
            let can_load = load.as_ref().map(|_| ()).ok_or(ErrorKind::Cancelled);
            match self.gather_all(keys, &mut gathering, can_load) {
                Some((manifest, runtime)) if self.engine.shares_values() => {
                    let tickets = Flights::<K, V>::tickets(&manifest);
                    let mut slow = SlowTimer::new({ tickets }.find_map(Ticket::slow_at));
                    let occasion = gathering.occasion;
                    let relay = relay_all(self.engine, runtime, manifest, &mut load, occasion);
                    // A relay that is dropped calls the closure at once.
                    select(pin!(relay), poll_fn(|cx| slow.poll(self, cx))).await;
                }
                Some((manifest, runtime)) => {
                    if let Some(load) = load.take() {
                        manifest.dispatch(self.engine, &runtime, load);
                    }
                }
                None => {}
            }
            keys = gathering.collect(self).await?;
        }
        Ok(gathering.values)
    }

    /// Takes what is cached or loading, and returns the flights to lead if there are any.
    fn gather_all(
        self,
        keys: Vec<(KeyHash, K)>,
        gathering: &mut Gathering<K, V>,
        can_load: Result<(), ErrorKind>,
    ) -> Option<Departure<K>> {
        self.engine.revive_janitor();
        let mut manifest = Manifest::new(None);
        let runtime = can_load.and_then(|()| self.services.task.runtime());
        let means = runtime.as_ref().map(|_| ()).map_err(|&kind| kind);
        let mut gather = |keys: Vec<(KeyHash, K)>, gathering: &mut Gathering<K, V>| {
            for (hash, key) in keys {
                let gather = || self.gather(hash, key, means, gathering, &mut manifest);
                if let Err(panic) = contain(gather) {
                    gathering.failure.get_or_insert(Error::panicked(panic));
                }
            }
            manifest.len()
        };
        if gather(distinct(keys), gathering) > 0 && !gathering.held.is_empty() {
            // The origin is being called anyway, and the loader cannot be called again later.
            let held = gathering.held.drain(..);
            let held = held
                .map(|(key, _)| (self.engine.hash_of(&key), key))
                .collect();
            let occasion = std::mem::replace(&mut gathering.occasion, Occasion::Retry);
            gather(held, gathering);
            gathering.occasion = occasion;
        }
        let runtime = runtime.ok().filter(|_| manifest.len() > 0);
        runtime.map(|runtime| (manifest, runtime))
    }

    /// As `fetch_all`, through a cache's own loader.
    pub(crate) async fn fetch_all_from(
        self,
        mut keys: Vec<(KeyHash, K)>,
        origin: &Arc<Origin<K, V>>,
    ) -> Result<HashMap<K, V>, Error> {
        let mut gathering = Gathering::new();
        if origin.loads_in_bulk {
            while !keys.is_empty() {
                if let Some((manifest, runtime)) = self.gather_all(keys, &mut gathering, Ok(())) {
                    manifest.dispatch_to(self.engine, &runtime, origin);
                }
                keys = gathering.collect(self).await?;
            }
            return Ok(gathering.values);
        }
        let steps: Vec<_> = distinct(keys)
            .into_iter()
            .map(|(hash, key)| (self.fetch(hash, &key, origin), key))
            .collect();
        let mut waits: FuturesUnordered<_> = (steps.into_iter())
            .map(|(step, key)| async move { (key, self.complete(step).await) })
            .collect();
        while gathering.failure.is_none()
            && let Some((key, fetched)) = waits.next().await
        {
            gathering.record(key, fetched.map(|(value, (), _)| value));
        }
        gathering.failure.map_or(Ok(gathering.values), Err)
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
        if gathering.occasion == Occasion::Miss
            && let Some(((value, ()), freshness)) = self.engine.read(hash, |stored| *stored == key)
        {
            if freshness == Freshness::DueForRefresh && means.is_ok() {
                let copy = key.clone();
                if let Some((ticket, ())) = self.engine.board_refresh(hash, &key, |_| ()) {
                    self.engine.detach(&ticket, manifest.id, Tick::NEVER);
                    manifest.add(copy, ticket, Purpose::Background);
                }
            }
            return gathering.record(key, Ok(value));
        }
        let hold: Hold = gathering.occasion.hold();
        let board = || {
            (
                key.clone(),
                self.engine.board(hash, &key, Pilot::Bulk, hold, means),
            )
        };
        let boarded = gathering.occasion.board(self.engine, board);
        let (copy, boarding) = boarded.unwrap_or_else(|panic| panic.resume());
        if gathering.occasion == Occasion::Miss {
            boarding.count(self.engine.counters());
        }
        match boarding {
            Boarding::Arrived(answer) => gathering.record(key, Ok(answer.value)),
            Boarding::Join(waiter) if waiter.is_held => gathering.held.push((key, waiter)),
            // At once, or this call's own load could displace a refresh that it waits for.
            Boarding::Join(mut waiter) => match waiter.record() {
                Ok(()) => gathering.waiters.push((key, waiter)),
                Err(cycle) => gathering.record(key, Err(cycle)),
            },
            Boarding::Lead { ticket, .. } => {
                gathering
                    .waiters
                    .push((key, self.engine.wait_for(&ticket, manifest.id)));
                manifest.add(copy, ticket, Purpose::Demand);
            }
            Boarding::Refused(outcome) => gathering.accept(self.engine, key, outcome),
        }
    }
}
