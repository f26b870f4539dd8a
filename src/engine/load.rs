//! The two ends of a load: joining or starting a flight, and finishing it.
//!
//! Each is one step under the key's stripe lock. So there is no moment at which a key has neither
//! a value nor a flight, and none at which a fenced load could still store.

use std::sync::Arc;

use super::flights::{Answer, Flight, Outcome, Purpose, Ticket, Waiter, share};
use super::store::Stripe;
use super::table::Terms;
use super::write::Aftermath;
use super::{CacheKey, CacheValue, Engine};
use crate::error::{Error, ErrorKind, LoadError, OldValue};
use crate::latch::{Latch, Watch};
use crate::panics::{contain, discard};
use crate::policy::KeyHash;
use crate::sync::Ordering;
use crate::time::Tick;
use crate::values::RemovalCause;

/// What a loader came back with.
pub(crate) enum Loaded<V> {
    New(V),
    /// The old value still holds. It comes along in case the entry has gone meanwhile.
    Same(V),
    Uncached(V),
}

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
    Refused(Error),
}

/// What the end of a flight does to its key's entry.
enum Effect<V> {
    Store(V, Terms),
    Renew(V, Terms),
    Remove,
    RetryLater,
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
        means: Result<R, ErrorKind>,
    ) -> Boarding<V, R> {
        let counters = self.counters();
        let mut stripe = self.store.stripe(hash).write();
        if let Some(found) = stripe.table.get(hash, key) {
            let (terms, now) = (found.terms(), self.lifetimes.now());
            if terms.is_live(now) {
                counters.hits.bump();
                let value = found.value().clone();
                return Boarding::Arrived(Answer { value, terms });
            }
        }
        counters.misses.bump();
        if let Some(waiter) = self.join(&mut stripe, hash, key) {
            counters.joined.bump();
            return Boarding::Join(waiter);
        }
        match self.admit_load().and(means) {
            Ok(means) => Boarding::Lead {
                ticket: stripe.flights.start(hash, key.clone(), Purpose::Demand),
                old: None,
                means,
            },
            Err(kind) => Boarding::Refused(Error::new(kind)),
        }
    }

    /// For a caller who wants a reload now: joins the key's flight or starts one.
    pub(crate) fn board_reload<R>(
        &self,
        hash: KeyHash,
        key: &K,
        means: Result<R, ErrorKind>,
    ) -> Boarding<V, R> {
        let now = self.lifetimes.now();
        let mut stripe = self.store.stripe(hash).write();
        if let Some(waiter) = self.join(&mut stripe, hash, key) {
            return Boarding::Join(waiter);
        }
        let means = match self.admit_load().and(means) {
            Ok(means) => means,
            Err(kind) => return Boarding::Refused(Error::new(kind)),
        };
        let live = stripe
            .table
            .get(hash, key)
            .filter(|found| found.terms().is_live(now));
        let old = live.map(|found| found.value().clone());
        let ticket = stripe.flights.start(hash, key.clone(), Purpose::Demand);
        self.counters().refreshes.bump();
        Boarding::Lead { ticket, old, means }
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
        {
            return None;
        }
        let old = take(found.value());
        let ticket = stripe.flights.start(hash, key.clone(), Purpose::Background);
        self.counters().refreshes.bump();
        Some((ticket, old))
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

    /// Notes that a flight has moved to a task, and returns where its outcome will appear.
    pub(crate) fn detach(&self, ticket: &Ticket, timeout: Tick) -> Arc<Latch<Outcome<V>>> {
        let mut stripe = self.store.stripe(ticket.hash).write();
        let Some(flight) = stripe.flights.of(ticket) else {
            return Arc::default();
        };
        flight.timeout = timeout;
        flight.latch()
    }

    /// Joins the key's flight, if it has one. A flight that is past its timeout is stranded on a
    /// runtime that nobody drives, and must not take more callers with it.
    #[inline]
    fn join(&self, stripe: &mut Stripe<K, V>, hash: KeyHash, key: &K) -> Option<Waiter<V>> {
        let flight = stripe.flights.open(hash, |loading| loading == key)?;
        if self.clock().now() >= flight.timeout {
            flight.fence();
            return None;
        }
        Some(flight.join())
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

    /// Ends a flight whose leader is waiting elsewhere, if at all.
    pub(crate) fn finish(&self, ticket: Ticket, result: Result<Loaded<V>, LoadError>) {
        self.land(ticket, result, |outcome, others| match others {
            Some(others) => others.set(outcome),
            None => discard(outcome),
        });
    }

    /// Ends a flight, and returns its outcome to its leader.
    #[inline]
    pub(crate) fn finish_in_place(
        &self,
        ticket: Ticket,
        result: Result<Loaded<V>, LoadError>,
    ) -> Outcome<V> {
        self.land(ticket, result, |outcome, others| {
            if let Some(others) = others {
                others.set(share(&outcome));
            }
            outcome
        })
    }

    #[inline]
    fn land<T>(
        &self,
        ticket: Ticket,
        result: Result<Loaded<V>, LoadError>,
        announce: impl FnOnce(Outcome<V>, Option<Arc<Latch<Outcome<V>>>>) -> T,
    ) -> T {
        let now = self.lifetimes.now();
        let (outcome, effect) = self.appraise(result, now);
        if outcome.is_err() {
            self.counters().load_failures.bump();
        }

        let hash = ticket.hash;
        let mut stripe = self.store.stripe(hash).write();
        let Some(mut flight) = stripe.flights.end(ticket) else {
            drop(stripe);
            return announce(outcome, None);
        };
        let others = flight.outcome.take();
        let mut unused = (None, None);
        let aftermath = self.apply(&mut stripe, hash, flight, effect, now, &mut unused);
        drop(stripe);

        discard(unused.0);
        discard(unused.1);
        let duty = self.notify(aftermath);

        let announced = announce(outcome, others);
        self.discharge(duty);
        announced
    }

    /// Decides, with no lock held, what the callers get and what happens to the entry.
    #[inline]
    fn appraise(&self, result: Result<Loaded<V>, LoadError>, now: Tick) -> (Outcome<V>, Effect<V>) {
        let terms = self.terms(now);
        let (value, effect): (V, fn(V, Terms) -> _) = match result {
            Ok(Loaded::New(value)) => (value, Effect::Store),
            Ok(Loaded::Same(value)) => (value, Effect::Renew),
            Ok(Loaded::Uncached(value)) => return (Ok(Answer { value, terms }), Effect::Remove),
            Err(LoadError {
                error,
                old_value: OldValue::Keep,
            }) => return (Err(error), Effect::RetryLater),
            Err(LoadError {
                error,
                old_value: OldValue::Remove,
            }) => return (Err(error), Effect::Remove),
        };
        match contain(|| value.clone()) {
            Ok(copy) => (Ok(Answer { value: copy, terms }), effect(value, terms)),
            Err(panic) => {
                discard(value);
                (Err(Error::panicked(panic)), Effect::RetryLater)
            }
        }
    }

    /// Has a flight's effect, if it still may. What is not stored goes to `unused`.
    #[inline]
    fn apply(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        flight: Flight<K, V>,
        effect: Effect<V>,
        now: Tick,
        unused: &mut (Option<K>, Option<V>),
    ) -> Aftermath<K, V> {
        let (may_store, key) = (flight.may_store(), flight.key);
        let aftermath = match effect {
            Effect::Store(value, _) | Effect::Renew(value, _) if !may_store => {
                unused.1 = Some(value);
                Aftermath::NONE
            }
            _ if !may_store => Aftermath::NONE,
            Effect::Store(value, terms) => return self.put(stripe, hash, key, value, terms),
            Effect::Renew(value, terms) => {
                let Some(id) = stripe.table.renew(hash, &key, terms) else {
                    return self.put(stripe, hash, key, value, terms);
                };
                unused.1 = Some(value);
                Aftermath {
                    duty: self.log_put(hash, id, terms),
                    ..Aftermath::NONE
                }
            }
            Effect::Remove => self.remove(
                stripe,
                hash,
                |stored| *stored == key,
                RemovalCause::Explicit,
                now,
            ),
            Effect::RetryLater => {
                if let Some(times) = stripe.table.times_mut(hash, &key) {
                    times.retry_later(now);
                }
                Aftermath::NONE
            }
        };
        unused.0 = Some(key);
        aftermath
    }
}
