//! Waits for work that was begun earlier: loads, upkeep, notices, and what the fleet is to be told.

use futures_util::future::{Either, select};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Loads;
use super::notifier::Notifier;
use super::runtime::{self, caller_has_timers};
use crate::engine::{CacheKey, CacheValue, Cursor, IfDown};
use crate::error::{Error, ErrorKind};
use crate::policy::Precision;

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
