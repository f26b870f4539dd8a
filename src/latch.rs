//! A value that is set once, and that any number of tasks wait for.
//!
//! It carries only the result and never the work, so no waiter depends on another being polled.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use slab::Slab;

use crate::panics::discard;
use crate::sync::{Mutex, OnceLock};

/// `S` is any other state that the waiters share.
pub(crate) struct Latch<T, S = ()> {
    value: OnceLock<T>,
    wakers: Mutex<Wakers>,
    state: S,
}

#[derive(Clone, Default)]
struct Wakers {
    /// Most latches have one waiter, who then needs no allocation.
    first: Option<Waker>,
    others: Slab<Waker>,
    /// Where the search for one waiter begins, so that a run of searches is linear.
    cursor: usize,
}

/// Where a waiter's waker is kept.
#[derive(Clone, Copy)]
enum Place {
    First,
    Other(usize),
}

impl Wakers {
    fn insert(&mut self, waker: Waker) -> Place {
        if self.first.is_some() {
            return Place::Other(self.others.insert(waker));
        }
        self.first = Some(waker);
        Place::First
    }

    fn remove(&mut self, place: Place) -> Option<Waker> {
        match place {
            Place::First => self.first.take(),
            Place::Other(index) => self.others.try_remove(index),
        }
    }

    fn any(&mut self) -> Option<Waker> {
        self.first.clone().or_else(|| {
            let mut indices = (self.cursor..self.others.capacity()).chain(0..self.cursor);
            self.cursor = indices.find(|&index| self.others.contains(index))?;
            self.others.get(self.cursor).cloned()
        })
    }

    fn wake(self) {
        let others = self.others.into_iter().map(|(_, waker)| waker);
        self.first.into_iter().chain(others).for_each(Waker::wake);
    }
}

impl<T> Default for Latch<T> {
    fn default() -> Self {
        Self::with(())
    }
}

impl<T, S> Latch<T, S> {
    pub(crate) fn with(state: S) -> Self {
        Self {
            value: OnceLock::new(),
            wakers: Mutex::default(),
            state,
        }
    }

    pub(crate) fn state(&self) -> &S {
        &self.state
    }

    pub(crate) fn is_set(&self) -> bool {
        self.value.get().is_some()
    }

    /// Sets the value and wakes every waiter. Only the first call counts.
    pub(crate) fn set(&self, value: T) {
        discard(self.value.set(value));
        let wakers = std::mem::take(&mut *self.wakers.lock());
        wakers.wake();
    }

    /// Wakes every waiter to look at the state.
    pub(crate) fn wake_all(&self) {
        let wakers = self.wakers.lock().clone();
        wakers.wake();
    }

    /// Wakes one waiter to look at the state.
    pub(crate) fn wake_one(&self) {
        let waker = self.wakers.lock().any();
        waker.into_iter().for_each(Waker::wake);
    }

    pub(crate) fn watch(self: Arc<Self>) -> Watch<T, S> {
        Watch {
            latch: self,
            place: None,
        }
    }
}

impl<T, S> Drop for Latch<T, S> {
    fn drop(&mut self) {
        discard(self.value.take());
    }
}

/// One waiter on a latch. Dropping it takes its waker back, so callers who give up cost nothing.
pub(crate) struct Watch<T, S = ()> {
    latch: Arc<Latch<T, S>>,
    place: Option<Place>,
}

impl<T, S> Watch<T, S> {
    pub(crate) fn latch(&self) -> &Arc<Latch<T, S>> {
        &self.latch
    }

    pub(crate) fn poll_value(&mut self, cx: &Context<'_>) -> Poll<&T> {
        if self.latch.value.get().is_none() {
            let waker = cx.waker().clone();
            let mut wakers = self.latch.wakers.lock();
            // `set` takes this lock after it stores, so either we see the value or it sees us.
            if self.latch.value.get().is_none() {
                let replaced = self.place.and_then(|place| wakers.remove(place));
                self.place = Some(wakers.insert(waker));
                drop(wakers);
                drop(replaced);
                return Poll::Pending;
            }
        }
        self.latch.value.get().map_or(Poll::Pending, Poll::Ready)
    }

    /// Takes this waiter's waker back.
    pub(crate) fn unregister(&mut self) {
        if let Some(place) = self.place.take()
            && self.latch.value.get().is_none()
        {
            let waker = self.latch.wakers.lock().remove(place);
            drop(waker);
        }
    }
}

impl<T, S> Future for Watch<T, S> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.get_mut().poll_value(cx).map(|_| ())
    }
}

impl<T, S> Drop for Watch<T, S> {
    fn drop(&mut self) {
        self.unregister();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio_test::{assert_pending, assert_ready, task};

    #[test]
    fn a_waiter_that_gives_up_leaves_no_waker_and_the_rest_are_woken() {
        let latch = Arc::new(Latch::<u8>::default());
        let mut leaves = task::spawn(latch.clone().watch());
        let mut stays = task::spawn(latch.clone().watch());
        assert_pending!(leaves.poll());
        assert_pending!(stays.poll());
        assert_pending!(stays.poll());
        drop(leaves);
        let wakers = latch.wakers.lock().clone();
        assert_eq!(wakers.first.iter().len() + wakers.others.len(), 1);

        latch.set(7);
        assert!(stays.is_woken());
        assert_ready!(stays.poll());
    }
}
