//! A load that its caller drives, because its future borrows.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use super::Loads;
use super::call::Call;
use super::runtime::caller_has_timers;
use crate::engine::cycle::Edge;
use crate::engine::{Boarding, CacheKey, CacheValue, Engine, Loaded, Outcome, Pilot, Ticket};
use crate::error::{Error, ErrorKind, LoadError};
use crate::key::Key;
use crate::panics::{contain, discard};
use crate::policy::KeyHash;
use crate::time::Tick;

/// The leader's hold on a flight. If the leader is dropped, a waiter gets the turn.
struct Lead<'a, K: CacheKey, V: CacheValue> {
    engine: &'a Engine<K, V>,
    ticket: Option<Ticket>,
}

impl<K: CacheKey, V: CacheValue> Drop for Lead<'_, K, V> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket.take() {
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
        self.engine.revive_janitor();
        if let Some(((value, ()), _)) =
            contain(|| self.engine.read(hash, |stored| key.matches(stored)))
                .map_err(Error::panicked)?
        {
            return Ok(value);
        }
        let key = contain(|| key.into_key()).map_err(Error::panicked)?;
        let mut counted = false;
        let outcome = loop {
            let boarding = contain(|| self.engine.board(hash, &key, Pilot::Caller, Ok(())))
                .map_err(Error::panicked)?;
            if !std::mem::replace(&mut counted, true) {
                boarding.count(self.engine.counters());
            }
            match boarding {
                Boarding::Arrived(answer) => break Ok(answer),
                Boarding::Lead { ticket, .. } => break self.lead_inline(ticket, load).await,
                Boarding::Join(mut waiter) => match poll_fn(|cx| waiter.poll(cx)).await {
                    Err(error) if error.is_handed_over() => {}
                    outcome => break outcome,
                },
                Boarding::Refused(error) => break Err(error),
                Boarding::Busy => break Err(Error::new(ErrorKind::Cancelled)),
            }
        };
        discard(key);
        outcome.map(|answer| answer.value)
    }

    async fn lead_inline(
        self,
        ticket: Ticket,
        load: impl Future<Output = Result<V, LoadError>>,
    ) -> Outcome<V> {
        let (id, clock) = (ticket.id(), self.engine.clock());

        let mut lead = Lead {
            engine: self.engine,
            ticket: Some(ticket),
        };
        self.engine.counters().loads.bump();
        let _waits = Edge::from_current(id);
        let started = clock.now();
        // The caller may be on another executor, with no timers to time it by.
        let has_timers = clock.is_manual() || caller_has_timers();
        let deadline = if has_timers {
            started + self.engine.config().load_timeout().into()
        } else {
            Tick::NEVER
        };

        let load = pin!(Some(load));
        let result = Call::new(id, Pinned(load)).run_until(clock, deadline).await;
        let counters = self.engine.counters();
        counters.add_load_time(clock.now().since(started).into());
        match lead.ticket.take() {
            Some(ticket) => self
                .engine
                .finish_in_place(ticket, counters.count_failure(result).map(Loaded::New)),
            None => Err(Error::new(ErrorKind::Cancelled)),
        }
    }
}
