//! One caller's wait for one flight.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::limiter::Limiter;
use super::waits::Wait;
use crate::error::Error;
use crate::latch::Watch;
use crate::store::{FlightLatch, FlightState};
use crate::types::{FlightId, LoadId, Outcome};

pub(super) struct Waiter<V> {
    watch: Watch<Outcome<V>, FlightState>,
    flight: FlightId,
    wait: Option<Wait>,
}

impl<V> Waiter<V> {
    /// Made under the lock of the flight's stripe.
    pub(super) fn new(flight: FlightId, latch: Arc<FlightLatch<V>>) -> Self {
        latch.state().add_caller();
        Self {
            watch: latch.watch(),
            flight,
            wait: None,
        }
    }

    pub(super) fn flight(&self) -> FlightId {
        self.flight
    }

    pub(super) fn latch(&self) -> &Arc<FlightLatch<V>> {
        self.watch.latch()
    }

    /// A leader's, whose wait was recorded before its load asked for a permit.
    pub(super) fn recorded_as(mut self, wait: Option<Wait>) -> Self {
        self.wait = wait;
        self
    }

    /// Moves to another latch of its flight, and keeps its recorded wait.
    pub(super) fn move_to(&mut self, mut other: Self) {
        other.wait = self.wait.take();
        *self = other;
    }

    /// Tells the limiter and the graph of waits, unless that is done. No lock may be held.
    pub(super) fn record(&mut self, limiter: Option<&Arc<Limiter>>) -> Result<(), Error> {
        if limiter.is_none() && LoadId::current().is_none() {
            return Ok(());
        }
        let load = self.latch().state().load();
        if !self.wait.as_ref().is_some_and(|wait| wait.is_for(load)) {
            self.wait = Some(Wait::for_existing(load, limiter)?);
        }
        Ok(())
    }
}

impl<V: Clone> Waiter<V> {
    pub(super) fn poll(
        &mut self,
        cx: &Context<'_>,
        limiter: Option<&Arc<Limiter>>,
    ) -> Poll<Outcome<V>> {
        if let Poll::Ready(outcome) = self.watch.poll_value(cx) {
            return Poll::Ready(outcome.copy_for_caller());
        }
        if self.latch().state().claim_lead() {
            return Poll::Ready(Outcome::Retry);
        }
        match self.record(limiter) {
            Ok(()) => Poll::Pending,
            Err(cycle) => Poll::Ready(Outcome::Failed(cycle)),
        }
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        self.watch.unregister();
        let latch = self.latch();
        latch.state().remove_caller();
        // This may be the caller that was woken to lead.
        if latch.state().wants_leader() {
            latch.wake_one();
        }
    }
}
