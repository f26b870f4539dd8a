//! Waits for work that was begun earlier: loads, maintenance, notices, what a tier is to be told, and
//! what a feed has to tell.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{BoxFuture, Either, select};
use tokio::sync::oneshot;

use super::context::LoadContext;
use crate::coherence::IfDown;
use crate::error::{Error, ErrorKind};
use crate::maintenance::CatchUp;
use crate::runtime::{caller_has_timers, sleep, yield_now};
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

/// Waits until the other instances can learn of our writes, for as long as their server answers.
pub(crate) async fn flush<K, V>(cx: &LoadContext<K, V>, if_down: IfDown) -> Result<(), Error> {
    let Some(flushing) = cx.core().coherence().flush(if_down) else {
        return Ok(());
    };
    cx.start_task_if_needed();
    match with_timers(cx, flushing).await {
        Some(true) => Ok(()),
        _ => Err(unsent()),
    }
}

/// Settles and flushes until `limit`, and does not give up on a server that is away.
pub(crate) async fn finish_within<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    limit: Duration,
) -> Result<(), Error> {
    let finishing = async {
        settle(cx).await;
        while flush(cx, IfDown::Wait).await.is_err() {
            yield_now().await;
        }
    };
    let deadline = with_timers(cx, Box::pin(async move { sleep(limit).await }));
    if let Either::Left(_) = select(pin!(finishing), pin!(deadline)).await {
        return Ok(());
    }
    Err(match cx.core().coherence().flush(IfDown::GiveUp) {
        Some(_) => unsent(),
        None => Error::new(ErrorKind::Timeout),
    })
}

fn unsent() -> Error {
    Error::unavailable("Redis has not acknowledged the invalidations, which stay queued")
}

/// Waits until the cache has nothing that a change made before the call has outdated.
#[cfg(feature = "feed")]
pub(crate) async fn catch_up<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
) -> Result<(), Error> {
    cx.start_task_if_needed();
    let Some(hearing) = cx.core().coherence().catch_up() else {
        return Ok(());
    };
    let heard = with_timers(cx, hearing).await;
    heard.unwrap_or_else(|| Err(Error::unavailable(ErrorKind::NoRuntime.to_string())))?;
    cx.core().clear_if_doubted();
    Ok(())
}

/// Runs a future that needs tokio's timers: here, or else on the cache's runtime, if it has one.
async fn with_timers<K, V, T: Send + 'static>(
    cx: &LoadContext<K, V>,
    future: BoxFuture<'static, T>,
) -> Option<T> {
    if caller_has_timers() {
        return Some(future.await);
    }
    // A runtime that has stopped drops the sender at once.
    let (mut send, receive) = oneshot::channel();
    cx.runtime().ok()?.spawn(async move {
        let output = match select(future, pin!(send.closed())).await {
            Either::Left((output, _)) => output,
            Either::Right(_) => return,
        };
        let _ = send.send(output);
    });
    receive.await.ok()
}

async fn wait_for_all(watches: impl IntoIterator<Item: Future<Output = ()>>) {
    for watch in watches {
        watch.await;
    }
}
