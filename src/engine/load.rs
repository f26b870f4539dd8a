//! The start of a load: joining a key's flight, or starting one.
//!
//! It is one step under the key's stripe lock, as the landing is. So there is no moment at which a
//! key has neither a value nor a flight.

use std::sync::Arc;

use super::flights::{Answer, Outcome, Pilot, Purpose, Ticket, Waiter};
use super::store::Stripe;
use super::{CacheKey, CacheValue, Engine};
use crate::error::{Error, ErrorKind};
use crate::latch::{Latch, Watch};
use crate::policy::KeyHash;
use crate::stats::Counters;
use crate::sync::Ordering;
use crate::time::Tick;

/// What a caller who wants a key loaded is to do.
pub(crate) enum Boarding<V, R> {
    /// A value arrived since the caller last looked.
    Arrived(Answer<V>),
    Join(Waiter<V>),
    /// Run the load, by the means that the caller brought. `old` is the value being renewed.
    Lead {
        ticket: Ticket,
        old: Option<V>,
        means: R,
    },
    /// The key is loading, but this caller must not wait for that.
    Busy,
    Refused(Error),
}

impl<V, R> Boarding<V, R> {
    /// Counts the lookup that ended so.
    #[inline]
    pub(crate) fn count(&self, counters: &Counters) {
        match self {
            Self::Arrived(_) => counters.hits.bump(),
            _ => counters.misses.bump(),
        };
        if let Self::Join(_) = self {
            counters.joined.bump();
        }
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// For a caller who missed: looks again, then joins the key's flight or starts one.
    ///
    /// `means` is what the caller would run a load with, or why it could not.
    #[inline]
    pub(crate) fn board<R>(
        &self,
        hash: KeyHash,
        key: &K,
        pilot: Pilot,
        means: Result<R, ErrorKind>,
    ) -> Boarding<V, R> {
        let mut stripe = self.store.stripe(hash).write();
        if let Some(found) = stripe.table.get(hash, key)
            && found.terms().is_live(self.lifetimes.now())
        {
            return Boarding::Arrived(Answer {
                value: found.value().clone(),
                terms: found.terms(),
            });
        }
        self.join_or_lead(&mut stripe, hash, key, pilot, means)
    }

    /// For a caller who wants a reload now: joins the key's flight or starts one.
    pub(crate) fn board_reload<R>(
        &self,
        hash: KeyHash,
        key: &K,
        means: Result<R, ErrorKind>,
    ) -> Boarding<V, R> {
        let now = self.lifetimes.now();
        // Declared first, so that if it goes unused it outlives the lock.
        let mut current;
        let mut stripe = self.store.stripe(hash).write();
        current = stripe
            .table
            .get_live(hash, key, now)
            .map(|found| found.value().clone());
        let mut boarding = self.join_or_lead(&mut stripe, hash, key, Pilot::Task, means);
        if let Boarding::Lead { old, .. } = &mut boarding {
            *old = current.take();
            self.counters().refreshes.bump();
        }
        boarding
    }

    #[inline]
    fn join_or_lead<R>(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        key: &K,
        pilot: Pilot,
        means: Result<R, ErrorKind>,
    ) -> Boarding<V, R> {
        if let Some(flight) = stripe.flights.open(hash, |loading| loading == key) {
            match (pilot, flight.pilot) {
                (Pilot::Thread, Pilot::Thread) => return Boarding::Join(flight.join()),
                // It is stranded on a runtime that nobody drives, or on a thread that is stuck.
                _ if self.clock().now() >= flight.timeout => flight.fence(),
                // A bulk call has one loader to spend, so it could not take a dropped caller's turn.
                (Pilot::Bulk, Pilot::Caller) => flight.fence(),
                // The blocked thread may be the one that the load needs.
                (Pilot::Thread, _) => return Boarding::Busy,
                _ => return Boarding::Join(flight.join()),
            }
        }
        let means = match self.admit_load().and(means) {
            Ok(means) => means,
            Err(kind) => return Boarding::Refused(Error::new(kind)),
        };
        let ticket = stripe
            .flights
            .start(hash, key.clone(), pilot, Purpose::Demand);
        if pilot == Pilot::Thread
            && let Some(flight) = stripe.flights.of(&ticket)
        {
            flight.timeout = self.clock().now() + self.config.load_timeout().into();
        }
        Boarding::Lead {
            ticket,
            old: None,
            means,
        }
    }

    /// Starts a background refresh, if the key is still due for one. `take` sees the old value.
    pub(crate) fn board_refresh<T>(
        &self,
        hash: KeyHash,
        key: &K,
        take: impl FnOnce(&V) -> T,
    ) -> Option<(Ticket, T)> {
        let now = self.lifetimes.now();
        let mut stripe = self.store.stripe(hash).write();
        self.admit_load().ok()?;
        let found = stripe.table.get(hash, key)?;
        if now < found.terms().schedule.refresh
            || stripe.flights.is_loading(hash, |loading| loading == key)
            || stripe
                .flights
                .writes
                .is_writing(hash, |writing| writing == key)
        {
            return None;
        }
        let old = take(found.value());
        Some((
            stripe
                .flights
                .start(hash, key.clone(), Pilot::Task, Purpose::Background),
            old,
        ))
    }

    /// Called under the stripe lock, so that a load either is refused or is seen by `close`.
    #[inline]
    pub(super) fn admit_load(&self) -> Result<(), ErrorKind> {
        if self.closed.load(Ordering::SeqCst) {
            Err(ErrorKind::Closed)
        } else {
            Ok(())
        }
    }

    pub(crate) fn refuse_loads(&self) {
        self.closed.store(true, Ordering::SeqCst);
    }

    /// Notes that a flight will take a while, and returns where its outcome will appear.
    pub(crate) fn detach(&self, ticket: &Ticket, timeout: Tick) -> Arc<Latch<Outcome<V>>> {
        let mut stripe = self.store.stripe(ticket.hash).write();
        let Some(flight) = stripe.flights.of(ticket) else {
            return Arc::default();
        };
        flight.timeout = timeout;
        flight.latch()
    }

    /// A way for a flight's leader to wait for it.
    pub(crate) fn wait_for(&self, ticket: &Ticket) -> Waiter<V> {
        Waiter::new(ticket.id, self.detach(ticket, Tick::NEVER))
    }

    /// A watch on every flight now running.
    pub(crate) fn watch_flights(&self) -> Vec<Watch<Outcome<V>>> {
        let mut watches = Vec::new();
        for stripe in self.store.stripes() {
            watches.extend(
                stripe
                    .write()
                    .flights
                    .iter_mut()
                    .map(|flight| flight.latch().watch()),
            );
        }
        watches
    }
}
