//! A call for many keys: take what is cached, join what is loading, and lead the rest in one load.

use std::collections::{HashMap, HashSet};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, TryFutureExt};

use tokio::task::coop::{consume_budget, unconstrained};

use super::batch::{CacheLoader, start_with};
use super::begin::{Asker, start_refresh};
use super::call::{LoaderFuture, Rows};
use super::context::LoadContext;
use super::guard::Load;
use super::remote::deferred::DeferredLoader;
use super::request::{Request, Started};
use super::single::{Step, after_lookup, look};
use super::waiter::Waiter;
use super::waits::Wait;
use crate::core::Freshness;
use crate::error::{Error, ErrorKind, LoadError};
use crate::panics::{Contained, contain, quietly};
use crate::runtime::Runtime;
use crate::telemetry::Requests;
use crate::types::{CacheKey, CacheValue, KeyHash, Outcome, RunOn, Tick};

const ASKER: Asker = Asker {
    is_bulk: true,
    may_merge: true,
    ..Asker::new(RunOn::Task)
};

/// What a bulk caller has, and what it has yet to get.
struct GetAllState<'a, K: CacheKey, V: CacheValue> {
    cx: &'a Arc<LoadContext<K, V>>,
    values: HashMap<K, V>,
    failure: Option<Error>,
    has_missed: bool,
    requests: Vec<Request<K, V>>,
    /// The flights that it leads, and has yet to start.
    load: Option<Load<'a, K, V>>,
}

impl<'a, K: CacheKey, V: CacheValue> GetAllState<'a, K, V> {
    fn new(cx: &'a Arc<LoadContext<K, V>>) -> Self {
        Self {
            cx,
            values: HashMap::new(),
            failure: None,
            has_missed: false,
            requests: Vec::new(),
            load: None,
        }
    }

    fn record(&mut self, key: Option<K>, result: Result<V, Error>) {
        let insert = |value| {
            contain(|| key.and_then(|key| self.values.insert(key, value))).map_err(Error::panicked)
        };
        if let Err(error) = result.and_then(insert)
            && !error.is_left_out()
        {
            self.failure.get_or_insert(error);
        }
    }

    /// The whole call takes one unit of tokio's budget. With one for each key, every key that is
    /// answered at once would be polled again each time that the budget ran out.
    async fn finish(self) -> Result<HashMap<K, V>, Error> {
        if self.has_missed {
            consume_budget().await;
        }
        self.failure.map_or(Ok(self.values), Err)
    }

    fn add(&mut self, mut load: Load<'a, K, V>) {
        match &mut self.load {
            Some(first) => first.absorb(&mut load),
            None => self.load = Some(load),
        }
    }

    /// Takes what is cached, and starts the flights of the refreshes that are due if it `can_load`.
    fn look_up(&mut self, keys: Vec<(KeyHash, K)>, can_load: bool) {
        for (hash, key) in distinct(keys) {
            match look(self.cx, hash, &key) {
                Ok(Some(((value, ()), freshness))) => {
                    if freshness == Freshness::DueForRefresh && can_load {
                        quietly(|| {
                            start_refresh(self.cx, (hash, &key), ASKER, |_| ())
                                .into_iter()
                                .for_each(|(load, ())| self.add(load))
                        });
                    }
                    self.record(Some(key), Ok(value));
                }
                Ok(None) => self
                    .requests
                    .extend(Request::new(self.cx, hash, key, ASKER).ok()),
                Err(panic) => self.record(None, Err(Error::panicked(panic))),
            }
        }
    }

    /// Begins every request, and returns the load of those that lead. `runtime` is where that can run.
    fn begin(&mut self, runtime: &Result<Runtime, ErrorKind>) -> Option<Load<'a, K, V>> {
        let mut requests = std::mem::take(&mut self.requests);
        (requests.iter_mut()).for_each(|request| self.begin_one(request, runtime));
        // The origin is being called anyway, and the loader cannot be called again later.
        for request in requests.iter_mut().filter(|_| runtime.is_ok()) {
            if self.load.is_some() && request.stop_being_held() {
                self.begin_one(request, runtime);
            }
        }
        self.requests = requests;
        self.load.take()
    }

    fn begin_one(&mut self, request: &mut Request<K, V>, runtime: &Result<Runtime, ErrorKind>) {
        let started = match (request.begin(self.cx), runtime) {
            (Ok(None), _) => return,
            (Ok(Some((load, _))), Ok(_)) => {
                let id = self.load.as_ref().unwrap_or(&load).id();
                let waiter = load.assign_flights(id, Tick::NEVER);
                self.add(load);
                waiter
                    .map(|waiter| waiter.recorded_as(Some(Wait::for_new(id, self.cx.limiter()))))
                    .into()
            }
            (Ok(Some((mut load, _))), Err(kind)) => Started::Done(load.reject(*kind)),
            (Err(panic), _) => Started::Done(Outcome::Failed(Error::panicked(panic))),
        };
        request.set_started(started);
    }

    /// Waits for the requests, and keeps those that must begin again. Returns whether there are any.
    async fn collect(&mut self, can_load: bool) -> bool {
        let cx = self.cx;
        self.has_missed |= !self.requests.is_empty();
        let wait = |mut request: Request<K, V>| async move {
            (poll_fn(|task| request.poll(cx, task)).await, request)
        };
        let mut waits = FuturesUnordered::from_iter(self.requests.drain(..).map(wait));
        while self.failure.is_none()
            && let Some((reply, mut request)) = unconstrained(waits.next()).await
        {
            match reply.filter(|reply| !(can_load && request.got_typed_error(reply))) {
                Some(reply) => {
                    self.record(request.take_key(), reply.map(|(answer, _)| answer.value))
                }
                None => self.requests.push(request),
            }
        }
        self.failure.is_none() && !self.requests.is_empty()
    }
}

/// The keys in the order given, each once.
fn distinct<K: CacheKey>(keys: Vec<(KeyHash, K)>) -> impl Iterator<Item = (KeyHash, K)> {
    let mut seen = HashSet::with_capacity(keys.len());
    let is_first = Vec::from_iter(keys.iter().map(|(_, key)| seen.insert(key)));
    (keys.into_iter().zip(is_first)).filter_map(|(key, is_first)| is_first.then_some(key))
}

pub(crate) async fn get_all_with<K: CacheKey, V: CacheValue, L, F>(
    cx: &Arc<LoadContext<K, V>>,
    keys: Vec<(KeyHash, K)>,
    loader: L,
) -> Result<HashMap<K, V>, Error>
where
    L: FnOnce(Vec<K>) -> F,
    F: Future<Output = Result<Vec<(K, V)>, LoadError>> + Send + 'static,
{
    let make = |loader: L, keys| {
        Box::pin(loader(keys).map_ok(|rows| Rows::of(rows))) as LoaderFuture<K, V>
    };
    let (mut state, mut loader, mut may_defer) = (GetAllState::new(cx), Some(loader), true);
    state.look_up(keys, cx.runtime().is_ok());
    loop {
        let runtime = loader
            .as_ref()
            .map_or(Err(ErrorKind::Cancelled), |_| cx.runtime());
        if let (Some(mut load), Ok(runtime)) = (state.begin(&runtime), runtime)
            && let Some(own) = loader.take()
        {
            // A caller whose keys only need refreshing has its values, and must not wait for the tier.
            // A retrying caller may not be polled in time again. So the closure of either is called now.
            if may_defer && load.is_wanted() && load.uses_tier() {
                let (mut deferred, _): (DeferredLoader<K, V, L>, Option<Waiter<V>>) =
                    DeferredLoader::start(&mut load, runtime, own, make);
                let mut slowest = state
                    .requests
                    .iter_mut()
                    .filter(|request| request.is_leader())
                    .min_by_key(|request| request.slow_at());
                let is_asked = poll_fn(|task| match deferred.poll(task) {
                    Poll::Ready(()) => Poll::Ready(true),
                    Poll::Pending => (slowest.as_mut()).map_or(Poll::Pending, |request| {
                        request.poll_slow(cx, task).map(|()| false)
                    }),
                });
                loader = is_asked.await.then(|| deferred.into_loader()).flatten();
            } else {
                start_with(&mut load, &runtime, Requests::default(), |keys| {
                    make(own, keys)
                });
            }
        }
        if !state.collect(loader.is_some()).await {
            return state.finish().await;
        }
        may_defer = false;
    }
}

/// As `get_all_with`, through a cache's own loader.
pub(crate) async fn get_all<K: CacheKey, V: CacheValue>(
    cx: &Arc<LoadContext<K, V>>,
    keys: Vec<(KeyHash, K)>,
    origin: &Arc<CacheLoader<K, V>>,
) -> Result<HashMap<K, V>, Error> {
    let mut state = GetAllState::new(cx);
    if !origin.loads_in_bulk() {
        return get_each(state, keys, origin).await;
    }
    state.look_up(keys, cx.runtime().is_ok());
    loop {
        let runtime = cx.runtime();
        if let (Some(mut load), Ok(runtime)) = (state.begin(&runtime), runtime) {
            origin.start(&mut load, &runtime, Requests::default());
        }
        if !state.collect(true).await {
            return state.finish().await;
        }
    }
}

/// Loads each key by itself, all at once.
async fn get_each<K: CacheKey, V: CacheValue>(
    mut state: GetAllState<'_, K, V>,
    keys: Vec<(KeyHash, K)>,
    origin: &Arc<CacheLoader<K, V>>,
) -> Result<HashMap<K, V>, Error> {
    let (cx, mut waits) = (state.cx, FuturesUnordered::new());
    for (hash, key) in distinct(keys) {
        match after_lookup(cx, (hash, &key), origin, look(cx, hash, &key)) {
            Step::Done(done) => state.record(Some(key), done.map(|(value, (), _)| value)),
            Step::Missed(mut miss) => {
                state.has_missed = true;
                miss.begin(cx);
                let key = Contained::new(key);
                waits.push(async move { (miss.wait(cx).await, key) });
            }
        }
    }
    while state.failure.is_none()
        && let Some((reply, key)) = unconstrained(waits.next()).await
    {
        state.record(
            Some(key.into_inner()),
            reply.map(|(answer, _)| answer.value),
        );
    }
    state.finish().await
}
