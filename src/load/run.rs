//! The one way that a load runs, and the ways to have it polled.

use std::ops::ControlFlow;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use futures_util::future::{BoxFuture, select};

use super::call::{Call, LoadResult, LoaderFuture, Rows};
use super::guard::{Load, Stop};
use super::remote::lookup::look_up;
use super::request::Started;
use super::waiter::Waiter;
use crate::error::LoadError;
use crate::runtime::{Runtime, caller_has_timers};
use crate::types::{CacheKey, CacheValue, LoadId, Outcome, RunOn, Tick};

type MakeCall<K, F> = Box<dyn FnOnce(Vec<K>) -> BoxFuture<'static, Option<Call<F>>> + Send>;

/// A loader's call.
pub(super) enum CallSource<K, F> {
    Made(Call<F>),
    /// To be made for the keys that the tier lacks. `None` means that it cannot be after all.
    Later(Option<MakeCall<K, F>>),
}

/// A load that is not ready at once, and its call.
///
/// The call is dropped first, so that whatever it holds at the origin is free before the permit is.
pub(super) struct PendingLoad<'a, K: CacheKey, V: CacheValue, F> {
    pub(super) source: CallSource<K, F>,
    pub(super) load: Load<'a, K, V>,
}

/// `deadline` is the one that it has if it asks no tier.
///
/// It borrows the load, as a future holds twice any argument that it owns.
pub(super) async fn run<K: CacheKey, V: CacheValue, F>(
    pending: &mut PendingLoad<'_, K, V, F>,
    deadline: Tick,
) where
    F: Future<Output = LoadResult<K, V>> + Unpin,
{
    if let Some(result) = fetch(pending, deadline).await {
        pending.load.complete(result);
    }
}

/// All of `run` but the end of the flights. `None` means that the tier has ended them all.
pub(super) async fn fetch<K: CacheKey, V: CacheValue, F>(
    PendingLoad { source, load }: &mut PendingLoad<'_, K, V, F>,
    deadline: Tick,
) -> Option<Result<Rows<K, V>, Stop>>
where
    F: Future<Output = LoadResult<K, V>> + Unpin,
{
    if load.uses_tier() {
        return Box::pin(fetch_with_tier(load, source)).await;
    }
    Some(call_origin(load, source, deadline).await)
}

async fn fetch_with_tier<K: CacheKey, V: CacheValue, F>(
    load: &mut Load<'_, K, V>,
    source: &mut CallSource<K, F>,
) -> Option<Result<Rows<K, V>, Stop>>
where
    F: Future<Output = LoadResult<K, V>> + Unpin,
{
    let leases = look_up(load).await;
    if load.leads().is_empty() {
        return None;
    }
    let loading = async {
        if let CallSource::Later(make) = source
            && let Some(make) = make.take()
        {
            *source = CallSource::Made(make(load.keys()?).await.ok_or(Stop::Withdrawn)?);
        }
        // Trouble in the tier must never fail a read, so its time has not counted.
        let now = load.cx().core().clock().now();
        let deadline = match load.run_on().is_patient() {
            true => Tick::NEVER,
            false => now + load.cx().options().timeout(),
        };
        load.set_timeout(deadline + load.cx().shared_values().longest_wait());
        load.request_permit()?;
        load.time_from(now);
        call_origin(load, source, deadline).await
    };
    let result = loading.await;
    leases.write_back(load, &result).await;
    Some(result)
}

async fn call_origin<K: CacheKey, V: CacheValue, F>(
    load: &mut Load<'_, K, V>,
    source: &mut CallSource<K, F>,
    deadline: Tick,
) -> Result<Rows<K, V>, Stop>
where
    F: Future<Output = LoadResult<K, V>> + Unpin,
{
    let CallSource::Made(call) = source else {
        return Err(Stop::Withdrawn);
    };
    let deadline = match load.wait_for_permit(deadline).await {
        Ok(deadline) => deadline,
        Err(Stop::Failed(refusal)) => return load.end_call(call, Err(refusal)),
        Err(Stop::Withdrawn) => return Err(Stop::Withdrawn),
    };
    let result = call.run_until(load.cx().core().clock(), deadline).await;
    load.end_call(call, result)
}

/// Asks for a permit and makes the loader's call, and breaks if that ends the load. It also polls
/// the call once if it `may_poll`, as one that is ready at once needs no task, timer or latch.
#[inline(always)]
pub(super) fn begin_in_place<K: CacheKey, V: CacheValue, F>(
    load: &mut Load<'_, K, V>,
    make: impl FnOnce() -> F,
    may_poll: bool,
) -> ControlFlow<Outcome<V>, Call<F>>
where
    F: Future<Output = LoadResult<K, V>> + Unpin,
{
    // It holds no permit while it waits for the tier.
    if !load.uses_tier()
        && let Err(refusal) = load.request_permit()
    {
        return ControlFlow::Break(load.complete_in_place(Err(refusal)));
    }
    let mut call = load.make_call(make);
    // No wake-up is lost with this waker: whoever takes the call over begins with a poll.
    if ((may_poll && load.is_running()) || (call.has_failed() && !load.uses_tier()))
        && let Poll::Ready(result) = call.poll(&mut Context::from_waker(Waker::noop()))
    {
        let result = load.end_call(&mut call, result);
        return ControlFlow::Break(load.complete_in_place(result));
    }
    ControlFlow::Continue(call)
}

/// Notes that a load will take a while. Returns its deadline, and a waiter for its last flight.
pub(super) fn prepare_to_wait<K: CacheKey, V: CacheValue>(
    load: &mut Load<'_, K, V>,
    now: Tick,
) -> (Tick, Option<Waiter<V>>) {
    load.time_from(now);
    let (deadline, cx) = (load.deadline(now), load.cx());
    let waiter = load.assign_flights(load.id(), deadline + cx.shared_values().longest_wait());
    // The caller may be on another executor, with no timers to time it by.
    let has_timers =
        load.run_on() == RunOn::Task || cx.core().clock().is_manual() || caller_has_timers();
    (if has_timers { deadline } else { Tick::NEVER }, waiter)
}

/// Moves a load to a task, where it outlives its callers. Returns a waiter for its last flight.
pub(super) fn spawn<K: CacheKey, V: CacheValue>(
    load: &mut Load<'_, K, V>,
    runtime: &Runtime,
    source: CallSource<K, LoaderFuture<K, V>>,
) -> Option<Waiter<V>> {
    let now = runtime.enter(|| load.cx().core().clock().now());
    let (deadline, waiter) = prepare_to_wait(load, now);
    // Only a cache that is being dropped ends a flight behind its load's back.
    let own_latch = waiter
        .as_ref()
        .filter(|_| !load.uses_tier())
        .map(Waiter::latch);
    let cancelled = own_latch.unwrap_or(load.cx().dropped()).clone().watch();
    let context = match load.cx().hooks().caller_context() {
        Ok(context) => context,
        Err(panic) => {
            drop(source);
            load.complete(Err(Stop::Failed(LoadError::panicked(panic))));
            return waiter;
        }
    };
    let mut pending = PendingLoad {
        source,
        load: load.take_owned(),
    };
    context.spawn(
        runtime,
        Box::pin(async move { _ = select(pin!(run(&mut pending, deadline)), cancelled).await }),
    );
    waiter
}

/// Starts a load that the cache owns. If a caller waits for it, it may end in place.
///
/// With no `runtime`, the caller is on the right one, which is found only if the load needs a task.
#[inline]
pub(super) fn start_in_task<K: CacheKey, V: CacheValue>(
    load: &mut Load<'_, K, V>,
    runtime: Option<Runtime>,
    make: impl FnOnce() -> LoaderFuture<K, V>,
) -> Started<V> {
    let wait = load.record_wait();
    // A chain of loaders that each ran inside the last would overflow the stack. And every poll must
    // be inside what `wrap_loads` returns.
    let may_poll = load.is_wanted()
        && runtime.as_ref().is_none_or(Runtime::is_current)
        && LoadId::current().is_none()
        && load.cx().hooks().wrap.is_none();
    let make = || match &runtime {
        Some(runtime) => runtime.enter(make),
        None => make(),
    };
    let call = match begin_in_place(load, make, may_poll) {
        ControlFlow::Break(outcome) => return Started::Done(outcome),
        ControlFlow::Continue(call) => call,
    };
    match runtime.map_or_else(|| load.cx().runtime(), Ok) {
        Ok(runtime) => spawn(load, &runtime, CallSource::Made(call))
            .map(|waiter| waiter.recorded_as(wait))
            .into(),
        Err(kind) => {
            drop(call);
            Started::Done(load.reject(kind))
        }
    }
}
