//! A cache's own loader, and its calls of `load_all`: for bulk calls, and for batches of single loads.
//!
//! One batch is open at a time. It leaves with the key that fills it, or when its wait is over.

use std::any::Any;
use std::future::ready;
use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::select;

use super::call::{Call, LoaderFuture, Rows};
use super::guard::Load;
use super::loader::Loader;
use super::options::Batching;
use super::run::{CallSource, begin_in_place, spawn};
use super::waiter::Waiter;
use super::waits::Wait;
use crate::panics::{Contained, contain, discard};
use crate::runtime::Runtime;
use crate::sync::Mutex;
use crate::telemetry::{LoadSpan, Requests};
use crate::types::{CacheKey, CacheValue, LoadId, Tick};

struct Batch<K: CacheKey, V: CacheValue> {
    load: Load<'static, K, V>,
    opened: Tick,
    /// The requests whose keys it has gathered.
    requests: Requests,
}

type OpenBatch<K, V> = Mutex<Option<Batch<K, V>>>;

pub(crate) struct CacheLoader<K, V> {
    loader: Box<dyn Loader<K, V>>,
    loads_in_bulk: bool,
    /// An `OpenBatch`. Naming that would put its bounds on the public types that hold an origin.
    open_batch: Box<dyn Any + Send + Sync>,
}

impl<K: CacheKey, V: CacheValue> CacheLoader<K, V> {
    pub(crate) fn new(loader: impl Loader<K, V>) -> Self {
        Self {
            loads_in_bulk: contain(|| loader.loads_in_bulk()).unwrap_or(false),
            loader: Box::new(loader),
            open_batch: Box::new(OpenBatch::<K, V>::new(None)),
        }
    }

    pub(super) fn loader(&self) -> &dyn Loader<K, V> {
        &*self.loader
    }

    /// Whether the loader has a `load_all` of its own.
    pub(super) fn loads_in_bulk(&self) -> bool {
        self.loads_in_bulk
    }

    fn open_batch(&self) -> Option<&OpenBatch<K, V>> {
        self.open_batch.downcast_ref()
    }

    fn load_all(self: Arc<Self>, keys: Vec<K>) -> LoaderFuture<K, V> {
        let keys = Contained::new(keys);
        Box::pin(async move { Ok(Rows::of(self.loader.load_all(&keys).await?)) })
    }

    /// Starts a load of several keys, whose callers already have their waiters.
    pub(super) fn start(
        self: &Arc<Self>,
        load: &mut Load<'_, K, V>,
        runtime: &Runtime,
        requests: Requests,
    ) {
        let origin = self.clone();
        if !load.uses_tier() {
            return start_with(load, runtime, requests, |keys| origin.load_all(keys));
        }
        let (id, cause, cx) = (load.id(), load.cause(), load.cx().clone());
        let later = move |keys| {
            let call = Call::make(id, LoadSpan::new(cx.core().name(), cause), || {
                origin.load_all(keys)
            });
            requests.link(call.span());
            Box::pin(ready(Some(call))) as _
        };
        spawn(load, runtime, CallSource::Later(Some(Box::new(later))));
    }

    /// Puts a load of one key in the open batch, and returns a waiter for it.
    pub(super) fn add_to_batch(
        self: &Arc<Self>,
        load: &mut Load<'_, K, V>,
        runtime: &Runtime,
        batching: Batching,
    ) -> Option<Waiter<V>> {
        let cx = load.cx().clone();
        let (now, timeout) = (
            runtime.enter(|| cx.core().clock().now()),
            cx.options().timeout(),
        );
        load.count_from(now);
        let (request, is_wanted) = (Requests::current(), load.is_wanted());

        let mut open = self.open_batch()?.lock();
        let (id, is_new) = (
            open.as_ref().map_or(load.id(), |batch| batch.load.id()),
            open.is_none(),
        );
        let wait = is_wanted.then(|| Wait::for_new(id, cx.limiter()));
        let waiter = load
            .assign_flights(id, now + timeout)
            .map(|waiter| waiter.recorded_as(wait));
        let batch = match &mut *open {
            Some(batch) => {
                batch.load.absorb(load);
                batch
            }
            None => open.insert(Batch {
                load: load.take_owned(),
                opened: now,
                requests: Requests::default(),
            }),
        };
        batch.requests.append(request);
        let leaves_at = batch.opened + batching.max_wait.min(timeout);
        // A batch that is late may have its timer on a runtime that nobody drives.
        let leaving =
            open.take_if(|batch| batch.load.leads().len() >= batching.max_keys || now > leaves_at);
        drop(open);

        if let Some(mut batch) = leaving {
            self.start(&mut batch.load, runtime, batch.requests);
        } else if let Some(ended) = waiter
            .as_ref()
            .filter(|_| is_new)
            .map(|waiter| waiter.latch().clone().watch())
        {
            let (timer, home) = (
                BatchTimer {
                    origin: self.clone(),
                    id,
                },
                runtime.clone(),
            );
            // The load is started from this task, which must have a caller's context to pass on. If
            // taking that panics, it does so again there, and fails the load.
            let context = cx.hooks().caller_context().unwrap_or_default();
            context.spawn(
                runtime,
                Box::pin(async move {
                    select(pin!(cx.core().clock().sleep_until(leaves_at)), ended).await;
                    if let Some(mut batch) = timer.take().filter(|_| !cx.dropped().is_set()) {
                        timer.origin.start(&mut batch.load, &home, batch.requests);
                    }
                }),
            );
        }
        waiter
    }
}

/// Starts a load of several keys with a call that is made at once. Its callers already have their waiters.
pub(super) fn start_with<K: CacheKey, V: CacheValue>(
    load: &mut Load<'_, K, V>,
    runtime: &Runtime,
    requests: Requests,
    make: impl FnOnce(Vec<K>) -> LoaderFuture<K, V>,
) {
    let keys = match load.keys() {
        Ok(keys) => keys,
        Err(stop) => return load.complete(Err(stop)),
    };
    match begin_in_place(load, || runtime.enter(|| make(keys)), false) {
        ControlFlow::Break(outcome) => discard(outcome),
        ControlFlow::Continue(call) => {
            requests.link(call.span());
            spawn(load, runtime, CallSource::Made(call));
        }
    }
}

/// Sees that one batch is sent, unless it fills first.
struct BatchTimer<K: CacheKey, V: CacheValue> {
    origin: Arc<CacheLoader<K, V>>,
    id: LoadId,
}

impl<K: CacheKey, V: CacheValue> BatchTimer<K, V> {
    fn take(&self) -> Option<Batch<K, V>> {
        self.origin
            .open_batch()?
            .lock()
            .take_if(|batch| batch.load.id() == self.id)
    }
}

impl<K: CacheKey, V: CacheValue> Drop for BatchTimer<K, V> {
    /// The runtime has stopped. Dropping the batch's load cancels its flights.
    fn drop(&mut self) {
        drop(self.take());
    }
}
