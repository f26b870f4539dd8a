//! A value that is set once, and that any number of tasks wait for.
//!
//! It carries only the result and never the work, so no waiter depends on another being polled.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use slab::Slab;

use crate::panics::discard;
use crate::sync::{Mutex, OnceLock};

pub(crate) struct Latch<T> {
    value: OnceLock<T>,
    wakers: Mutex<Slab<Waker>>,
}

impl<T> Default for Latch<T> {
    fn default() -> Self {
        Self {
            value: OnceLock::new(),
            wakers: Mutex::new(Slab::new()),
        }
    }
}

impl<T> Latch<T> {
    /// Sets the value and wakes every waiter. Only the first call counts.
    pub(crate) fn set(&self, value: T) {
        discard(self.value.set(value));
        let wakers = std::mem::take(&mut *self.wakers.lock());
        for (_, waker) in wakers {
            waker.wake();
        }
    }

    pub(crate) fn watch(self: Arc<Self>) -> Watch<T> {
        Watch {
            latch: self,
            seat: None,
        }
    }
}

impl<T> Drop for Latch<T> {
    fn drop(&mut self) {
        discard(self.value.take());
    }
}

/// One waiter on a latch. Dropping it takes its waker back, so callers who give up cost nothing.
pub(crate) struct Watch<T> {
    latch: Arc<Latch<T>>,
    seat: Option<usize>,
}

impl<T> Watch<T> {
    pub(crate) fn poll_value(&mut self, cx: &Context<'_>) -> Poll<&T> {
        if self.latch.value.get().is_none() {
            let waker = cx.waker().clone();
            let mut wakers = self.latch.wakers.lock();
            // `set` takes this lock after it stores, so either we see the value or it sees us.
            if self.latch.value.get().is_none() {
                let replaced = self.seat.and_then(|seat| wakers.try_remove(seat));
                self.seat = Some(wakers.insert(waker));
                drop(wakers);
                drop(replaced);
                return Poll::Pending;
            }
        }
        self.latch.value.get().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> Future for Watch<T> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.get_mut().poll_value(cx).map(|_| ())
    }
}

impl<T> Drop for Watch<T> {
    fn drop(&mut self) {
        if let Some(seat) = self.seat
            && self.latch.value.get().is_none()
        {
            let waker = self.latch.wakers.lock().try_remove(seat);
            drop(waker);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio_test::{assert_pending, assert_ready, task};

    #[test]
    fn a_waiter_that_gives_up_leaves_no_waker_and_the_rest_are_woken() {
        let latch = Arc::new(Latch::default());
        let mut leaves = task::spawn(latch.clone().watch());
        let mut stays = task::spawn(latch.clone().watch());
        assert_pending!(leaves.poll());
        assert_pending!(stays.poll());
        assert_pending!(stays.poll());
        drop(leaves);
        assert_eq!(latch.wakers.lock().len(), 1);

        latch.set(7);
        assert!(stays.is_woken());
        assert_ready!(stays.poll());
    }
}
