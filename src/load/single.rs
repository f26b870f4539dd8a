//! A call for one key whose load the cache owns: `get_with`, `get`, `get_entry`, `or_spawn`
//! and `refresh`.

use std::future::{pending, poll_fn};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;

use super::begin::{Asker, RefreshState, peek_refresh_state, start_refresh};
use super::context::LoadContext;
use super::guard::Load;
use super::remote::deferred::DeferredLoader;
use super::request::{Reply, Request, Started};
use super::run::start_in_task;
use super::source::KeyLoader;
use super::waiter::Waiter;
use crate::core::{Detail, Freshness};
use crate::error::{Error, ErrorKind};
use crate::key::Key;
use crate::panics::{Contained, Panic, contain, quietly};
use crate::runtime::Runtime;
use crate::types::{Answer, CacheKey, CacheValue, EntryMeta, KeyHash, LoadCause, Outcome, RunOn};
use crate::values::{Entry, Found, Status};

/// What the table has for a key.
pub(super) type Looked<V, D> = Result<Option<((V, D), Freshness)>, Panic>;

#[inline]
pub(super) fn look<K: CacheKey, V: CacheValue, M, D: Detail>(
    cx: &LoadContext<K, V>,
    hash: KeyHash,
    key: &impl Key<K, M>,
) -> Looked<V, D> {
    cx.start_task_if_needed();
    contain(|| cx.core().get(hash, |stored| key.matches(stored)))
}

/// Where a call stands after its lookup.
pub(super) enum Step<K, V, L, D> {
    Done(Result<(V, D, Status), Error>),
    Missed(Miss<K, V, L>),
}

/// Refreshes a value that is due, or makes the request for one that is absent.
#[inline]
pub(super) fn after_lookup<K: CacheKey, V: CacheValue, M, L: KeyLoader<K, V>, D>(
    cx: &Arc<LoadContext<K, V>>,
    (hash, key): (KeyHash, impl Key<K, M>),
    loader: L,
    lookup: Looked<V, D>,
) -> Step<K, V, L, D> {
    Step::Done(match lookup {
        Ok(Some(((value, detail), Freshness::Fresh))) => Ok((value, detail, Status::Hit)),
        Ok(Some(((value, detail), Freshness::DueForRefresh))) => {
            Ok((value, detail, refresh(cx, hash, key, loader)))
        }
        Ok(None) => match Miss::new(cx, (hash, key), loader, LoadCause::Miss) {
            Ok(miss) => return Step::Missed(miss),
            Err(error) => Err(error),
        },
        Err(panic) => Err(Error::panicked(panic)),
    })
}

pub(crate) async fn get_entry<K: CacheKey, V: CacheValue, M>(
    cx: &Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: impl Key<K, M>,
    loader: impl KeyLoader<K, V>,
) -> Result<(Entry<V>, Status), Error> {
    let lookup = look::<_, _, _, EntryMeta>(cx, hash, &key);
    let (value, meta, status) = match after_lookup(cx, (hash, key), loader, lookup) {
        Step::Done(done) => done?,
        Step::Missed(miss) => miss
            .wait(cx)
            .await
            .map(|(Answer { value, meta }, status)| (value, meta, status))?,
    };
    Ok((meta.describe(value, cx.core().now()), status))
}

type FindResult<V> = Result<Found<V>, Error>;

/// A fresh value; or else the one that is due for refresh, if there is one.
#[inline(always)]
pub(crate) fn look_for_fresh<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    hash: KeyHash,
    is: impl Fn(&K) -> bool,
) -> Result<Found<V>, Option<V>> {
    cx.start_task_if_needed();
    match cx.core().get_with_age(hash, is) {
        Some(((value, age), Freshness::Fresh)) => Ok(Found {
            value,
            status: Status::Hit,
            age: age.into(),
        }),
        due => Err(due.map(|((value, _), _)| value)),
    }
}

/// The rest of a call that found no fresh value. It is boxed, so that a hit's future stays small.
#[inline(never)]
pub(crate) fn find<'a, K: CacheKey, V: CacheValue, M>(
    cx: &'a Arc<LoadContext<K, V>>,
    (hash, key): (KeyHash, impl Key<K, M>),
    loader: impl KeyLoader<K, V> + Send + 'a,
    due: Option<V>,
) -> ControlFlow<FindResult<V>, BoxFuture<'a, FindResult<V>>> {
    let age = || cx.core().age(hash, |stored| key.matches(stored));
    let lookup = Ok(due.map(|value| ((value, age()), Freshness::DueForRefresh)));
    match after_lookup(cx, (hash, key), loader, lookup) {
        Step::Done(done) => {
            ControlFlow::Break(done.map(|(value, age, status)| Found { value, status, age }))
        }
        Step::Missed(miss) => ControlFlow::Continue(Box::pin(async {
            let (answer, status) = miss.wait(cx).await?;
            Ok(answer.into_found(status, cx.core().now()))
        })),
    }
}

/// Loads a key now, whether or not it has a value.
pub(crate) async fn reload<K: CacheKey, V: CacheValue, M>(
    cx: &Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: impl Key<K, M>,
    loader: impl KeyLoader<K, V>,
) -> Result<V, Error> {
    let miss = Miss::new(cx, (hash, key), loader, LoadCause::Reload)?;
    Ok(miss.wait(cx).await?.0.value)
}

/// A request, and the loader that it keeps until that is used, in case it is handed the lead.
pub(super) struct Miss<K, V, L> {
    request: Request<K, V>,
    loader: Option<L>,
    /// The loader instead, while the tier is asked whether it is needed.
    deferred: Option<Box<DeferredLoader<K, V, L>>>,
    may_defer: bool,
}

impl<K: CacheKey, V: CacheValue, L: KeyLoader<K, V>> Miss<K, V, L> {
    #[inline]
    fn new<M>(
        cx: &LoadContext<K, V>,
        (hash, key): (KeyHash, impl Key<K, M>),
        loader: L,
        cause: LoadCause,
    ) -> Result<Self, Error> {
        let may_merge = cause == LoadCause::Miss && is_batched(cx, &loader);
        let asker = Asker {
            cause,
            may_merge,
            ..Asker::new(RunOn::Task)
        };
        Ok(Self {
            request: Request::new(cx, hash, key, asker).map_err(Error::panicked)?,
            loader: Some(loader),
            deferred: None,
            may_defer: L::STARTS_EAGERLY && cause == LoadCause::Miss,
        })
    }

    pub(super) async fn wait(mut self, cx: &Arc<LoadContext<K, V>>) -> Reply<V> {
        poll_fn(|task| self.poll(cx, task)).await
    }

    #[inline]
    pub(super) fn poll(
        &mut self,
        cx: &Arc<LoadContext<K, V>>,
        task: &mut Context<'_>,
    ) -> Poll<Reply<V>> {
        loop {
            self.begin(cx);
            if self
                .deferred
                .as_mut()
                .is_some_and(|deferred| deferred.poll(task).is_ready())
            {
                self.take_loader_back();
            }
            let reply = ready!(self.request.poll(cx, task)).filter(|reply| {
                !matches!(reply, Err(error) if self.request.is_follower() && !L::shares(error))
            });
            // A stale answer leaves the load going, so a deferred loader must still be called.
            if !matches!(reply, Some(Ok((_, Status::Stale)))) {
                self.take_loader_back();
            }
            match reply {
                Some(reply) => return Poll::Ready(reply),
                // A retrying caller may not be polled in time again, so its closure is called at once.
                None => self.may_defer = false,
            }
        }
    }

    #[inline]
    fn take_loader_back(&mut self) {
        if let Some(deferred) = self.deferred.take() {
            self.loader = deferred.into_loader();
        }
    }

    /// Joins the key's flight or starts its load, unless that is done.
    #[inline]
    pub(super) fn begin(&mut self, cx: &Arc<LoadContext<K, V>>) {
        let started = match self.request.begin(cx) {
            Ok(Some((ref mut load, ref mut old))) => self.lead(load, old.take()),
            Ok(None) => return,
            Err(panic) => Started::Done(Outcome::Failed(Error::panicked(panic))),
        };
        self.request.set_started(started);
    }

    #[inline]
    fn lead(&mut self, load: &mut Load<'_, K, V>, old: Option<V>) -> Started<V> {
        // Finding the runtime writes to a count that all its threads share.
        let is_plain = !load.uses_tier() && !self.request.may_merge() && load.cx().is_on_runtime();
        let (runtime, loader) = match (
            (!is_plain).then(|| load.cx().runtime()).transpose(),
            self.loader.take(),
        ) {
            (Ok(runtime), Some(loader)) => (runtime, loader),
            (runtime, _) => {
                return Started::Done(load.reject(runtime.err().unwrap_or(ErrorKind::Cancelled)));
            }
        };
        match runtime {
            Some(runtime) if self.may_defer && load.uses_tier() => {
                self.defer(load, runtime, loader)
            }
            _ => match self.request.take_key() {
                Some(key) => start(load, runtime, loader, key, old),
                None => Started::Done(load.reject(ErrorKind::Cancelled)),
            },
        }
    }

    #[cold]
    fn defer(&mut self, load: &mut Load<'_, K, V>, runtime: Runtime, loader: L) -> Started<V> {
        let make = |loader: L, mut keys: Vec<K>| {
            keys.pop()
                .map_or_else(|| Box::pin(pending()) as _, |key| loader.start(key, None))
        };
        let wait = load.record_wait();
        let (deferred, waiter): (_, Option<Waiter<V>>) =
            DeferredLoader::start(load, runtime, loader, make);
        self.deferred = Some(Box::new(deferred));
        waiter.map(|waiter| waiter.recorded_as(wait)).into()
    }
}

#[inline]
fn is_batched<K, V>(cx: &LoadContext<K, V>, loader: &impl KeyLoader<K, V>) -> bool {
    loader.bulk_loader().is_some() && cx.options().batching().is_some()
}

/// Starts the load of one key: in a batch, or by itself.
#[inline]
fn start<K: CacheKey, V: CacheValue>(
    load: &mut Load<'_, K, V>,
    runtime: Option<Runtime>,
    loader: impl KeyLoader<K, V>,
    key: K,
    old: Option<V>,
) -> Started<V> {
    let unused = Contained::new((key, old));
    if let Some(origin) = loader
        .bulk_loader()
        .filter(|_| load.cause() != LoadCause::Reload)
        && let Some(batching) = load.cx().options().batching()
        && let Some(runtime) = &runtime
    {
        return origin.add_to_batch(load, runtime, batching).into();
    }
    start_in_task(load, runtime, || {
        let (key, old) = unused.into_inner();
        loader.start(key, old)
    })
}

/// The caller has its answer, so nothing that goes wrong here is its concern.
#[cold]
fn refresh<K: CacheKey, V: CacheValue, M, L: KeyLoader<K, V>>(
    cx: &Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: impl Key<K, M>,
    loader: L,
) -> Status {
    let mut status = Status::Hit;
    quietly(|| {
        let state = peek_refresh_state(cx, (hash, RunOn::Task), |stored| key.matches(stored));
        if state == RefreshState::Running {
            status = Status::Refreshing;
        } else if let RefreshState::Wanted(_) = state
            && let Ok(runtime) = cx.runtime()
        {
            let key = key.into_key();
            status = Status::Refreshing;
            let take = |old: &V| L::WANTS_OLD.then(|| old.clone());
            let asker = Asker {
                may_merge: is_batched(cx, &loader),
                ..Asker::new(RunOn::Task)
            };
            if let Some((mut load, old)) = start_refresh(cx, (hash, &key), asker, take) {
                start(&mut load, Some(runtime), loader, key, old);
            }
        }
    });
    status
}
