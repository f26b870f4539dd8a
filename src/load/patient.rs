//! The three `or_load` calls, whose loader runs in its caller and has its own error type.
//!
//! That type has no room for the cache's failures, so such a caller is *patient*:
//!
//! - As a follower it asks again after any failure that is not of its own type.
//! - As a leader it waits for a permit and for its loader as long as they take. Followers who are not
//!   patient are let go at `load_timeout`, and later ones start a load of their own.
//! - Where others would be refused, on a cycle or a closed cache, it loads without storing.
//!
//! The loader's error and panic do not pass through the load, which needs `Send + 'static`. They are
//! kept beside it, and the load is given a stand-in.

use std::collections::HashMap;
use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::begin::{Asker, RefreshState, peek_refresh_state, start_refresh};
use super::call::{LoadResult, Loaded, Rows, until};
use super::complete::stale_for_flight;
use super::context::LoadContext;
use super::guard::Load;
use super::request::Request;
use super::run::{CallSource, PendingLoad, begin_in_place, fetch, prepare_to_wait};
use super::waiter::Waiter;
use crate::error::{Error, ErrorKind, LoadError};
use crate::key::Key;
use crate::panics::{Contained, Panic, contain};
use crate::types::{Answer, CacheKey, CacheValue, KeyHash, Outcome, RunOn, Tick};
use crate::values::{Found, Status};

const ASKER: Asker = Asker::new(RunOn::PatientCaller);

/// What the cache and the other callers learn when a loader gives no value.
pub(crate) enum NoValue {
    /// The key has none.
    Absent,
    /// Only that it failed.
    Private,
    Shared(Error),
}

/// How a call's own error type, `E`, passes to and from other callers.
pub(crate) struct Sharing<E> {
    pub(crate) give: fn(&E) -> NoValue,
    pub(crate) take: fn(&Error) -> Option<E>,
}

/// What a call does when its key has no fresh value. `due` is one that is due for refresh. The call's
/// other half is boxed, so that a hit's future stays small.
#[inline(never)]
pub(crate) fn find<K: CacheKey, V: CacheValue, M, E, F: Future<Output = Result<V, E>>>(
    cx: &Arc<LoadContext<K, V>>,
    (hash, key): (KeyHash, impl Key<K, M>),
    due: Option<V>,
    (load, sharing): (impl FnOnce(K) -> F, Sharing<E>),
) -> ControlFlow<Found<V>, impl Future<Output = Result<Found<V>, E>>> {
    let work = match due {
        None => {
            Work::Miss(Request::new(cx, hash, key, ASKER).unwrap_or_else(|panic| panic.resume()))
        }
        Some(value) => {
            let age = cx.core().age(hash, |stored| key.matches(stored));
            // The caller has a value, so nothing that goes wrong here is its concern.
            match contain(|| begin_refresh(cx, hash, key))
                .unwrap_or(ControlFlow::Break(Status::Hit))
            {
                ControlFlow::Break(status) => {
                    return ControlFlow::Break(Found { value, status, age });
                }
                ControlFlow::Continue(work) => work,
            }
        }
    };
    let caller = Caller {
        cx,
        load: Some(load),
        sharing,
    };
    ControlFlow::Continue(Box::pin(caller.finish(work)))
}

/// What a call has to do, if it cannot answer at once.
enum Work<'a, K: CacheKey, V: CacheValue> {
    Miss(Request<K, V>),
    Refresh(Load<'a, K, V>, KeyHash, Contained<K>),
}

/// Why a leader has no value.
enum Failed<E> {
    Error(E),
    Panic(Panic),
}

impl<E> Failed<E> {
    fn or_resume(self) -> E {
        match self {
            Self::Error(error) => error,
            Self::Panic(panic) => panic.resume(),
        }
    }
}

struct Caller<'a, K, V, L, E> {
    cx: &'a Arc<LoadContext<K, V>>,
    /// Absent once it has been called.
    load: Option<L>,
    sharing: Sharing<E>,
}

impl<'a, K: CacheKey, V: CacheValue, L, F, E> Caller<'a, K, V, L, E>
where
    L: FnOnce(K) -> F,
    F: Future<Output = Result<V, E>>,
{
    async fn finish(mut self, work: Work<'a, K, V>) -> Result<Found<V>, E> {
        match work {
            Work::Miss(request) => self.resolve(request).await,
            Work::Refresh(load, hash, key) => self.refresh(load, hash, &key).await,
        }
    }

    async fn resolve(&mut self, mut request: Request<K, V>) -> Result<Found<V>, E> {
        let cx = self.cx;
        loop {
            let begun = request.begin(cx).unwrap_or_else(|panic| panic.resume());
            if let Some(((load, _), key)) = begun.zip(request.key()) {
                match self.lead(load, key).await.map_err(Failed::or_resume)? {
                    Some(answer) => return Ok(answer.into_found(Status::Loaded, cx.core().now())),
                    None => continue,
                }
            }
            match poll_fn(|task| request.poll(cx, task)).await {
                Some(Ok((answer, status))) => return Ok(answer.into_found(status, cx.core().now())),
                Some(Err(error)) if error.kind() == ErrorKind::Cycle => request.note_cycle(),
                Some(Err(error)) => (self.sharing.take)(&error).map_or(Ok(()), Err)?,
                None => {}
            }
        }
    }

    /// After a failure the old value answers, unless it has gone or expired meanwhile.
    async fn refresh(
        &mut self,
        load: Load<'a, K, V>,
        hash: KeyHash,
        key: &K,
    ) -> Result<Found<V>, E> {
        let cx = self.cx;
        let failed = match self.lead(load, key).await {
            Ok(Some(answer)) => return Ok(answer.into_found(Status::Loaded, cx.core().now())),
            Ok(None) => None,
            Err(failed) => Some(failed),
        };
        if let Some(old) = cx.core().peek(hash, |stored| stored == key) {
            return Ok(Found {
                value: old.value,
                status: Status::Refreshing,
                age: old.age,
            });
        }
        if let Some(failed) = failed {
            return Err(failed.or_resume());
        }
        let request =
            Request::new(cx, hash, key.clone(), ASKER).unwrap_or_else(|panic| panic.resume());
        self.resolve(request.counted()).await
    }

    /// `None` means that the load was withdrawn before the loader was called.
    async fn lead(
        &mut self,
        load: Load<'a, K, V>,
        key: &K,
    ) -> Result<Option<Answer<V>>, Failed<E>> {
        let (mut failed, give) = (None, self.sharing.give);
        // The closure may begin a request, so it is not called until the load has its permit.
        let call = async {
            let loader = self
                .load
                .take()
                .ok_or_else(|| LoadError::new(ErrorKind::Cancelled))?;
            let mut loading = pin!(async { loader(key.clone()).await });
            let contained = poll_fn(|task| match contain(|| loading.as_mut().poll(task)) {
                Ok(polled) => polled.map_err(Failed::Error),
                Err(panic) => Poll::Ready(Err(Failed::Panic(panic))),
            });
            match contained.await {
                Ok(value) => Ok(Rows::One(Loaded::New(value))),
                Err(own) => stand_in(failed.insert(own), give),
            }
        };
        let outcome = run_patiently(load, Box::pin(call)).await;
        match (failed, outcome) {
            (Some(failed), _) => Err(failed),
            (None, Outcome::Fresh(answer)) => Ok(Some(answer)),
            (None, Outcome::Retry) => Ok(None),
            // Other code of the user's panicked, such as a weigher.
            (None, Outcome::Stale(_, error) | Outcome::Failed(error)) => {
                Err(Failed::Panic(Panic::with_message(error.to_string())))
            }
        }
    }
}

/// Makes this caller the leader of a due refresh, or says how the old value stands.
fn begin_refresh<K: CacheKey, V: CacheValue, M>(
    cx: &Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: impl Key<K, M>,
) -> ControlFlow<Status, Work<'_, K, V>> {
    match peek_refresh_state(cx, (hash, ASKER.run_on), |stored| key.matches(stored)) {
        RefreshState::Wanted(_) => {}
        RefreshState::Running => return ControlFlow::Break(Status::Refreshing),
        RefreshState::Barred => return ControlFlow::Break(Status::Hit),
    }
    let key = Contained::new(key.into_key());
    match start_refresh(cx, (hash, &key), ASKER, |_| ()) {
        Some((load, ())) => ControlFlow::Continue(Work::Refresh(load, hash, key)),
        None => ControlFlow::Break(Status::Refreshing),
    }
}

/// The result that a load is given in place of its leader's own failure.
fn stand_in<K, V, E>(failed: &Failed<E>, give: fn(&E) -> NoValue) -> LoadResult<K, V> {
    match failed {
        Failed::Panic(panic) => Err(LoadError::of(Error::of_panic(panic))),
        Failed::Error(error) => match give(error) {
            NoValue::Absent => Ok(Rows::Many(HashMap::new())),
            NoValue::Private => Err(LoadError::private()),
            NoValue::Shared(error) => Err(LoadError::of(error)),
        },
    }
}

/// Runs a load of one key to its end, with no timeout.
async fn run_patiently<K: CacheKey, V: CacheValue>(
    mut load: Load<'_, K, V>,
    call: impl Future<Output = LoadResult<K, V>> + Unpin,
) -> Outcome<V> {
    let wait = load.record_wait();
    let call = match begin_in_place(&mut load, || call, true) {
        ControlFlow::Break(outcome) => return outcome,
        ControlFlow::Continue(call) => call,
    };
    let cx = load.cx().clone();
    let (followers_deadline, waiter) = prepare_to_wait(&mut load, cx.core().clock().now());
    let mut pending = PendingLoad {
        source: CallSource::Made(call),
        load,
    };
    // Declared last, so that a dropped leader does not count as its own flight's caller.
    let Some(mut waiter) = waiter.map(|waiter| waiter.recorded_as(wait)) else {
        return Outcome::Retry;
    };
    let result = {
        let mut fetching = pin!(fetch(&mut pending, Tick::NEVER));
        if let Some(result) = until(cx.core().clock(), followers_deadline, &mut fetching).await {
            result
        } else {
            time_out_followers(&cx, &mut waiter);
            fetching.await
        }
    };
    let Some(result) = result else {
        return poll_fn(|task| waiter.poll(task, cx.limiter())).await;
    };
    drop(waiter);
    pending.load.complete_in_place(result)
}

/// Gives a flight's followers a timeout, and the flight a new latch, which only patient ones join.
#[cold]
fn time_out_followers<K: CacheKey, V: CacheValue>(cx: &LoadContext<K, V>, leader: &mut Waiter<V>) {
    let id = leader.flight();
    let latches = cx.core().store().edit(id.hash, |txn| {
        // `close` waits for the old latch, and nothing may be stored once that has returned.
        if cx.is_closed() {
            txn.fence_flight(id);
        }
        let flight = txn.flight_mut(id)?;
        flight.set_timeout(Tick::ZERO);
        Some((
            flight.take_latch()?,
            Waiter::new(id, flight.latch().clone()),
        ))
    });
    if let Some((old, waiter)) = latches {
        leader.move_to(waiter);
        old.set(stale_for_flight(
            cx.core(),
            id,
            Error::new(ErrorKind::Timeout),
        ));
    }
}
