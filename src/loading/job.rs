//! A load in a task of its own, where it outlives the callers who wanted it.
//!
//! Its flights end whatever becomes of the task: with the loader's result, at the timeout, or
//! when the runtime drops it.

use std::pin::pin;
use std::sync::{Arc, Weak};

use futures_util::future::{Either, select};

use super::attempt::Attempt;
use super::call::LoadFuture;
use super::runtime::Runtime;
use crate::engine::{CacheKey, CacheValue, Engine, Loaded, Ticket, Waiter};
use crate::error::{ErrorKind, LoadError};
use crate::panics::discard;
use crate::time::Tick;
use crate::values::Purpose;

/// The flights that one loader call is for.
pub(super) trait Flights<K, V>: Send + Sync + 'static {
    type Loaded: Send + 'static;

    fn tickets(&self) -> impl Iterator<Item = &Ticket>;

    /// When the first of them was asked for, if that was before now.
    fn opened(&self) -> Option<Tick>;

    fn finish(self, engine: &Engine<K, V>, result: Result<Self::Loaded, LoadError>);
}

impl<K: CacheKey, V: CacheValue> Flights<K, V> for Ticket {
    type Loaded = Loaded<V>;

    fn tickets(&self) -> impl Iterator<Item = &Ticket> {
        std::iter::once(self)
    }

    fn opened(&self) -> Option<Tick> {
        self.since
    }

    fn finish(self, engine: &Engine<K, V>, result: Result<Loaded<V>, LoadError>) {
        engine.finish(self, result);
    }
}

struct Job<K, V, T: Flights<K, V>> {
    /// Weak, so that a load does not keep its cache alive.
    engine: Weak<Engine<K, V>>,
    flights: Option<T>,
    attempt: Attempt<LoadFuture<T::Loaded>>,
}

impl<K, V, T: Flights<K, V>> Job<K, V, T> {
    fn finish(&mut self, result: Result<T::Loaded, LoadError>) {
        match (self.flights.take(), self.engine.upgrade()) {
            (Some(flights), Some(engine)) => {
                flights.finish(&engine, self.attempt.end(&engine, result))
            }
            (flights, _) => discard((flights, result)),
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

/// Moves a load to a task, and returns a waiter for its last flight.
pub(super) fn spawn<K: CacheKey, V: CacheValue, T: Flights<K, V>>(
    engine: &Arc<Engine<K, V>>,
    runtime: &Runtime,
    flights: T,
    mut attempt: Attempt<LoadFuture<T::Loaded>>,
) -> Option<Waiter<V>> {
    let clock = engine.clock().clone();
    let now = runtime.enter(|| clock.now());
    attempt.time_from(now);
    let opened = flights
        .opened()
        .filter(|_| attempt.purpose == Purpose::Demand);
    let deadline = opened.unwrap_or(now) + engine.load_timeout();
    let outcomes =
        (flights.tickets()).map(|ticket| (ticket, engine.detach(ticket, attempt.id(), deadline)));
    let (ticket, outcome) = outcomes.reduce(|_, last| last)?;
    let waiter = engine.leader(ticket, outcome.clone());
    // Only a cache that is being dropped ends a flight before its task does.
    let abandoned = outcome.clone().watch();
    let mut job = Job {
        engine: Arc::downgrade(engine),
        flights: Some(flights),
        attempt,
    };
    runtime.spawn(async move {
        let result = {
            let renew = |engine: &Engine<K, V>, timeout| {
                let tickets = job.flights.iter().flat_map(T::tickets);
                tickets.fold(false, |any, ticket| {
                    any | engine.renew_flight(ticket, timeout)
                })
            };
            let engine = || job.engine.upgrade();
            let run = pin!(job.attempt.run_until(engine, renew, &clock, deadline));
            match select(run, abandoned).await {
                Either::Left((result, _)) => result,
                Either::Right(_) => Err(LoadError::new(ErrorKind::Cancelled)),
            }
        };
        if job.attempt.purpose == Purpose::Demand
            && !outcome.has_callers()
            && let Some(engine) = job.engine.upgrade()
        {
            engine.note_abandoned_load();
        }
        job.finish(result);
    });
    Some(waiter)
}
