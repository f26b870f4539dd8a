//! Gathers single misses and refreshes into calls of `load_all`.
//!
//! One batch is open at a time. It leaves with the key that fills it, or when its wait is over.

use std::pin::pin;
use std::sync::{Arc, Weak};

use futures_util::future::select;

use super::job::Flights;
use super::loader::Origin;
use super::manifest::Manifest;
use super::runtime::Runtime;
use crate::engine::LoadId;
use crate::engine::{Batching, CacheKey, CacheValue, Engine, Ticket, Waiter};
use crate::error::{ErrorKind, LoadError};
use crate::panics::discard;
use crate::telemetry::Requests;
use crate::values::Purpose;

/// Where a key's load goes if it is batched.
pub(crate) struct Batcher<'a, K, V> {
    pub(super) origin: &'a Arc<Origin<K, V>>,
    pub(super) batching: Batching,
}

impl<K: CacheKey, V: CacheValue> Batcher<'_, K, V> {
    /// Puts a flight in the open batch, and returns a waiter for it.
    pub(super) fn add(
        self,
        engine: &Arc<Engine<K, V>>,
        runtime: &Runtime,
        key: K,
        ticket: Ticket,
        purpose: Purpose,
    ) -> Waiter<V> {
        let Self { origin, batching } = self;
        let now = runtime.enter(|| engine.clock().now());
        let request = Requests::current();
        let mut open = origin.open_batch.lock();
        let batch = open.get_or_insert_with(|| Manifest::new(Some(now)));
        let outcome = engine.detach(&ticket, batch.id, now + engine.load_timeout());
        let mut waiter = engine.leader(&ticket, outcome.clone());
        if purpose == Purpose::Demand {
            waiter = waiter.recorded_as(engine.wait_for_new(batch.id));
        }
        batch.add(key, ticket, purpose);
        batch.requests.append(request);
        let (id, is_new) = (batch.id, batch.len() == 1);
        let departure = batch.opened.unwrap_or(now) + batching.max_wait.min(engine.load_timeout());
        // A batch that is overdue may have its timer on a runtime that nobody drives.
        let leaving = open.take_if(|batch| batch.len() >= batching.max_keys || now > departure);
        drop(open);

        if let Some(batch) = leaving {
            batch.dispatch_to(engine, runtime, origin);
        } else if is_new {
            let timer = Timer {
                engine: Arc::downgrade(engine),
                origin: origin.clone(),
                batch: id,
            };
            let (clock, ended, home) = (
                engine.clock().clone(),
                outcome.clone().watch(),
                runtime.clone(),
            );
            runtime.spawn(async move {
                select(pin!(clock.sleep_until(departure)), ended).await;
                timer.see_off(|engine, batch| batch.dispatch_to(engine, &home, &timer.origin));
            });
        }
        waiter
    }
}

/// The duty to see one batch off, unless it fills first.
struct Timer<K: CacheKey, V: CacheValue> {
    engine: Weak<Engine<K, V>>,
    origin: Arc<Origin<K, V>>,
    batch: LoadId,
}

impl<K: CacheKey, V: CacheValue> Timer<K, V> {
    fn see_off(&self, send: impl FnOnce(&Arc<Engine<K, V>>, Manifest<K>)) {
        let batch = self
            .origin
            .open_batch
            .lock()
            .take_if(|open| open.id == self.batch);
        match (batch, self.engine.upgrade()) {
            (Some(batch), Some(engine)) => send(&engine, batch),
            (batch, _) => discard(batch),
        }
    }
}

impl<K: CacheKey, V: CacheValue> Drop for Timer<K, V> {
    fn drop(&mut self) {
        self.see_off(|engine, batch| {
            batch.finish(engine, Err(LoadError::new(ErrorKind::Cancelled)))
        });
    }
}
