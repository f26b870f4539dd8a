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
use crate::runtime::{Runtime, caller_has_timers};
use crate::types::{CacheKey, CacheValue, LoadId, Outcome, RunOn, Tick};

type MakeCall<K, F> = Box<dyn FnOnce(Vec<K>) -> BoxFuture<'static, Option<Call<F>>> + Send>;

/// A load that has its call, and has not ended.
type Unfinished<'a, K, V, F> = (Load<'a, K, V>, Call<F>);

/// A loader's call.
pub(super) enum Source<K, F> {
    Made(Call<F>),
    /// To be made for the keys that the tier lacks. `None` means that it cannot be after all.
    Later(MakeCall<K, F>),
}

/// `deadline` is the one that it has if it asks no tier.
pub(super) async fn run<K: CacheKey, V: CacheValue, F>(
    mut load: Load<'_, K, V>,
    source: Source<K, F>,
    mut deadline: Tick,
) where
    F: Future<Output = LoadResult<K, V>> + Unpin,
{
    let leases = look_up(&mut load).await;
    if load.leads().is_empty() {
        return;
    }
    let result = call_origin(&mut load, source, &mut deadline).await;
    leases.write_back(&load, &result).await;
    load.complete(result);
}

async fn call_origin<K: CacheKey, V: CacheValue, F>(
    load: &mut Load<'_, K, V>,
    source: Source<K, F>,
    deadline: &mut Tick,
) -> Result<Rows<K, V>, Stop>
where
    F: Future<Output = LoadResult<K, V>> + Unpin,
{
    let mut call = match source {
        Source::Made(call) => call,
        Source::Later(make) => make(load.keys()?).await.ok_or(Stop::Withdrawn)?,
    };
    if load.uses_tier() {
        // Trouble in the tier must never fail a read, so its time has not counted.
        let now = load.cx().core().clock().now();
        *deadline = now + load.cx().options().timeout();
        load.request_permit()?;
        load.time_from(now);
    }
    let result = match load.wait_for_permit(*deadline).await {
        Ok(deadline) => call.run_until(load.cx().core().clock(), deadline).await,
        Err(Stop::Failed(refusal)) => Err(refusal),
        Err(Stop::Withdrawn) => return Err(Stop::Withdrawn),
    };
    load.end_call(call, result)
}

/// Asks for a permit and makes the loader's call, and breaks if that ends the load. It also polls
/// the call once if it `may_poll`, as one that is ready at once needs no task, timer or latch.
#[inline(always)]
pub(super) fn begin_in_place<'a, K: CacheKey, V: CacheValue, F>(
    mut load: Load<'a, K, V>,
    make: impl FnOnce() -> F,
    may_poll: bool,
) -> ControlFlow<Outcome<V>, Unfinished<'a, K, V, F>>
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
        let result = load.end_call(call, result);
        return ControlFlow::Break(load.complete_in_place(result));
    }
    ControlFlow::Continue((load, call))
}

/// Notes that a load will take a while. Returns its deadline, and a waiter for its last flight.
pub(super) fn detach<K: CacheKey, V: CacheValue>(
    load: &mut Load<'_, K, V>,
    now: Tick,
) -> (Tick, Option<Waiter<V>>) {
    load.time_from(now);
    let (deadline, cx) = (load.deadline(now), load.cx());
    let waiter = load.follow(load.id(), deadline + cx.shared_values().longest_wait());
    // The caller may be on another executor, with no timers to time it by.
    let has_timers =
        load.run_on() == RunOn::Task || cx.core().clock().is_manual() || caller_has_timers();
    (if has_timers { deadline } else { Tick::NEVER }, waiter)
}

/// Moves a load to a task, where it outlives its callers. Returns a waiter for its last flight.
pub(super) fn spawn<K: CacheKey, V: CacheValue>(
    mut load: Load<'_, K, V>,
    runtime: &Runtime,
    source: Source<K, LoaderFuture<K, V>>,
) -> Option<Waiter<V>> {
    let now = runtime.enter(|| load.cx().core().clock().now());
    let (deadline, waiter) = detach(&mut load, now);
    // Only a cache that is being dropped ends a flight behind its load's back.
    let own_latch = waiter
        .as_ref()
        .filter(|_| !load.uses_tier())
        .map(Waiter::latch);
    let cancelled = own_latch.unwrap_or(load.cx().dropped()).clone().watch();
    let load = load.into_owned();
    runtime.spawn(async move { _ = select(pin!(run(load, source, deadline)), cancelled).await });
    waiter
}

/// Starts a load that the cache owns. If a caller waits for it, it may end in place.
#[inline]
pub(super) fn start_in_task<K: CacheKey, V: CacheValue>(
    load: Load<'_, K, V>,
    runtime: &Runtime,
    make: impl FnOnce() -> LoaderFuture<K, V>,
) -> Started<V> {
    let wait = load.record_wait();
    // A chain of loaders that each ran inside the last would overflow the stack.
    let may_poll = load.is_wanted() && runtime.is_current() && LoadId::current().is_none();
    match begin_in_place(load, || runtime.enter(make), may_poll) {
        ControlFlow::Break(outcome) => Started::Done(outcome),
        ControlFlow::Continue((load, call)) => {
            let waiter = spawn(load, runtime, Source::Made(call));
            waiter.map(|waiter| waiter.recorded_as(wait)).into()
        }
    }
}
