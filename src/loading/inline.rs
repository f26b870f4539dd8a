//! A load that its caller drives, because its future borrows.

use std::future::{poll_fn, ready};
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use futures_util::TryFutureExt;
use futures_util::future::{Either, select};
use tokio::task::coop;

use super::Loads;
use super::attempt::{Attempt, Kind};
use super::patient::{Patient, SlowTimer, is_failure};
use super::runtime::caller_has_timers;
use super::trip::{Driver, Trip};
use super::waiting::Occasion;
use crate::engine::{Boarding, CacheKey, CacheValue, Engine, Loaded, Outcome, Pilot, Ticket};
use crate::error::{Error, ErrorKind, LoadError};
use crate::key::Key;
use crate::panics::discard;
use crate::policy::KeyHash;
use crate::time::Tick;
use crate::values::Purpose;

/// The leader's hold on a flight. If the leader is dropped, a waiter gets the turn.
struct Lead<'a, K: CacheKey, V: CacheValue, F: Future<Output = Result<V, LoadError>> + Unpin> {
    engine: &'a Engine<K, V>,
    ticket: Option<Ticket>,
    attempt: Attempt<F>,
}

impl<K: CacheKey, V: CacheValue, F: Future<Output = Result<V, LoadError>> + Unpin> Drop
    for Lead<'_, K, V, F>
{
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            discard(
                self.attempt
                    .end(self.engine, Err(LoadError::new(ErrorKind::Cancelled))),
            );
            self.engine.hand_over_flight(ticket);
        }
    }
}

/// A future pinned elsewhere, which is dropped in its place when this is.
struct Pinned<'a, F>(Pin<&'a mut Option<F>>);

impl<F: Future> Future for Pinned<'_, F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.0
            .as_mut()
            .as_pin_mut()
            .map_or(Poll::Pending, |future| future.poll(cx))
    }
}

impl<F> Drop for Pinned<'_, F> {
    fn drop(&mut self) {
        self.0.set(None);
    }
}

impl<K: CacheKey, V: CacheValue> Loads<'_, K, V> {
    pub(crate) async fn fetch_inline<M>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        load: impl Future<Output = Result<V, LoadError>>,
    ) -> Result<V, Error> {
        if let Some(((value, ()), _)) = self.look(hash, &key).map_err(Error::panicked)? {
            return Ok(value);
        }
        let key = self
            .engine
            .after_miss(|| key.into_key())
            .map_err(Error::panicked)?;
        let mut occasion = Occasion::Miss;
        let outcome = loop {
            let board = || {
                self.engine
                    .board(hash, &key, Pilot::Caller, occasion.hold(), Ok(()))
            };
            let boarding = occasion
                .board(self.engine, board)
                .map_err(Error::panicked)?;
            if std::mem::replace(&mut occasion, Occasion::Retry) == Occasion::Miss {
                boarding.count(self.engine.counters());
            }
            match boarding {
                Boarding::Arrived(answer) => break Ok(answer),
                Boarding::Lead { ticket, .. }
                    if self.engine.shares_values() && caller_has_timers() =>
                {
                    return Box::pin(self.lead_inline_shared(key, ticket, load)).await;
                }
                Boarding::Lead { ticket, .. } => break self.lead_inline(ticket, load).await,
                Boarding::Join(waiter) => match Patient::new(waiter).wait(self).await {
                    Err(error) if error.is_handed_over() => {}
                    outcome => break outcome,
                },
                Boarding::Refused(outcome) => break outcome,
            }
        };
        discard(key);
        if is_failure(&outcome) {
            coop::consume_budget().await;
        }
        outcome.map(|answer| answer.accept(self.engine.counters()))
    }

    async fn lead_inline_shared(
        self,
        key: K,
        ticket: Ticket,
        load: impl Future<Output = Result<V, LoadError>>,
    ) -> Result<V, Error> {
        let (id, mut slow) = (ticket.id(), SlowTimer::new(ticket.slow_at()));
        let waiter = self.engine.wait_for(&ticket, id);
        let load = pin!(Some(load.map_ok(Loaded::New)));
        let attempt = Attempt::prepare(self.engine, id, Purpose::Demand, Kind::Miss, || {
            Pinned(load)
        });
        let trip = Trip::new(self.engine, id, [(key, ticket)], Driver::Caller);
        let trip = pin!(trip.load_one(ready(Some(attempt))));
        let answer = match select(trip, poll_fn(|cx| slow.poll(self, cx))).await {
            Either::Left(_) => Patient::new(waiter).wait(self).await?,
            Either::Right((stale, _)) => {
                drop(waiter);
                stale
            }
        };
        Ok(answer.accept(self.engine.counters()))
    }

    async fn lead_inline(
        self,
        ticket: Ticket,
        load: impl Future<Output = Result<V, LoadError>>,
    ) -> Outcome<V> {
        let (engine, clock) = (&**self.engine, self.engine.clock());
        engine.redirect(&ticket);
        let _wait = engine.wait_for_new(ticket.id());
        let (since, mut slow) = (ticket.since, SlowTimer::new(ticket.slow_at()));
        let load = pin!(Some(load));
        let mut lead = match Attempt::make(
            engine,
            ticket.id(),
            Purpose::Demand,
            Kind::Miss,
            since,
            || Pinned(load),
        ) {
            Ok(attempt) => Lead {
                engine,
                ticket: Some(ticket),
                attempt,
            },
            Err(error) => return engine.finish_in_place(ticket, Err(error)),
        };
        let now = clock.now();
        lead.attempt.time_from(now);
        // The caller may be on another executor, with no timers to time it by.
        let deadline = if clock.is_manual() || caller_has_timers() {
            since.unwrap_or(now) + engine.load_timeout()
        } else {
            Tick::NEVER
        };

        let result = {
            let run = (lead.attempt).run_until(|| Some(engine), |_, _| true, clock, deadline);
            match select(pin!(run), poll_fn(|cx| slow.poll(self, cx))).await {
                Either::Left((result, _)) => result,
                // The load cannot go on without its caller, so a waiter gets the turn.
                Either::Right((stale, _)) => return Ok(stale),
            }
        };
        let result = lead.attempt.end(engine, result).map(Loaded::New);
        match lead.ticket.take() {
            Some(ticket) => engine.finish_in_place(ticket, result),
            None => Err(Error::new(ErrorKind::Cancelled)),
        }
    }
}
