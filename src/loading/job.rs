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
use crate::engine::{CacheKey, CacheValue, Engine, Loaded, Outcome, Ticket};
use crate::error::{ErrorKind, LoadError};
use crate::latch::Latch;
use crate::panics::discard;
use crate::time::Tick;

/// The flights that one loader call is for.
pub(super) trait Flights<K, V>: Send + 'static {
    type Loaded: Send + 'static;

    fn tickets(&self) -> impl Iterator<Item = &Ticket>;

    /// When the first of them was asked for, if that was before now.
    fn opened(&self) -> Option<Tick> {
        None
    }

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

/// Moves a load to a task, and returns where the outcome of its last flight will appear.
pub(super) fn spawn<K: CacheKey, V: CacheValue, T: Flights<K, V>>(
    engine: &Arc<Engine<K, V>>,
    runtime: &Runtime,
    flights: T,
    mut attempt: Attempt<LoadFuture<T::Loaded>>,
) -> Arc<Latch<Outcome<V>>> {
    let clock = engine.clock().clone();
    let now = runtime.enter(|| clock.now());
    attempt.time_from(now);
    let deadline = flights.opened().unwrap_or(now) + engine.load_timeout();
    let outcomes = flights
        .tickets()
        .map(|ticket| engine.detach(ticket, deadline));
    let outcome = outcomes.reduce(|_, last| last).unwrap_or_default();
    // Only a cache that is being dropped ends a flight before its task does.
    let abandoned = outcome.clone().watch();
    let mut job = Job {
        engine: Arc::downgrade(engine),
        flights: Some(flights),
        attempt,
    };
    runtime.spawn(async move {
        let result = {
            let run = pin!(
                job.attempt
                    .run_until(|| job.engine.upgrade(), &clock, deadline)
            );
            match select(run, abandoned).await {
                Either::Left((result, _)) => result,
                Either::Right(_) => Err(LoadError::new(ErrorKind::Cancelled)),
            }
        };
        job.finish(result);
    });
    outcome
}
