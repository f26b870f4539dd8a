//! Runs loads and upkeep on tokio.

mod attempt;
mod batch;
mod bulk;
mod call;
mod fetch;
mod futures;
mod haul;
mod inline;
mod janitor;
mod job;
mod loader;
mod manifest;
mod notifier;
mod relay;
#[cfg_attr(cortado_shuttle, path = "model_runtime.rs")]
mod runtime;
mod source;
mod trip;
mod waiting;
mod write_through;

use std::sync::Arc;

use futures_util::future::{Either, select};
use tokio::sync::oneshot;
use tokio::time::timeout;

pub use self::futures::{Get, GetWith};
pub(crate) use self::janitor::Task;
pub use self::loader::Loader;
pub(crate) use self::loader::{FnLoader, Origin};
pub(crate) use self::notifier::{AsyncListener, Notifier};
pub(crate) use self::source::EntrySource;

use self::runtime::caller_has_timers;
use crate::engine::{CacheKey, CacheValue, Cursor, Engine, IfDown};
use crate::error::{Error, ErrorKind};
use crate::policy::Precision;

/// What an async cache has beside its engine.
pub(crate) struct Services<K, V> {
    pub(crate) task: Arc<Task>,
    pub(crate) notifier: Option<Arc<Notifier<K, V>>>,
}

impl<K, V> Drop for Services<K, V> {
    fn drop(&mut self) {
        if let Some(notifier) = &self.notifier {
            notifier.dismissed.set(());
        }
    }
}

/// An engine, with the means to load into it.
pub(crate) struct Loads<'a, K, V> {
    pub(crate) engine: &'a Arc<Engine<K, V>>,
    pub(crate) services: &'a Arc<Services<K, V>>,
}

impl<K, V> Copy for Loads<'_, K, V> {}

impl<K, V> Clone for Loads<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K: CacheKey, V: CacheValue> Loads<'_, K, V> {
    /// Waits for the loads, writes, upkeep and notices begun before the call.
    pub(crate) async fn settle(self) {
        self.engine.revive_janitor();
        let (flights, writes) = (self.engine.watch_flights(), self.engine.watch_writes());
        wait_for_all(flights).await;
        wait_for_all(writes).await;
        self.catch_up().await;
        let mut cursor = Cursor::default();
        while let Some(next) = self.engine.sweep_step(cursor) {
            cursor = next;
            self.catch_up().await;
            runtime::yield_now().await;
        }
        self.catch_up().await;
        while self.engine.purge_some() {
            runtime::yield_now().await;
        }
        wait_for_all(self.engine.watch_deliveries()).await;
        wait_for_all(self.services.notifier.as_ref().and_then(Notifier::watch)).await;
        self.engine.publish();
    }

    /// Waits, for the call timeout at most, until the other instances can learn of our writes.
    pub(crate) async fn flush(self, if_down: IfDown) -> Result<(), Error> {
        let Some(fleet) = self.engine.fleet() else {
            return Ok(());
        };
        self.engine.revive_janitor();
        let (acknowledged, limit) = (
            fleet.peers.acknowledged(if_down),
            fleet.peers.call_timeout(),
        );
        let in_time = if caller_has_timers() {
            timeout(limit, acknowledged).await.is_ok()
        } else {
            // With no runtime, or one that has stopped, the sender is dropped at once.
            let (alarm, rung) = oneshot::channel::<()>();
            if let Ok(runtime) = self.services.task.runtime() {
                runtime.spawn(async move { _ = timeout(limit, { alarm }.closed()).await });
            } else {
                drop(alarm);
            }
            matches!(select(acknowledged, rung).await, Either::Left(_))
        };
        in_time
            .then_some(())
            .ok_or_else(|| Error::new(ErrorKind::Unavailable))
    }

    async fn catch_up(self) {
        let mark = self.engine.mark();
        while self.engine.work_toward(mark, Precision::Exact).is_none() {
            runtime::yield_now().await;
        }
    }
}

async fn wait_for_all(watches: impl IntoIterator<Item: Future<Output = ()>>) {
    for watch in watches {
        watch.await;
    }
}
