//! A load in a task of its own, where it outlives the callers who wanted it.
//!
//! The flight ends whatever becomes of the task: with the loader's result, at the timeout, or
//! when the runtime drops it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::Poll;

use super::call::Call;
use super::runtime::Runtime;
use crate::engine::{CacheKey, CacheValue, Engine, Loaded, Ticket, Waiter};
use crate::error::{ErrorKind, LoadError};
use crate::time::Tick;

struct Job<K: CacheKey, V: CacheValue> {
    /// Weak, so that a load does not keep its cache alive.
    engine: Weak<Engine<K, V>>,
    ticket: Option<Ticket>,
    call: Call<Loaded<V>>,
    started: Tick,
}

impl<K: CacheKey, V: CacheValue> Job<K, V> {
    fn finish(&mut self, result: Result<Loaded<V>, LoadError>) {
        let result = self.call.stop().and(result);
        if let Some(ticket) = self.ticket.take()
            && let Some(engine) = self.engine.upgrade()
        {
            engine
                .counters()
                .add_load_time(engine.clock().now().since(self.started).into());
            engine.finish(ticket, result);
        }
    }
}

impl<K: CacheKey, V: CacheValue> Drop for Job<K, V> {
    fn drop(&mut self) {
        if self.ticket.is_some() {
            self.finish(Err(LoadError::new(ErrorKind::Cancelled)));
        }
    }
}

/// Moves a load to a task, and returns a way to wait for it.
pub(super) fn spawn<K: CacheKey, V: CacheValue>(
    engine: &Arc<Engine<K, V>>,
    runtime: &Runtime,
    ticket: Ticket,
    call: Call<Loaded<V>>,
) -> Waiter<V> {
    let clock = engine.clock().clone();
    let started = runtime.enter(|| clock.now());
    let deadline = started + engine.config().load_timeout().into();
    let outcome = engine.detach(&ticket, deadline);
    let waiter = Waiter::new(ticket.id(), outcome.clone());
    let mut job = Job {
        engine: Arc::downgrade(engine),
        ticket: Some(ticket),
        call,
        started,
    };
    runtime.spawn(async move {
        // Only a cache that is being dropped ends the flight before this task does.
        let mut abandoned = outcome.watch();
        // A loader that is always ready uses up tokio's budget, which would silence the timer.
        let mut timeout = pin!(tokio::task::unconstrained(clock.sleep_until(deadline)));
        let result = poll_fn(|cx| {
            if let Poll::Ready(result) = job.call.poll(cx) {
                Poll::Ready(result)
            } else if Pin::new(&mut abandoned).poll(cx).is_ready() {
                Poll::Ready(Err(LoadError::new(ErrorKind::Cancelled)))
            } else {
                timeout
                    .as_mut()
                    .poll(cx)
                    .map(|()| Err(LoadError::new(ErrorKind::Timeout)))
            }
        })
        .await;
        drop(abandoned);
        job.finish(result);
    });
    waiter
}
