//! An async caller's wait for a flight, which ends early with a stale value if the load is slow.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use futures_util::future::select;
use tokio::sync::oneshot;
use tokio::task::coop;

use super::Loads;
use crate::engine::{Answer, CacheKey, CacheValue, Outcome, SlowAt, Waiter};

/// Whether a caller gets an error, or a stale value in place of one. Such an answer can come at once
/// for ever, so it takes part in tokio's cooperative budget.
#[inline]
pub(super) fn is_failure<V>(outcome: &Outcome<V>) -> bool {
    !matches!(outcome, Ok(answer) if answer.stands_in_for.is_none())
}

/// Gives a stale value once a load is as old as `stale_if_slow`.
pub(super) struct SlowTimer {
    slow_at: Option<SlowAt>,
    /// A task keeps the time, since the caller may be on another executor.
    elapsed: Option<oneshot::Receiver<()>>,
}

impl SlowTimer {
    pub(super) fn new(slow_at: Option<SlowAt>) -> Self {
        let elapsed = None;
        Self { slow_at, elapsed }
    }

    /// It is never ready if the key has no stale value at that time.
    pub(super) fn poll<K: CacheKey, V: CacheValue>(
        &mut self,
        loads: Loads<'_, K, V>,
        cx: &mut Context<'_>,
    ) -> Poll<Answer<V>> {
        let Some(slow_at) = self.slow_at else {
            return Poll::Pending;
        };
        let clock = loads.engine.clock();
        if clock.now() < slow_at.time {
            if self.elapsed.is_none()
                && let Ok(runtime) = loads.services.task.runtime()
            {
                let (clock, (mut timer, elapsed)) = (clock.clone(), oneshot::channel());
                runtime.spawn(async move {
                    select(pin!(clock.sleep_until(slow_at.time)), pin!(timer.closed())).await;
                });
                self.elapsed = Some(elapsed);
            }
            let elapsed = self.elapsed.as_mut().map(|end| Pin::new(end).poll(cx));
            _ = ready!(elapsed.unwrap_or(Poll::Pending));
        }
        self.slow_at = None;
        (loads.engine.stale_answer(slow_at)).map_or(Poll::Pending, Poll::Ready)
    }
}

pub(super) struct Patient<V> {
    waiter: Waiter<V>,
    timer: SlowTimer,
}

impl<V> Patient<V> {
    pub(super) fn new(waiter: Waiter<V>) -> Self {
        let timer = SlowTimer::new(waiter.slow_at);
        Self { waiter, timer }
    }
}

impl<V: CacheValue> Patient<V> {
    pub(super) fn poll<K: CacheKey>(
        &mut self,
        loads: Loads<'_, K, V>,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<V>> {
        let budget = ready!(coop::poll_proceed(cx));
        let outcome = match self.waiter.poll(cx) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => Ok(ready!(self.timer.poll(loads, cx))),
        };
        if is_failure(&outcome) {
            budget.made_progress();
        }
        Poll::Ready(outcome)
    }

    pub(super) async fn wait<K: CacheKey>(mut self, loads: Loads<'_, K, V>) -> Outcome<V> {
        std::future::poll_fn(|cx| self.poll(loads, cx)).await
    }
}
