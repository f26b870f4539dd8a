//! Calls whose load the caller polls itself: `get_with_inline`, whose future may borrow, and
//! `get_with_blocking`.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;
use std::task::Context;

use futures_util::{FutureExt, TryFutureExt};

use super::begin::Asker;
use super::call::{LoadResult, Loaded, Rows};
use super::context::LoadContext;
use super::request::{Reply, Request, Started};
use super::run::{CallSource, PendingLoad, begin_in_place, prepare_to_wait, run};
use super::single::look;
use crate::core::Freshness;
use crate::error::{Error, ErrorKind, LoadError};
use crate::key::Key;
use crate::panics::{Panic, contain};
use crate::sync::block_on;
use crate::types::{CacheKey, CacheValue, KeyHash, RunOn};

/// A hit; or else the call's other half, which is boxed so that a hit's future stays small.
pub(crate) fn get_inline<
    K: CacheKey,
    V: CacheValue,
    M,
    F: Future<Output = Result<V, LoadError>>,
>(
    cx: &Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: impl Key<K, M>,
    load: F,
) -> Result<ControlFlow<V, impl Future<Output = Result<V, Error>>>, Error> {
    if let Some(((value, ()), freshness)) = look(cx, hash, &key).map_err(Error::panicked)? {
        if freshness == Freshness::DueForRefresh {
            cx.note_skipped_refresh("get_with_inline");
        }
        return Ok(ControlFlow::Break(value));
    }
    let request =
        Request::new(cx, hash, key, Asker::new(RunOn::Caller)).map_err(Error::panicked)?;
    let load = Box::pin(load).map_ok(|value| Rows::One(Loaded::New(value)));
    let reply = Box::pin(resolve(cx, request, |_| load));
    Ok(ControlFlow::Continue(
        reply.map(|reply| Ok(reply.map_err(Error::panicked)??.0.value)),
    ))
}

/// Waits for the key's flight, or leads it with the future that `make` makes from the request's key.
async fn resolve<K: CacheKey, V: CacheValue, F: Future<Output = LoadResult<K, V>> + Unpin>(
    cx: &Arc<LoadContext<K, V>>,
    request: Request<K, V>,
    make: impl FnOnce(&mut Request<K, V>) -> F,
) -> Result<Reply<V>, Panic> {
    // The request goes first, so that a dropped leader does not count as its own flight's caller.
    let mut running = pin!(None);
    let (run_on, mut request, mut make) = (request.run_on(), request, Some(make));
    loop {
        if let Some((mut load, _)) = request.begin(cx)? {
            let (wait, make) = (load.record_wait(), make.take());
            let started = match make {
                None => Started::Done(load.reject(ErrorKind::Cancelled)),
                Some(make) => match begin_in_place(&mut load, || make(&mut request), true) {
                    ControlFlow::Break(outcome) => Started::Done(outcome),
                    ControlFlow::Continue(call) => {
                        let (deadline, waiter) =
                            prepare_to_wait(&mut load, cx.core().clock().now());
                        let mut pending = PendingLoad {
                            source: CallSource::Made(call),
                            load,
                        };
                        running.set(Some(async move { run(&mut pending, deadline).await }));
                        waiter.map(|waiter| waiter.recorded_as(wait)).into()
                    }
                },
            };
            request.set_started(started);
        }
        let mut poll = |request: &mut Request<K, V>, task: &mut Context<'_>| {
            if (running.as_mut().as_pin_mut()).is_some_and(|run| run.poll(task).is_ready()) {
                running.set(None);
            }
            request.poll(cx, task)
        };
        let reply = if run_on == RunOn::Thread {
            let in_time = (cx.core().clock())
                .block_until(request.slow_at(), poll_fn(|task| poll(&mut request, task)));
            in_time.unwrap_or_else(|| {
                request.note_slow();
                block_on(poll_fn(|task| poll(&mut request, task)))
            })
        } else {
            poll_fn(|task| poll(&mut request, task)).await
        };
        if let Some(reply) = reply.filter(|reply| !request.got_typed_error(reply)) {
            return Ok(reply);
        }
    }
}

pub(crate) fn get_blocking<K: CacheKey, V: CacheValue, M>(
    cx: &Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: impl Key<K, M>,
    load: impl FnOnce(K) -> Result<V, LoadError>,
) -> Result<V, Error> {
    if let Some(((value, ()), freshness)) = cx.core().get(hash, |stored| key.matches(stored)) {
        if freshness == Freshness::DueForRefresh {
            cx.note_skipped_refresh("get_with_blocking");
        }
        return Ok(value);
    }
    // The loader's own panic goes on to its caller, once the flight has ended.
    let mut own_panic = None;
    let make = |request: &mut Request<K, V>| {
        let loaded = request.take_key().map(|key| contain(|| load(key)));
        let loaded = loaded.and_then(|loaded| loaded.map_err(|panic| own_panic = Some(panic)).ok());
        let loaded = loaded.unwrap_or_else(|| Err(LoadError::new(ErrorKind::Panicked)));
        std::future::ready(loaded.map(|value| Rows::One(Loaded::New(value))))
    };
    let request = Request::new(cx, hash, key, Asker::new(RunOn::Thread));
    let reply = request.and_then(|request| block_on(resolve(cx, request, make)));
    match own_panic.map_or(reply, Err) {
        Ok(reply) => Ok(reply?.0.value),
        Err(panic) => panic.resume(),
    }
}
