//! The start of a load: joining a key's flight, or starting one.
//!
//! It is one step under the key's stripe lock, as the landing is. So there is no moment at which a
//! key has neither a value nor a flight.

use std::sync::Arc;

use super::flights::{Flight, Pilot, Ticket};
use super::limiter::{Limiter, Need};
use super::load_id::LoadId;
use super::store::{Stripe, StripeGuard};
use super::tags::Tags;
use super::waiter::{Answer, FlightLatch, Outcome, Progress, SlowAt, Waiter};
use super::waits::{self, Admission, Wait};
use super::{CacheKey, CacheValue, Engine};
use crate::error::{Error, ErrorKind};
use crate::latch::Watch;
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

/// Whether a caller can be held back while its key has its share of the permits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hold {
    Allowed,
    /// It was asked to lead, or is calling the origin for other keys anyway.
    Never,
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
        hold: Hold,
        means: Result<R, ErrorKind>,
    ) -> Boarding<V, R> {
        let tags = self.tags_of(key);
        let stripe = self.store.stripe(hash).write();
        let boarding = self.board_locked(stripe, hash, key, tags, (pilot, hold), means);
        self.limit_hold(&boarding);
        boarding
    }

    #[inline]
    fn limit_hold<R>(&self, boarding: &Boarding<V, R>) {
        if let Boarding::Join(waiter) = boarding
            && let Some((hash, id)) = waiter.began_hold
        {
            self.release_later(hash, id, waiter.watch());
        }
    }

    #[inline]
    fn board_locked<R>(
        &self,
        mut stripe: StripeGuard<'_, K, V>,
        hash: KeyHash,
        key: &K,
        tags: Tags,
        (pilot, hold): (Pilot, Hold),
        means: Result<R, ErrorKind>,
    ) -> Boarding<V, R> {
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
        let Some(wait) = self.settings.stale_if_slow() else {
            return self.join_or_lead(&mut stripe, hash, key, tags, (pilot, hold), means);
        };
        let has_stale = self.stale(&stripe, hash, key).is_some();
        let now = self.clock().now();
        let flight = stripe.flights.open(hash, |loading| loading == key);
        // One that is stranded must be replaced, or its key would be stale for good.
        let flight = flight.filter(|flight| now < flight.timeout + STRANDED_AFTER);
        let began = flight.map(|flight| (flight.began, flight.pilot));
        let time = began.map_or(now, |(began, _)| began) + wait;
        if has_stale && now >= time && began.is_some_and(|(_, pilot)| pilot != Pilot::Vacant) {
            let error = Error::new(ErrorKind::Timeout);
            let outcome = self.stale_or(&stripe, hash, key, error);
            if outcome.is_ok() {
                return Boarding::Refused(outcome);
            }
        }
        let mut boarding = self.join_or_lead(&mut stripe, hash, key, tags, (pilot, hold), means);
        match &mut boarding {
            Boarding::Lead { ticket, .. } if has_stale => ticket.slow_time = time,
            Boarding::Join(waiter) if has_stale => {
                let flight = stripe.flights.open(hash, |loading| loading == key);
                waiter.slow_at = flight.map(|flight| SlowAt {
                    time,
                    hash,
                    flight: flight.id,
                });
            }
            _ => {}
        }
        boarding
    }

    /// For a caller who wants a reload now: joins the key's flight or starts one.
    pub(crate) fn board_reload<R>(
        &self,
        hash: KeyHash,
        key: &K,
        hold: Hold,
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
            (Pilot::Task, hold),
            means.map_err(Error::new),
        );
        if let Boarding::Lead { old, .. } = &mut boarding {
            *old = current.take();
        }
        drop(stripe);
        self.limit_hold(&boarding);
        boarding
    }

    #[inline]
    fn join_or_lead<R>(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        key: &K,
        tags: Tags,
        (pilot, hold): (Pilot, Hold),
        means: Result<R, Error>,
    ) -> Boarding<V, R> {
        // A loader may be what the earlier loads wait for, and a thread takes no permit.
        let may_hold =
            || hold == Hold::Allowed && pilot != Pilot::Thread && LoadId::current().is_none();
        let is = |loading: &K| loading == key;
        let mut is_leaderless = false;
        if let Some(flight) = stripe.flights.open(hash, is) {
            let is_stranded = || self.clock().now() >= flight.timeout + STRANDED_AFTER;
            match (pilot, flight.pilot) {
                (_, Pilot::Held) if may_hold() && !is_stranded() => {
                    return Boarding::Join(self.join(flight));
                }
                (Pilot::Thread, Pilot::Held | Pilot::Vacant) => {
                    return Boarding::Refused(Err(Error::handed_over()));
                }
                (_, Pilot::Held | Pilot::Vacant) => is_leaderless = true,
                _ if self.outlasts_grace(flight.began) => {}
                (Pilot::Thread, Pilot::Thread) => {
                    return Boarding::Join(self.join(flight));
                }
                // It is stranded on a runtime that nobody drives, or on a thread that is stuck.
                _ if is_stranded() => {}
                // A bulk call has one loader to spend, so it could not take a dropped caller's turn.
                (Pilot::Bulk, Pilot::Caller) => {}
                // The blocked thread may be the one that the load needs.
                (Pilot::Thread, _) => return Boarding::Refused(Err(Error::handed_over())),
                _ => return Boarding::Join(self.join(flight)),
            }
            stripe.flights.fence_one(hash, |flight| is(&flight.key));
        }
        let means = match self.admit_load().map_err(Error::new).and(means) {
            Ok(means) => means,
            Err(error) => return Boarding::Refused(self.stale_or(stripe, hash, key, error)),
        };
        if is_leaderless && let Some(flight) = stripe.flights.open(hash, is) {
            let (ticket, old) = (flight.take_lead(pilot), None);
            return Boarding::Lead { ticket, old, means };
        }
        let earlier = self.load_to_wait_for(stripe, hash).filter(|_| may_hold());
        let (key, began) = (key.clone(), self.outset());
        let flight = (stripe.flights).start(hash, key, tags, pilot, Purpose::Demand, began);
        if pilot == Pilot::Thread || earlier.is_some() {
            flight.timeout = self.clock().now() + self.load_timeout();
        }
        if let Some(earlier) = earlier {
            flight.hold(earlier, self.clock().now());
            let mut waiter = self.join(flight);
            waiter.began_hold = Some((hash, flight.id));
            return Boarding::Join(waiter);
        }
        let ticket = flight.ticket();
        Boarding::Lead {
            ticket,
            old: None,
            means,
        }
    }

    fn join(&self, flight: &mut Flight<K, V>) -> Waiter<V> {
        let mut waiter = self.waiter(flight.join());
        waiter.is_held = flight.pilot == Pilot::Held;
        waiter
    }

    /// One of a key's fenced loads, if it has so many that no other may start.
    #[inline]
    fn load_to_wait_for(&self, stripe: &Stripe<K, V>, hash: KeyHash) -> Option<LoadId> {
        let limiter = self.limiter.as_ref()?;
        let first = stripe.flights.fenced_loads(hash).next()?;
        let last = (stripe.flights.fenced_loads(hash)).nth(limiter.loads_per_key() - 1);
        last.map(|_| first)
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
        let (old, due) = (take(found.value()), found.terms().schedule.refresh.min(now));
        let (key, purpose) = (key.clone(), Purpose::Background);
        let flight = (stripe.flights).start(hash, key, tags, Pilot::Task, purpose, now);
        let mut ticket = flight.ticket();
        ticket.since = Some(due);
        Some((ticket, old))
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
                .holding(hash, &is, || self.clock().now())
                .is_some()
            || self.load_to_wait_for(stripe, hash).is_some()
            || self.limiter.as_ref().is_some_and(|limiter| {
                let found = stripe.table.find(hash, |record| is(&record.key));
                let due = found.map_or(Tick::NEVER, |found| found.terms().schedule.refresh);
                !limiter.would_take_refresh(due.min(self.clock().now()))
            })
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
    pub(crate) fn detach(
        &self,
        ticket: &Ticket,
        load: LoadId,
        timeout: Tick,
    ) -> Arc<FlightLatch<V>> {
        let mut stripe = self.store.stripe(ticket.hash).write();
        let Some(flight) = stripe.flights.of(ticket) else {
            return FlightLatch::of(load);
        };
        (flight.load, flight.timeout) = (load, timeout);
        let latch = flight.latch();
        drop(stripe);
        latch.redirect(load);
        latch
    }

    /// Has those who waited for a flight while it had no leader wait for its new load.
    pub(crate) fn redirect(&self, ticket: &Ticket) {
        if ticket.since.is_some() {
            self.detach(ticket, ticket.id, Tick::NEVER);
        }
    }

    /// A way for a flight's leader to wait for it, made before its load asks for a permit.
    pub(crate) fn wait_for(&self, ticket: &Ticket, load: LoadId) -> Waiter<V> {
        let waiter = self.leader(ticket, self.detach(ticket, load, Tick::NEVER));
        waiter.recorded_as(self.wait_for_new(load))
    }

    /// Gives a queued load's flight a new timeout, and returns whether its result has any use.
    pub(crate) fn renew_flight(&self, ticket: &Ticket, timeout: Tick) -> bool {
        let mut stripe = self.store.stripe(ticket.hash).write();
        stripe.flights.of(ticket).is_some_and(|flight| {
            flight.timeout = timeout;
            flight.may_store() || flight.has_callers()
        })
    }

    /// The stale value for a caller whose load has been slow, if its key still has one.
    pub(crate) fn stale_answer(&self, SlowAt { hash, flight, .. }: SlowAt) -> Option<Answer<V>> {
        let stripe = self.store.stripe(hash).read();
        let key = stripe.flights.key_of(hash, flight)?;
        let error = Error::new(ErrorKind::Timeout);
        contain(|| self.stale_or(&stripe, hash, key, error).ok()).ok()?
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
    pub(crate) fn watch_flights(&self) -> Vec<Watch<Outcome<V>, Progress>> {
        let mut watches = Vec::new();
        for stripe in self.store.stripes() {
            watches.extend(
                stripe
                    .write()
                    .flights
                    .iter_mut()
                    .filter(|flight| flight.has_leader())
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
        need: Need,
    ) -> Result<Option<Admission>, Error> {
        let request = |limiter: &Arc<Limiter>| waits::request_permit(limiter, id, need);
        self.limiter.as_ref().map(request).transpose()
    }

    /// Records this thread's wait for a load that it is about to start.
    #[inline]
    pub(crate) fn wait_for_new(&self, load: LoadId) -> Wait {
        Wait::for_new(load, self.limiter.as_ref())
    }

    pub(crate) fn waiter(&self, latch: Arc<FlightLatch<V>>) -> Waiter<V> {
        Waiter::new(latch, self.limiter.clone())
    }

    /// The waiter of a flight's leader.
    pub(crate) fn leader(&self, ticket: &Ticket, latch: Arc<FlightLatch<V>>) -> Waiter<V> {
        let mut waiter = self.waiter(latch);
        waiter.slow_at = ticket.slow_at();
        waiter
    }
}
