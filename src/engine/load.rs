//! The start of a load: joining a key's flight, or starting one.
//!
//! It is one step under the key's stripe lock, as the landing is. So there is no moment at which a
//! key has neither a value nor a flight.

use std::sync::Arc;

use super::cycle::{Edge, LoadId};
use super::flights::{Pilot, Ticket};
use super::limiter::Permit;
use super::store::Stripe;
use super::tags::Tags;
use super::waiter::{Answer, Outcome, Waiter};
use super::{CacheKey, CacheValue, Engine};
use crate::error::{Error, ErrorKind};
use crate::latch::{Latch, Watch};
use crate::panics::{Panic, contain};
use crate::policy::KeyHash;
use crate::stats::Counters;
use crate::sync::Ordering;
use crate::time::{Span, Tick};
use crate::values::Purpose;

/// A flight this far past its timeout has no live timer: one would have fired long before.
const STRANDED_AFTER: Span = Span::from_millis(1_000);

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
    /// No load may start. The caller gets the reason, or a stale value. A thread that must not
    /// wait for the running load is handed the turn, to load for itself.
    Refused(Outcome<V>),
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
    /// Runs the steps from a miss to its boarding. If users' code panics there, it is still a miss.
    #[inline]
    pub(crate) fn after_miss<T>(&self, board: impl FnOnce() -> T) -> Result<T, Panic> {
        contain(board).inspect_err(|_| _ = self.counters().misses.bump())
    }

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
        let tags = self.tags_of(key);
        let mut stripe = self.store.stripe(hash).write();
        if let Some(found) = stripe.table.get(hash, key)
            && self.serves(&found, self.lifetimes.now())
        {
            return Boarding::Arrived(Answer::new(found.value().clone(), found.terms()));
        }
        let backoff =
            stripe
                .flights
                .backoffs
                .holding(hash, |failed| failed == key, || self.clock().now());
        let means = backoff
            .and_then(|backoff| backoff.error.clone())
            .map_or_else(|| means.map_err(Error::new), Err);
        self.join_or_lead(&mut stripe, hash, key, tags, pilot, means)
    }

    /// For a caller who wants a reload now: joins the key's flight or starts one.
    pub(crate) fn board_reload<R>(
        &self,
        hash: KeyHash,
        key: &K,
        means: Result<R, ErrorKind>,
    ) -> Boarding<V, R> {
        let now = self.lifetimes.now();
        let tags = self.tags_of(key);
        // Declared first, so that if it goes unused it outlives the lock.
        let mut current;
        let mut stripe = self.store.stripe(hash).write();
        current = stripe
            .table
            .get_live(hash, key, now)
            .map(|found| found.value().clone());
        let mut boarding = self.join_or_lead(
            &mut stripe,
            hash,
            key,
            tags,
            Pilot::Task,
            means.map_err(Error::new),
        );
        if let Boarding::Lead { old, .. } = &mut boarding {
            *old = current.take();
        }
        boarding
    }

    #[inline]
    fn join_or_lead<R>(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        key: &K,
        tags: Tags,
        pilot: Pilot,
        means: Result<R, Error>,
    ) -> Boarding<V, R> {
        if let Some(flight) = stripe.flights.open(hash, |loading| loading == key) {
            match (pilot, flight.pilot) {
                _ if self.outlasts_grace(flight.began) => flight.fence(),
                (Pilot::Thread, Pilot::Thread) => {
                    return Boarding::Join(flight.join(self.limiter.clone()));
                }
                // It is stranded on a runtime that nobody drives, or on a thread that is stuck.
                _ if self.clock().now() >= flight.timeout + STRANDED_AFTER => flight.fence(),
                // A bulk call has one loader to spend, so it could not take a dropped caller's turn.
                (Pilot::Bulk, Pilot::Caller) => flight.fence(),
                // The blocked thread may be the one that the load needs.
                (Pilot::Thread, _) => return Boarding::Refused(Err(Error::handed_over())),
                _ => return Boarding::Join(flight.join(self.limiter.clone())),
            }
        }
        let means = match self.admit_load().map_err(Error::new).and(means) {
            Ok(means) => means,
            Err(error) => return Boarding::Refused(self.stale_or(stripe, hash, key, error)),
        };
        let ticket = stripe.flights.start(
            hash,
            key.clone(),
            tags,
            pilot,
            Purpose::Demand,
            self.outset(),
        );
        if pilot == Pilot::Thread
            && let Some(flight) = stripe.flights.of(&ticket)
        {
            flight.timeout = self.clock().now() + self.load_timeout();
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
        let tags = self.tags_of(key);
        let mut stripe = self.store.stripe(hash).write();
        let found = stripe.table.get(hash, key)?;
        let is = |other: &K| other == key;
        let is_due = found.is_marked_stale() || now >= found.terms().schedule.refresh;
        if !is_due
            || stripe.flights.is_loading(hash, is)
            || self.is_refresh_barred(&stripe, hash, is)
        {
            return None;
        }
        let old = take(found.value());
        Some((
            stripe.flights.start(
                hash,
                key.clone(),
                tags,
                Pilot::Task,
                Purpose::Background,
                now,
            ),
            old,
        ))
    }

    pub(super) fn is_refresh_barred(
        &self,
        stripe: &Stripe<K, V>,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> bool {
        self.admit_load().is_err()
            || stripe.flights.writes.is_writing(hash, &is)
            || stripe
                .flights
                .backoffs
                .holding(hash, is, || self.clock().now())
                .is_some()
            || self
                .limiter
                .as_ref()
                .is_some_and(|limiter| !limiter.would_take_refresh())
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
        Waiter::new(
            ticket.id,
            self.detach(ticket, Tick::NEVER),
            Edge::from_current(ticket.id),
        )
    }

    /// Whether anybody wants a flight's result by now.
    pub(crate) fn purpose_of(&self, ticket: &Ticket) -> Purpose {
        self.store
            .stripe(ticket.hash)
            .write()
            .flights
            .of(ticket)
            .map_or(Purpose::Background, |flight| flight.purpose())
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

impl<K, V> Engine<K, V> {
    /// A load's permit or its place in the queue, in a cache that limits its loads.
    #[inline]
    pub(crate) fn request_permit(
        &self,
        id: LoadId,
        purpose: Purpose,
    ) -> Result<Option<Permit>, ErrorKind> {
        self.limiter
            .as_ref()
            .map(|limiter| limiter.request(id, purpose))
            .transpose()
    }
}
