//! A load by way of the values that a fleet shares: take what the shelf has, load the rest, and
//! leave that on the shelf for the others.
//!
//! It holds no permit while it waits for the shelf, and that time does not count toward
//! `load_timeout`: trouble there must never fail a read.

use std::future::ready;
use std::pin::pin;
use std::sync::{Arc, Weak};

use futures_util::future::{join_all, select};

use super::attempt::Attempt;
use super::call::LoadFuture;
use super::haul::{Haul, distinct_copies};
use super::runtime::Runtime;
use crate::clock::Clock;
use crate::engine::{
    CacheKey, CacheValue, Claim, Engine, Lease, LoadId, Loaded, Ticket, Verdict, Waiter, Want,
};
use crate::error::{ErrorKind, LoadError, OldValue};
use crate::panics::{contain, discard};
use crate::time::Span;
use crate::values::Purpose;

/// Values sent to the shelf together: enough to share a round trip, and few enough to be quick.
const DEPOSITS_AT_ONCE: usize = 100;

/// A loader's future that is made and has yet to run, or why it could not be made.
pub(super) type Prepared<F> = Result<Attempt<F>, LoadError>;

/// Who runs a trip, and who is held up by it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Driver {
    Task,
    /// A task, for a caller who wants the origin asked now: no older value will do.
    Reload,
    /// A task, for a caller who waits with the closure, and must not wait for a mere refresh.
    Relay,
    /// The caller, who may be dropped.
    Caller,
}

/// One key's part in a trip.
struct Leg<K, V> {
    key: K,
    ticket: Ticket,
    lease: Option<Box<dyn Lease<V>>>,
}

pub(super) struct Trip<K: CacheKey, V: CacheValue> {
    /// Weak, so that a load does not keep its cache alive.
    engine: Weak<Engine<K, V>>,
    clock: Clock,
    driver: Driver,
    /// The most time to give to the shelf, before the load and again after it.
    longest_wait: Span,
    /// The flights that have yet to end.
    legs: Vec<Leg<K, V>>,
    load: LoadId,
}

impl<K: CacheKey, V: CacheValue> Trip<K, V> {
    pub(super) fn new(
        engine: &Arc<Engine<K, V>>,
        load: LoadId,
        flights: impl IntoIterator<Item = (K, Ticket)>,
        driver: Driver,
    ) -> Self {
        let leg = |(key, ticket)| Leg {
            key,
            ticket,
            lease: None,
        };
        let shelf = engine.fleet().and_then(|fleet| fleet.shelf.as_ref());
        Self {
            longest_wait: shelf.map_or(Span(0), |shelf| shelf.longest_wait()),
            engine: Arc::downgrade(engine),
            clock: engine.clock().clone(),
            driver,
            legs: flights.into_iter().map(leg).collect(),
            load,
        }
    }

    /// Moves the trip to a task, and returns a waiter for its last flight.
    pub(super) fn spawn<F: Future<Output = ()> + Send + 'static>(
        self,
        engine: &Engine<K, V>,
        runtime: &Runtime,
        travel: impl FnOnce(Self) -> F,
    ) -> Option<Waiter<V>> {
        let timeout =
            runtime.enter(|| self.clock.now()) + self.longest_wait + engine.load_timeout();
        let detach = |leg: &Leg<K, V>| {
            engine.leader(&leg.ticket, engine.detach(&leg.ticket, self.load, timeout))
        };
        let waiter = self.legs.iter().map(detach).reduce(|_, last| last);
        let gone = engine
            .fleet()
            .map(|fleet| fleet.gone.clone())
            .unwrap_or_default();
        let journey = travel(self);
        runtime.spawn(async move {
            select(pin!(journey), gone.watch()).await;
        });
        waiter
    }

    /// The same, for one key whose future is already made.
    pub(super) fn spawn_one(
        self,
        engine: &Engine<K, V>,
        runtime: &Runtime,
        attempt: Prepared<LoadFuture<Loaded<V>>>,
    ) -> Option<Waiter<V>> {
        self.spawn(engine, runtime, |trip| trip.load_one(ready(Some(attempt))))
    }

    /// `call` is awaited only if the origin is needed.
    pub(super) async fn load_one<F>(mut self, call: impl Future<Output = Option<Prepared<F>>>)
    where
        F: Future<Output = Result<Loaded<V>, LoadError>> + Unpin,
    {
        self.look().await;
        if !self.legs.is_empty() {
            // Boxed, so that the task of a shared hit is small.
            Box::pin(async {
                let Some(attempt) = call.await else {
                    return self.driver = Driver::Caller;
                };
                let result = self.run(attempt).await;
                self.deposit(vec![result]).await;
            })
            .await;
        }
    }

    /// `call` makes the loader's future for the keys that need the origin. If it cannot, those
    /// who are waiting load for themselves.
    pub(super) async fn load_many<C>(mut self, call: impl FnOnce(Vec<K>) -> C)
    where
        C: Future<Output = Option<Prepared<LoadFuture<Vec<(K, V)>>>>>,
    {
        self.look().await;
        if self.legs.is_empty() {
            return;
        }
        let attempt = match contain(|| distinct_copies(self.legs.iter().map(|leg| &leg.key))) {
            Ok(keys) => call(keys).await,
            Err(panic) => Some(Err(LoadError::panicked(panic))),
        };
        let Some(attempt) = attempt else {
            return self.driver = Driver::Caller;
        };
        let haul = Haul::new(self.run(attempt).await);
        let enough = self.clock.now() + self.longest_wait;
        while !self.legs.is_empty() {
            if self.clock.now() >= enough {
                self.legs.iter_mut().for_each(|leg| leg.lease = None);
            }
            let some = &self.legs[self.legs.len().saturating_sub(DEPOSITS_AT_ONCE)..];
            let results = some.iter().map(|leg| haul.share_of(&leg.key)).collect();
            self.deposit(results).await;
        }
    }

    /// Ends the flights whose values the shelf has, and leaves those that need the origin.
    async fn look(&mut self) {
        let Some((shelf, wants)) = self.engine.upgrade().and_then(|engine| {
            let wants = self.legs.iter().map(|leg| self.want(&engine, leg));
            Some((engine.fleet()?.shelf.clone()?, wants.collect()))
        }) else {
            return;
        };
        let excuse = |index: usize| {
            let (engine, leg) = (self.engine.upgrade(), self.legs.get(index));
            let withdraw =
                |(engine, leg): (Arc<Engine<K, V>>, &Leg<K, V>)| engine.withdraw(&leg.ticket);
            self.driver == Driver::Relay && engine.zip(leg).is_some_and(withdraw)
        };
        let claims = shelf.claim(wants, &excuse).await;
        for (leg, claim) in std::mem::take(&mut self.legs).into_iter().zip(claims) {
            match claim {
                Claim::Found(value, past) => self.land(leg, Ok(Loaded::Shared(value, past.into()))),
                Claim::Load(lease) => self.legs.push(Leg { lease, ..leg }),
                Claim::Excused => discard(leg.key),
            }
        }
    }

    fn want<'a>(&self, engine: &Engine<K, V>, leg: &'a Leg<K, V>) -> Option<Want<'a, K>> {
        let mut want = engine.want(&leg.ticket, &leg.key)?;
        if self.driver == Driver::Reload {
            want.max_age = Span(0);
        }
        Some(want)
    }

    async fn run<T, F>(&self, attempt: Prepared<F>) -> Result<T, LoadError>
    where
        F: Future<Output = Result<T, LoadError>> + Unpin,
    {
        let mut running = Running {
            engine: &self.engine,
            attempt: None,
        };
        let result = self.admit_and_run(running.attempt.insert(attempt?)).await;
        running.end(result)
    }

    async fn admit_and_run<T, F>(&self, attempt: &mut Attempt<F>) -> Result<T, LoadError>
    where
        F: Future<Output = Result<T, LoadError>> + Unpin,
    {
        let deadline = {
            let engine =
                (self.engine.upgrade()).ok_or_else(|| LoadError::new(ErrorKind::Cancelled))?;
            let purposes = self.legs.iter().map(|leg| engine.purpose_of(&leg.ticket));
            let purpose = purposes.min().unwrap_or(Purpose::Demand);
            let due = self.legs.iter().filter_map(|leg| leg.ticket.since).min();
            attempt.seek_permit(
                &engine,
                purpose,
                due.filter(|_| purpose == Purpose::Background),
            )?;
            attempt.time_from(self.clock.now());
            self.clock.now() + engine.load_timeout()
        };
        let renew = |engine: &Engine<K, V>, timeout| {
            let tickets = self.legs.iter().map(|leg| &leg.ticket);
            tickets.fold(false, |any, ticket| {
                any | engine.renew_flight(ticket, timeout)
            })
        };
        (attempt.run_until(|| self.engine.upgrade(), renew, &self.clock, deadline)).await
    }

    /// Gives the shelf the results of the last legs, and then ends their flights.
    async fn deposit(&mut self, results: Vec<Result<Loaded<V>, LoadError>>) {
        let first = self.legs.len() - results.len();
        let legs = self.legs[first..].iter_mut().zip(&results);
        join_all(legs.map(|(leg, result)| leg.deposit(&self.engine, result))).await;
        for (leg, result) in self.legs.split_off(first).into_iter().zip(results) {
            self.land(leg, result);
        }
    }

    fn land(&self, leg: Leg<K, V>, result: Result<Loaded<V>, LoadError>) {
        match self.engine.upgrade() {
            Some(engine) => engine.finish(leg.ticket, result),
            None => discard(result),
        }
        discard(leg.key);
    }
}

impl<K: CacheKey, V: CacheValue> Leg<K, V> {
    async fn deposit(
        &mut self,
        engine: &Weak<Engine<K, V>>,
        result: &Result<Loaded<V>, LoadError>,
    ) {
        let Some(lease) = self.lease.take() else {
            return;
        };
        let value = match result {
            Ok(Loaded::New(value) | Loaded::Same(value) | Loaded::Shared(value, _)) => value,
            Err(failure) if failure.old_value == OldValue::Keep => return,
            Ok(Loaded::Uncached(_)) | Err(_) => return lease.void().await,
        };
        let lifetime = contain(|| Some(engine.upgrade()?.lifetime_of(&self.key, value)));
        let Some(lifetime) = lifetime.ok().flatten() else {
            return;
        };
        let is_open =
            || (engine.upgrade()).is_some_and(|engine| engine.is_open(&self.ticket, &self.key));
        if lease.fill(value, lifetime, &is_open).await == Verdict::Outdated
            && let Some(engine) = engine.upgrade()
        {
            engine.fence_flight(&self.ticket);
        }
    }
}

impl<K: CacheKey, V: CacheValue> Drop for Trip<K, V> {
    fn drop(&mut self) {
        for leg in std::mem::take(&mut self.legs) {
            match self.engine.upgrade() {
                Some(engine) if self.driver == Driver::Caller => {
                    engine.hand_over_flight(leg.ticket);
                    discard(leg.key);
                }
                _ => self.land(leg, Err(LoadError::new(ErrorKind::Cancelled))),
            }
        }
    }
}

/// An attempt whose end is recorded even if its trip is dropped.
struct Running<'a, K, V, T, F: Future<Output = Result<T, LoadError>> + Unpin> {
    engine: &'a Weak<Engine<K, V>>,
    attempt: Option<Attempt<F>>,
}

impl<K, V, T, F: Future<Output = Result<T, LoadError>> + Unpin> Running<'_, K, V, T, F> {
    fn end(&mut self, result: Result<T, LoadError>) -> Result<T, LoadError> {
        match self.attempt.take().zip(self.engine.upgrade()) {
            Some((mut attempt, engine)) => attempt.end(&engine, result),
            None => result,
        }
    }
}

impl<K, V, T, F: Future<Output = Result<T, LoadError>> + Unpin> Drop for Running<'_, K, V, T, F> {
    fn drop(&mut self) {
        if self.attempt.is_some() {
            discard(self.end(Err(LoadError::new(ErrorKind::Cancelled))));
        }
    }
}
