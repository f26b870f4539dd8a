//! The path of a read-through call: answer from the table, or join a load, or lead one.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker};

use super::call::Call;
use super::runtime::Runtime;
use super::source::Source;
use super::{Loads, job};
use crate::engine::cycle::LoadId;
use crate::engine::{Boarding, CacheKey, CacheValue, Lookup, Outcome, Ticket, Waiter};
use crate::error::{Error, ErrorKind};
use crate::key::Key;
use crate::panics::{contain, discard, quietly};
use crate::policy::KeyHash;

/// Where a call stands after its first poll.
pub(crate) enum Step<T, V> {
    Done(Result<T, Error>),
    /// Boxed, so that the future of a hit has little to copy and to drop.
    Wait(Box<Waiter<V>>),
}

impl<V: Clone> Step<V, V> {
    pub(crate) async fn value(self) -> Result<V, Error> {
        match self {
            Self::Done(result) => result,
            Self::Wait(mut waiter) => value_of(poll_fn(|cx| waiter.poll(cx)).await),
        }
    }
}

impl<K: CacheKey, V: CacheValue> Loads<K, V> {
    #[inline]
    pub(super) fn fetch<M>(
        &self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: impl Source<K, V>,
    ) -> Step<V, V> {
        self.task.revive();
        let read = || {
            self.engine.read(
                hash,
                |stored| key.matches(stored),
                |found, _| found.value().clone(),
            )
        };
        match contain(read) {
            Ok(Lookup::Fresh(value)) => Step::Done(Ok(value)),
            Ok(Lookup::DueForRefresh(value)) => {
                self.refresh_in_background(hash, key, source);
                Step::Done(Ok(value))
            }
            Ok(Lookup::Absent) => self.miss(hash, key, source),
            Err(panic) => Step::Done(Err(Error::panicked(panic))),
        }
    }

    #[inline(never)]
    fn miss<M>(&self, hash: KeyHash, key: impl Key<K, M>, source: impl Source<K, V>) -> Step<V, V> {
        self.follow(key, source, |key, runtime| {
            self.engine.board(hash, key, runtime)
        })
    }

    /// Loads a key now, whether or not it has a value.
    pub(crate) fn reload<M>(
        &self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: impl Source<K, V>,
    ) -> Step<V, V> {
        self.follow(key, source, |key, runtime| {
            self.engine.board_reload(hash, key, runtime)
        })
    }

    #[inline]
    fn follow<M>(
        &self,
        key: impl Key<K, M>,
        source: impl Source<K, V>,
        board: impl FnOnce(&K, Result<Runtime, ErrorKind>) -> Boarding<V, Runtime>,
    ) -> Step<V, V> {
        let boarded = contain(|| {
            let key = key.into_key();
            (board(&key, self.task.runtime()), key)
        });
        let (step, key) = match boarded {
            Ok((Boarding::Lead { ticket, old, means }, key)) => {
                return self.lead(&means, ticket, key, old, source);
            }
            Ok((Boarding::Arrived(answer), key)) => (Step::Done(Ok(answer.value)), key),
            Ok((Boarding::Join(waiter), key)) => (Step::Wait(Box::new(waiter)), key),
            Ok((Boarding::Refused(error), key)) => (Step::Done(Err(error)), key),
            Err(panic) => return Step::Done(Err(Error::panicked(panic))),
        };
        discard(key);
        step
    }

    /// Runs a load for a caller who is waiting. One that is ready at once never needs a task.
    #[inline]
    fn lead(
        &self,
        runtime: &Runtime,
        ticket: Ticket,
        key: K,
        old: Option<V>,
        source: impl Source<K, V>,
    ) -> Step<V, V> {
        self.engine.counters().loads.bump();
        // A chain of loaders that each ran inside the last would overflow the stack.
        let in_place = runtime.is_current() && LoadId::current().is_none();
        let result = match runtime.enter(|| Call::make(ticket.id(), || source.start(key, old))) {
            Ok(mut call) => {
                // No wake-up is lost with this waker: the task begins with a poll of its own.
                let mut cx = Context::from_waker(Waker::noop());
                match if in_place {
                    call.poll(&mut cx)
                } else {
                    Poll::Pending
                } {
                    Poll::Ready(result) => result,
                    Poll::Pending => {
                        return Step::Wait(Box::new(job::spawn(
                            &self.engine,
                            runtime,
                            ticket,
                            call,
                        )));
                    }
                }
            }
            Err(error) => Err(error),
        };
        Step::Done(value_of(self.engine.finish_in_place(ticket, result)))
    }

    /// The caller has its answer, so nothing that goes wrong here is its concern.
    #[cold]
    fn refresh_in_background<M, L: Source<K, V>>(
        &self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: L,
    ) {
        let Ok(runtime) = self.task.runtime() else {
            return;
        };
        quietly(|| {
            let key = key.into_key();
            let boarded = self
                .engine
                .board_refresh(hash, &key, |old| L::WANTS_OLD.then(|| old.clone()));
            let Some((ticket, old)) = boarded else { return };
            self.engine.counters().loads.bump();
            match runtime.enter(|| Call::make(ticket.id(), || source.start(key, old))) {
                Ok(call) => drop(job::spawn(&self.engine, &runtime, ticket, call)),
                Err(error) => self.engine.finish(ticket, Err(error)),
            }
        });
    }
}

#[inline]
pub(super) fn value_of<V>(outcome: Outcome<V>) -> Result<V, Error> {
    outcome.map(|answer| answer.value)
}
