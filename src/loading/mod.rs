//! Runs loads and upkeep on tokio.

mod call;
mod fetch;
mod futures;
mod janitor;
mod job;
mod runtime;
mod source;

use std::sync::Arc;

pub use self::futures::{Get, GetWith};
pub(crate) use self::janitor::Task;
pub use self::source::Loader;
pub(crate) use self::source::{FnLoader, LoaderSource};

use crate::engine::{CacheKey, CacheValue, Engine};
use crate::policy::Precision;

/// An engine, with the means to load into it.
pub(crate) struct Loads<K, V> {
    pub(crate) engine: Arc<Engine<K, V>>,
    pub(crate) task: Arc<Task>,
}

impl<K, V> Clone for Loads<K, V> {
    fn clone(&self) -> Self {
        Self {
            engine: self.engine.clone(),
            task: self.task.clone(),
        }
    }
}

impl<K: CacheKey, V: CacheValue> Loads<K, V> {
    /// Waits for the loads, upkeep and notices begun before the call.
    pub(crate) async fn settle(&self) {
        self.task.revive();
        for flight in self.engine.watch_flights() {
            flight.await;
        }
        let mark = self.engine.mark();
        while self.engine.work_toward(mark, Precision::Exact).is_none() {
            runtime::yield_now().await;
        }
        for delivery in self.engine.watch_deliveries() {
            delivery.await;
        }
    }
}
