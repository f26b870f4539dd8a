//! The path of a read-through call: answer from the table, or join a load, or lead one.

use std::future::poll_fn;
use std::task::{Context, Poll, Waker, ready};

use super::Loads;
use super::attempt::{Attempt, Kind};
use super::batch::Batcher;
use super::job;
use super::relay::Cue;
use super::runtime::Runtime;
use super::source::Source;
use super::trip::{self, Driver, Trip};
use super::waiting::{Occasion, Request, Waiting};
use crate::engine::cycle::{Edge, LoadId};
use crate::engine::{
    Boarding, CacheKey, CacheValue, Detail, Freshness, Outcome, Pilot, Refresh, Terms, Ticket,
    Waiter,
};
use crate::error::{Error, LoadError};
use crate::key::Key;
use crate::panics::{Panic, contain, discard, quietly};
use crate::policy::KeyHash;
use crate::values::{Entry, Purpose, Status};

/// A call's answer, with the detail that it asked for.
pub(super) type Fetched<V, D> = Result<(V, D, Status), Error>;

/// What the table has for a key.
pub(super) type Look<V, D> = Result<Option<((V, D), Freshness)>, Panic>;

/// Where a call stands after its first poll.
pub(crate) enum Step<K, V, L, D> {
    Done(Fetched<V, D>),
    /// Boxed, so that the future of a hit has little to copy and to drop.
    Wait(Box<Waiting<K, V, L>>),
}

impl<K: CacheKey, V: CacheValue> Loads<'_, K, V> {
    #[inline]
    pub(super) fn fetch<M, L: Source<K, V>, D: Detail>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: L,
    ) -> Step<K, V, L, D> {
        let found = self.look(hash, &key);
        self.pursue(hash, key, source, found)
    }

    #[inline]
    pub(super) fn look<M, D: Detail>(self, hash: KeyHash, key: &impl Key<K, M>) -> Look<V, D> {
        self.engine.revive_janitor();
        contain(|| self.engine.read(hash, |stored| key.matches(stored)))
    }

    #[inline]
    pub(super) fn pursue<M, L: Source<K, V>, D: Detail>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: L,
        found: Look<V, D>,
    ) -> Step<K, V, L, D> {
        match found {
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
        cx: &mut Context<'_>,
    ) -> Poll<Fetched<V, D>> {
        loop {
            let outcome = ready!(waiting.poll(cx));
            let Some(Request { hash, key, source }) = waiting.spare.take() else {
                return Poll::Ready(self.fetched(outcome, waiting.status, waiting.occasion));
            };
            if !outcome.as_ref().is_err_and(Error::is_handed_over) {
                discard(key);
                return Poll::Ready(self.fetched(outcome, waiting.status, waiting.occasion));
            }
            let occasion = if waiting.occasion == Occasion::Reload {
                Occasion::Reload
            } else {
                Occasion::Retry
            };
            match self.seek(hash, key, source, occasion) {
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
        let board = || {
            let (key, runtime) = (key.into_key(), self.services.task.runtime());
            let boarding = match occasion {
                Occasion::Reload => self.engine.board_reload(hash, &key, runtime),
                Occasion::Miss | Occasion::Retry => {
                    self.engine.board(hash, &key, Pilot::Task, runtime)
                }
            };
            (boarding, key)
        };
        let (boarding, key) = match occasion.board(self.engine, board) {
            Ok(boarded) => boarded,
            Err(panic) => return Step::Done(Err(Error::panicked(panic))),
        };
        if occasion == Occasion::Miss {
            boarding.count(self.engine.counters());
        }
        let request = Request { hash, key, source };
        let outcome = match boarding {
            Boarding::Lead { ticket, old, means } => {
                return self.lead(&means, ticket, request, old, occasion);
            }
            Boarding::Join(waiter) => {
                let mut waiting = Waiting::new(waiter, occasion, Status::Joined);
                waiting.spare = Some(request);
                return Step::Wait(waiting);
            }
            Boarding::Arrived(answer) => Ok(answer),
            Boarding::Refused(outcome) => outcome,
        };
        discard(request.key);
        Step::Done(self.fetched(outcome, Status::Hit, occasion))
    }

    #[inline]
    fn fetched<D: Detail>(
        self,
        outcome: Outcome<V>,
        status: Status,
        occasion: Occasion,
    ) -> Fetched<V, D> {
        let answer = outcome?;
        let detail = D::of(|| answer.terms);
        match &answer.stands_in_for {
            None => Ok((answer.value, detail, status)),
            Some(error) if occasion == Occasion::Reload => Err(error.clone()),
            Some(_) => Ok((answer.accept(self.engine.counters()), detail, Status::Stale)),
        }
    }

    #[inline]
    fn batcher(self, source: &impl Source<K, V>) -> Option<Batcher<'_, K, V>> {
        Some(Batcher {
            origin: source.bulk_origin()?,
            batching: self.engine.batching()?,
        })
    }

    /// Runs a load for a caller who is waiting. One that is ready at once never needs a task.
    #[inline]
    fn lead<L: Source<K, V>, D: Detail>(
        self,
        runtime: &Runtime,
        ticket: Ticket,
        request: Request<K, L>,
        old: Option<V>,
        occasion: Occasion,
    ) -> Step<K, V, L, D> {
        // A caller who asks again may have missed a cue, and could miss every one.
        if L::STARTS_EAGERLY && occasion == Occasion::Miss && self.engine.shares_values() {
            return self.lead_on_cue(runtime, ticket, request);
        }
        let (Request { key, source, .. }, id) = (request, ticket.id());
        let edge = Edge::from_current(id);
        let wait = |outcome, edge| {
            Step::Wait(Waiting::new(
                Waiter::new(id, outcome, edge),
                occasion,
                Status::Loaded,
            ))
        };
        if let Some(batcher) = self
            .batcher(&source)
            .filter(|_| occasion != Occasion::Reload)
        {
            return wait(
                batcher.add(self.engine, runtime, key, ticket, Purpose::Demand),
                edge,
            );
        }
        let kind = match occasion {
            Occasion::Reload => Kind::Refresh,
            Occasion::Miss | Occasion::Retry => Kind::Miss,
        };
        if self.engine.shares_values() {
            let start = |key| source.start(key, old);
            let outcome = trip::spawn_one(
                self.engine,
                runtime,
                key,
                ticket,
                Purpose::Demand,
                kind,
                start,
            );
            return wait(outcome, edge);
        }
        // A chain of loaders that each ran inside the last would overflow the stack.
        let in_place = runtime.is_current() && LoadId::current().is_none();
        let result = match runtime.enter(|| {
            Attempt::make(self.engine, id, Purpose::Demand, kind, || {
                source.start(key, old)
            })
        }) {
            Ok(mut attempt) => {
                // No wake-up is lost with this waker: the task begins with a poll of its own.
                let mut cx = Context::from_waker(Waker::noop());
                let polled = match in_place && !attempt.is_queued() {
                    true => attempt.poll(&mut cx),
                    false => Poll::Pending,
                };
                match polled {
                    Poll::Ready(result) => attempt.end(self.engine, result),
                    Poll::Pending => {
                        return wait(job::spawn(self.engine, runtime, ticket, attempt), edge);
                    }
                }
            }
            Err(error) => Err(error),
        };
        Step::Done(self.fetched(
            self.engine.finish_in_place(ticket, result),
            Status::Loaded,
            occasion,
        ))
    }

    /// Leads a miss by way of the shelf, and calls the closure only if the origin is needed.
    #[inline(never)]
    fn lead_on_cue<L: Source<K, V>, D: Detail>(
        self,
        runtime: &Runtime,
        ticket: Ticket,
        request: Request<K, L>,
    ) -> Step<K, V, L, D> {
        let (engine, id, occasion) = (self.engine, ticket.id(), Occasion::Miss);
        let key = match contain(|| request.key.clone()) {
            Ok(key) => key,
            Err(panic) => {
                let outcome = engine.finish_in_place(ticket, Err(LoadError::panicked(panic)));
                return Step::Done(self.fetched(outcome, Status::Loaded, occasion));
            }
        };
        let edge = Edge::from_current(id);
        let (cue, prompter) = Cue::new(engine, runtime, (id, Purpose::Demand, Kind::Miss));
        let trip = Trip::new(engine, [(key, ticket)], Driver::Task);
        let outcome = trip.spawn(engine, runtime, |trip| trip.load_one(prompter.ask(())));
        let mut waiting = Waiting::new(Waiter::new(id, outcome, edge), occasion, Status::Loaded);
        waiting.spare = Some(request);
        waiting.respond_to(cue);
        Step::Wait(waiting)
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
            if let Some(batcher) = self.batcher(&source) {
                return drop(batcher.add(self.engine, &runtime, key, ticket, Purpose::Background));
            }
            if self.engine.shares_values() {
                let (purpose, start) = (Purpose::Background, |key| source.start(key, old));
                trip::spawn_one(
                    self.engine,
                    &runtime,
                    key,
                    ticket,
                    purpose,
                    Kind::Refresh,
                    start,
                );
                return;
            }
            match runtime.enter(|| {
                Attempt::make(
                    self.engine,
                    ticket.id(),
                    Purpose::Background,
                    Kind::Refresh,
                    || source.start(key, old),
                )
            }) {
                Ok(attempt) => drop(job::spawn(self.engine, &runtime, ticket, attempt)),
                Err(error) => self.engine.finish(ticket, Err(error)),
            }
        });
        Status::Refreshing
    }
}
