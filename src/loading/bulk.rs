//! The path of a call for many keys: take what is cached, join what is loading, and lead the rest.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::sync::Arc;

use super::Loads;
use super::call::LoadFuture;
use super::loader::Origin;
use super::manifest::Manifest;
use super::relay::relay_all;
use super::runtime::Runtime;
use super::waiting::Occasion;
use crate::engine::{Boarding, CacheKey, CacheValue, Engine, Freshness, Outcome, Pilot, Waiter};
use crate::error::{Error, ErrorKind};
use crate::panics::contain;
use crate::policy::KeyHash;
use crate::values::Purpose;

/// The flights that a bulk caller leads, and where they are to run.
type Departure<K> = (Manifest<K>, Runtime);

/// What a bulk caller has, and what it waits for.
struct Gathering<K, V> {
    values: HashMap<K, V>,
    waiters: Vec<(K, Waiter<V>)>,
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
        self.record(key, outcome.map(|answer| answer.accept(engine.counters())));
    }

    /// Waits for the loads, and returns the keys to ask for again.
    async fn collect(&mut self, engine: &Engine<K, V>) -> Result<Vec<(KeyHash, K)>, Error> {
        let mut waiters = std::mem::take(&mut self.waiters).into_iter();
        while self.failure.is_none()
            && let Some((key, mut waiter)) = waiters.next()
        {
            let outcome = poll_fn(|cx| waiter.poll(cx)).await;
            self.accept(engine, key, outcome);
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
                    relay_all(
                        self.engine,
                        runtime,
                        manifest,
                        &mut load,
                        gathering.occasion,
                    )
                    .await;
                }
                Some((manifest, runtime)) => {
                    if let Some(load) = load.take() {
                        manifest.dispatch(self.engine, &runtime, load);
                    }
                }
                None => {}
            }
            keys = gathering.collect(self.engine).await?;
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
        for (hash, key) in distinct(keys) {
            let means = runtime.as_ref().map(|_| ()).map_err(|&kind| kind);
            if let Err(panic) = contain(|| self.gather(hash, key, means, gathering, &mut manifest))
            {
                gathering.failure.get_or_insert(Error::panicked(panic));
            }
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
                keys = gathering.collect(self.engine).await?;
            }
            return Ok(gathering.values);
        }
        let steps: Vec<_> = distinct(keys)
            .into_iter()
            .map(|(hash, key)| (self.fetch(hash, &key, origin), key))
            .collect();
        for (step, key) in steps {
            gathering.record(key, self.complete(step).await.map(|(value, (), _)| value));
            if gathering.failure.is_some() {
                break;
            }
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
                    manifest.add(copy, ticket, Purpose::Background);
                }
            }
            return gathering.record(key, Ok(value));
        }
        let board = || {
            (
                key.clone(),
                self.engine.board(hash, &key, Pilot::Bulk, means),
            )
        };
        let boarded = gathering.occasion.board(self.engine, board);
        let (copy, boarding) = boarded.unwrap_or_else(|panic| panic.resume());
        if gathering.occasion == Occasion::Miss {
            boarding.count(self.engine.counters());
        }
        match boarding {
            Boarding::Arrived(answer) => gathering.record(key, Ok(answer.value)),
            Boarding::Join(waiter) => gathering.waiters.push((key, waiter)),
            Boarding::Lead { ticket, .. } => {
                gathering.waiters.push((key, self.engine.wait_for(&ticket)));
                manifest.add(copy, ticket, Purpose::Demand);
            }
            Boarding::Refused(outcome) => gathering.accept(self.engine, key, outcome),
        }
    }
}
