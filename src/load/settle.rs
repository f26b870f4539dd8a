//! Waits for work that was begun earlier: loads, maintenance, notices, and what a tier is to be told.

use futures_util::future::{Either, select};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::context::LoadContext;
use crate::coherence::IfDown;
use crate::error::{Error, ErrorKind};
use crate::maintenance::CatchUp;
use crate::runtime::{caller_has_timers, yield_now};
use crate::types::{CacheKey, CacheValue};

/// Waits for the loads, writes, maintenance and notices begun before the call.
pub(crate) async fn settle<K: CacheKey, V: CacheValue>(cx: &LoadContext<K, V>) {
    cx.start_task_if_needed();
    let (core, store) = (cx.core(), cx.core().store());
    let (mut flights, mut writes) = (Vec::new(), Vec::new());
    for index in store.stripe_indices() {
        store.edit_stripe(index, |txn| {
            writes.extend(txn.writes().iter().map(|write| write.ends.clone().watch()));
            let led = txn.flights_mut().filter(|flight| flight.has_leader());
            flights.extend(led.map(|flight| flight.latch().clone().watch()));
        });
    }
    wait_for_all(flights).await;
    wait_for_all(writes).await;
    let mut progress = CatchUp::new(store);
    while core.catch_up_step(&mut progress) {
        yield_now().await;
    }
    store.wait_for_deliveries().await;
    wait_for_all(cx.async_listener().and_then(|listener| listener.watch())).await;
    core.publish_metrics();
}

/// Waits, for the call timeout at most, until the other instances can learn of our writes.
pub(crate) async fn flush<K, V>(cx: &LoadContext<K, V>, if_down: IfDown) -> Result<(), Error> {
    let Some((acknowledged, limit)) = cx.core().coherence().acknowledged(if_down) else {
        return Ok(());
    };
    cx.start_task_if_needed();
    let is_in_time = if caller_has_timers() {
        timeout(limit, acknowledged).await.is_ok()
    } else {
        // With no runtime, or one that has stopped, the sender is dropped at once.
        let (timer, elapsed) = oneshot::channel::<()>();
        match cx.runtime() {
            Ok(runtime) => {
                runtime.spawn(async move { _ = timeout(limit, { timer }.closed()).await })
            }
            Err(_) => drop(timer),
        }
        matches!(select(acknowledged, elapsed).await, Either::Left(_))
    };
    is_in_time
        .then_some(())
        .ok_or_else(|| Error::new(ErrorKind::Unavailable))
}

async fn wait_for_all(watches: impl IntoIterator<Item: Future<Output = ()>>) {
    for watch in watches {
        watch.await;
    }
}
