//! A load in a task of its own, where it outlives the callers who wanted it.
//!
//! Its flights end whatever becomes of the task: with the loader's result, at the timeout, or
//! when the runtime drops it.

use std::pin::pin;
use std::sync::{Arc, Weak};

use futures_util::future::{Either, select};

use super::Loads;
use super::call::{Call, LoadFuture};
use super::runtime::Runtime;
use crate::engine::{CacheKey, CacheValue, Engine, Loaded, Outcome, Ticket, Waiter};
use crate::error::{ErrorKind, LoadError};
use crate::latch::Latch;
use crate::time::Tick;

/// The flights that one loader call is for.
pub(super) trait Flights<K, V>: Send + 'static {
    type Loaded: Send + 'static;

    fn tickets(&self) -> impl Iterator<Item = &Ticket>;

    fn finish(self, engine: &Engine<K, V>, result: Result<Self::Loaded, LoadError>);
}

impl<K: CacheKey, V: CacheValue> Flights<K, V> for Ticket {
    type Loaded = Loaded<V>;

    fn tickets(&self) -> impl Iterator<Item = &Ticket> {
        std::iter::once(self)
    }

    fn finish(self, engine: &Engine<K, V>, result: Result<Loaded<V>, LoadError>) {
        engine.finish(self, result);
    }
}

struct Job<K, V, T: Flights<K, V>> {
    /// Weak, so that a load does not keep its cache alive.
    engine: Weak<Engine<K, V>>,
    flights: Option<T>,
    call: Call<LoadFuture<T::Loaded>>,
    started: Tick,
}

impl<K, V, T: Flights<K, V>> Job<K, V, T> {
    fn finish(&mut self, result: Result<T::Loaded, LoadError>) {
        let result = self.call.end(result);
        if let Some(flights) = self.flights.take()
            && let Some(engine) = self.engine.upgrade()
        {
            engine
                .counters()
                .add_load_time(engine.clock().now().since(self.started).into());
            flights.finish(&engine, engine.counters().count_failure(result));
        }
    }
}

impl<K, V, T: Flights<K, V>> Drop for Job<K, V, T> {
    fn drop(&mut self) {
        if self.flights.is_some() {
            self.finish(Err(LoadError::new(ErrorKind::Cancelled)));
        }
    }
}

impl<K: CacheKey, V: CacheValue> Loads<'_, K, V> {
    /// Moves a load to a task, and returns a way to wait for it.
    pub(super) fn spawn_one(
        self,
        runtime: &Runtime,
        ticket: Ticket,
        call: Call<LoadFuture<Loaded<V>>>,
    ) -> Waiter<V> {
        Waiter::new(ticket.id(), self.spawn(runtime, ticket, call))
    }

    /// Moves a load to a task, and returns where the outcome of its last flight will appear.
    pub(super) fn spawn<T: Flights<K, V>>(
        self,
        runtime: &Runtime,
        flights: T,
        call: Call<LoadFuture<T::Loaded>>,
    ) -> Arc<Latch<Outcome<V>>> {
        let clock = self.engine.clock().clone();
        let started = runtime.enter(|| clock.now());
        let deadline = started + self.engine.config().load_timeout().into();
        let outcomes = flights
            .tickets()
            .map(|ticket| self.engine.detach(ticket, deadline));
        let outcome = outcomes.reduce(|_, last| last).unwrap_or_default();
        // Only a cache that is being dropped ends a flight before its task does.
        let abandoned = outcome.clone().watch();
        let mut job = Job {
            engine: Arc::downgrade(self.engine),
            flights: Some(flights),
            call,
            started,
        };
        runtime.spawn(async move {
            let result = match select(pin!(job.call.run_until(&clock, deadline)), abandoned).await {
                Either::Left((result, _)) => result,
                Either::Right(_) => Err(LoadError::new(ErrorKind::Cancelled)),
            };
            job.finish(result);
        });
        outcome
    }
}
