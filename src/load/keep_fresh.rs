//! A task that reloads one key at intervals, with no reads.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use tokio::sync::oneshot;

use super::batch::CacheLoader;
use super::context::LoadContext;
use super::single::reload;
use crate::error::{Error, ErrorKind};
use crate::panics::{Contained, contain, discard, quietly};
use crate::telemetry::warn_of_failed_refresh;
use crate::types::{CacheKey, CacheValue, KeyHash, Nanos};

/// So that a load which is ready at once cannot keep its thread.
const SHORTEST_INTERVAL: Nanos = Nanos::from_millis(1);

/// Keeps one key reloading until it is dropped. It does not keep its cache alive.
///
/// [`AsyncLoadingCache::keep_fresh`](crate::AsyncLoadingCache::keep_fresh) makes one.
#[derive(Debug)]
#[must_use = "the key is reloaded only while this lives"]
pub struct KeepFresh {
    _stops_when_dropped: oneshot::Sender<()>,
}

pub(crate) async fn keep_fresh<K: CacheKey, V: CacheValue>(
    cx: &Arc<LoadContext<K, V>>,
    (hash, key): (KeyHash, K),
    loader: &Arc<CacheLoader<K, V>>,
    every: Duration,
) -> Result<KeepFresh, Error> {
    let key = Contained::new(key);
    discard(reload(cx, hash, &*key, loader).await?);
    let runtime = cx.runtime().map_err(Error::new)?;
    let context = cx.hooks().caller_context().map_err(Error::panicked)?;
    let (guard, guard_dropped) = oneshot::channel();
    let stopped = select(guard_dropped, cx.dropped().clone().watch());
    let (clock, every) = (
        cx.core().clock().clone(),
        Nanos::from(every).max(SHORTEST_INTERVAL),
    );
    let (cx, loader) = (Arc::downgrade(cx), Arc::downgrade(loader));
    let reloading = async move {
        loop {
            clock.sleep_until(clock.now() + every).await;
            let Some((cx, loader)) = cx
                .upgrade()
                .filter(|cx| !cx.is_closed())
                .zip(loader.upgrade())
            else {
                return;
            };
            if is_backed_off(&cx, hash, &key) {
                continue;
            }
            match reload(&cx, hash, &*key, &loader).await {
                Err(error) if error.kind() != ErrorKind::Closed => {
                    quietly(|| warn_of_failed_refresh(cx.core().name(), error.kind()));
                }
                result => discard(result),
            }
        }
    };
    // A reload that has begun is the cache's own, and goes on when this task stops.
    context.spawn(
        &runtime,
        Box::pin(async move { _ = select(stopped, pin!(reloading)).await }),
    );
    Ok(KeepFresh {
        _stops_when_dropped: guard,
    })
}

fn is_backed_off<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    hash: KeyHash,
    key: &K,
) -> bool {
    let state = contain(|| cx.core().key_state(hash, |other| other == key));
    state.is_ok_and(|state| state.backed_off_for.is_some())
}
