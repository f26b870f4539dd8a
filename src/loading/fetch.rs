//! The path of a read-through call: answer from the table, or join a load, or lead one.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker, ready};

use super::Loads;
use super::call::Call;
use super::runtime::Runtime;
use super::source::Source;
use crate::engine::cycle::LoadId;
use crate::engine::{
    Answer, Boarding, CacheKey, CacheValue, Detail, Freshness, Pilot, Refresh, Terms, Ticket,
    Waiter,
};
use crate::error::{Error, ErrorKind};
use crate::key::Key;
use crate::panics::{Panic, contain, discard, quietly};
use crate::policy::KeyHash;
use crate::values::{Entry, Status};

/// A call's answer, with the detail that it asked for.
pub(super) type Fetched<V, D> = Result<(V, D, Status), Error>;

/// Where a call stands after its first poll.
pub(crate) enum Step<K, V, L, D> {
    Done(Fetched<V, D>),
    /// Boxed, so that the future of a hit has little to copy and to drop.
    Wait(Box<Waiting<K, V, L>>),
}

pub(crate) struct Waiting<K, V, L> {
    waiter: Waiter<V>,
    /// A caller who joined keeps its means, in case the leader hands it the turn.
    spare: Option<Request<K, L>>,
}

struct Request<K, L> {
    hash: KeyHash,
    key: K,
    source: L,
}

/// Why a caller asks for a load.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Occasion {
    Miss,
    /// The load that it had joined was handed over. Its lookup is already counted.
    Retry,
    Reload,
}

#[inline]
fn fetched<V, D: Detail>(outcome: Result<Answer<V>, Error>, status: Status) -> Fetched<V, D> {
    outcome.map(|answer| (answer.value, D::of(|| answer.terms), status))
}

impl<K: CacheKey, V: CacheValue> Loads<'_, K, V> {
    #[inline]
    pub(super) fn fetch<M, L: Source<K, V>, D: Detail>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: L,
    ) -> Step<K, V, L, D> {
        self.engine.revive_janitor();
        match contain(|| self.engine.read(hash, |stored| key.matches(stored))) {
            Ok(Some(((value, detail), Freshness::Fresh))) => {
                Step::Done(Ok((value, detail, Status::Hit)))
            }
            Ok(Some(((value, detail), Freshness::DueForRefresh))) => Step::Done(Ok((
                value,
                detail,
                self.refresh_in_background(hash, key, source),
            ))),
            Ok(None) => self.seek(hash, key, source, Occasion::Miss),
            Err(panic) => Step::Done(Err(Error::panicked(panic))),
        }
    }

    pub(crate) async fn fetch_entry<M>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: impl Source<K, V>,
    ) -> Result<(Entry<V>, Status), Error> {
        let (value, terms, status): (V, Terms, Status) =
            self.complete(self.fetch(hash, key, source)).await?;
        Ok((self.engine.entry(value, terms), status))
    }

    /// Loads a key now, whether or not it has a value.
    pub(crate) async fn reload<M>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: impl Source<K, V>,
    ) -> Result<V, Error> {
        let (value, (), _) = self
            .complete(self.seek(hash, key, source, Occasion::Reload))
            .await?;
        Ok(value)
    }

    pub(super) async fn complete<L: Source<K, V>, D: Detail>(
        self,
        step: Step<K, V, L, D>,
    ) -> Fetched<V, D> {
        let mut waiting = match step {
            Step::Done(fetched) => return fetched,
            Step::Wait(waiting) => waiting,
        };
        poll_fn(|cx| self.poll_waiting(&mut waiting, cx)).await
    }

    pub(super) fn poll_waiting<L: Source<K, V>, D: Detail>(
        self,
        waiting: &mut Box<Waiting<K, V, L>>,
        cx: &Context<'_>,
    ) -> Poll<Fetched<V, D>> {
        loop {
            let outcome = ready!(waiting.waiter.poll(cx));
            let Some(Request { hash, key, source }) = waiting.spare.take() else {
                return Poll::Ready(fetched(outcome, Status::Loaded));
            };
            if !outcome.as_ref().is_err_and(Error::is_handed_over) {
                discard(key);
                return Poll::Ready(fetched(outcome, Status::Joined));
            }
            match self.seek(hash, key, source, Occasion::Retry) {
                Step::Done(fetched) => return Poll::Ready(fetched),
                Step::Wait(again) => *waiting = again,
            }
        }
    }

    #[inline(never)]
    fn seek<M, L: Source<K, V>, D: Detail>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: L,
        occasion: Occasion,
    ) -> Step<K, V, L, D> {
        let boarded = contain(|| {
            let (key, runtime) = (key.into_key(), self.services.task.runtime());
            let boarding = match occasion {
                Occasion::Reload => self.engine.board_reload(hash, &key, runtime),
                Occasion::Miss | Occasion::Retry => {
                    self.engine.board(hash, &key, Pilot::Task, runtime)
                }
            };
            (boarding, key)
        });
        let (boarding, key) = match boarded {
            Ok(boarded) => boarded,
            Err(panic) => return Step::Done(Err(self.failed_to_board(panic, occasion))),
        };
        if occasion == Occasion::Miss {
            boarding.count(self.engine.counters());
        }
        let request = Request { hash, key, source };
        let outcome = match boarding {
            Boarding::Lead { ticket, old, means } => {
                return self.lead(&means, ticket, request, old);
            }
            Boarding::Join(waiter) => {
                return Step::Wait(Box::new(Waiting {
                    waiter,
                    spare: Some(request),
                }));
            }
            Boarding::Arrived(answer) => Ok(answer),
            Boarding::Refused(error) => Err(error),
            Boarding::Busy => Err(Error::new(ErrorKind::Cancelled)),
        };
        discard(request.key);
        Step::Done(fetched(outcome, Status::Hit))
    }

    #[cold]
    fn failed_to_board(self, panic: Panic, occasion: Occasion) -> Error {
        if occasion == Occasion::Miss {
            self.engine.counters().misses.bump();
        }
        Error::panicked(panic)
    }

    /// Runs a load for a caller who is waiting. One that is ready at once never needs a task.
    #[inline]
    fn lead<L: Source<K, V>, D: Detail>(
        self,
        runtime: &Runtime,
        ticket: Ticket,
        request: Request<K, L>,
        old: Option<V>,
    ) -> Step<K, V, L, D> {
        let counters = self.engine.counters();
        counters.loads.bump();
        // A chain of loaders that each ran inside the last would overflow the stack.
        let in_place = runtime.is_current() && LoadId::current().is_none();
        let result = match runtime
            .enter(|| Call::make(ticket.id(), || request.source.start(request.key, old)))
        {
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
                        let waiter = self.spawn_one(runtime, ticket, call);
                        return Step::Wait(Box::new(Waiting {
                            waiter,
                            spare: None,
                        }));
                    }
                }
            }
            Err(error) => Err(error),
        };
        Step::Done(fetched(
            self.engine
                .finish_in_place(ticket, counters.count_failure(result)),
            Status::Loaded,
        ))
    }

    /// The caller has its answer, so nothing that goes wrong here is its concern.
    #[cold]
    fn refresh_in_background<M, L: Source<K, V>>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: L,
    ) -> Status {
        match self
            .engine
            .refresh_state(hash, |stored| key.matches(stored))
        {
            Refresh::Wanted => {}
            Refresh::Running => return Status::Refreshing,
            Refresh::Barred => return Status::Hit,
        }
        let Ok(runtime) = self.services.task.runtime() else {
            return Status::Hit;
        };
        quietly(|| {
            let key = key.into_key();
            let boarded = self
                .engine
                .board_refresh(hash, &key, |old| L::WANTS_OLD.then(|| old.clone()));
            let Some((ticket, old)) = boarded else { return };
            let counters = self.engine.counters();
            counters.loads.bump();
            counters.refreshes.bump();
            match runtime.enter(|| Call::make(ticket.id(), || source.start(key, old))) {
                Ok(call) => drop(self.spawn_one(&runtime, ticket, call)),
                Err(error) => self
                    .engine
                    .finish(ticket, counters.count_failure(Err(error))),
            }
        });
        Status::Refreshing
    }
}
