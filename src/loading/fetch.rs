//! The path of a read-through call: answer from the table, or join a load, or lead one.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use super::Loads;
use super::patient::is_failure;
use super::source::Source;
use super::waiting::{Occasion, Request, Waiting};
use crate::engine::{
    Boarding, CacheKey, CacheValue, Detail, Freshness, Outcome, Pilot, Terms, Waiter,
};
use crate::error::Error;
use crate::key::Key;
use crate::panics::{Panic, contain, discard};
use crate::policy::KeyHash;
use crate::values::{Entry, Status};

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
            let outcome = ready!(waiting.poll(self, cx));
            let Some(Request { hash, key, source }) = waiting.spare.take() else {
                return Poll::Ready(self.fetched(outcome, waiting.status, waiting.occasion));
            };
            if !outcome.as_ref().is_err_and(Error::is_handed_over) {
                discard(key);
                return Poll::Ready(self.fetched(outcome, waiting.status, waiting.occasion));
            }
            let occasion = if waiting.occasion.is_reload() {
                Occasion::ReloadAgain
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
                Occasion::Reload | Occasion::ReloadAgain => {
                    (self.engine).board_reload(hash, &key, occasion.hold(), runtime)
                }
                Occasion::Miss | Occasion::Retry => {
                    self.engine
                        .board(hash, &key, Pilot::Task, occasion.hold(), runtime)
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
        self.done(outcome, Status::Hit, occasion)
    }

    /// Ends a call that did not have to wait. A failure may still yield to other tasks.
    #[inline]
    pub(super) fn done<L, D: Detail>(
        self,
        outcome: Outcome<V>,
        status: Status,
        occasion: Occasion,
    ) -> Step<K, V, L, D> {
        match is_failure(&outcome) {
            true => Step::Wait(Waiting::new(Waiter::ready(outcome), occasion, status)),
            false => Step::Done(self.fetched(outcome, status, occasion)),
        }
    }

    #[inline]
    pub(super) fn fetched<D: Detail>(
        self,
        outcome: Outcome<V>,
        status: Status,
        occasion: Occasion,
    ) -> Fetched<V, D> {
        let answer = outcome?;
        let detail = D::of(|| answer.terms);
        match &answer.stands_in_for {
            None => Ok((answer.value, detail, status)),
            Some(error) if occasion.is_reload() => Err(error.clone()),
            Some(_) => Ok((answer.accept(self.engine.counters()), detail, Status::Stale)),
        }
    }
}
