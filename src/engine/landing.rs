//! The end of a load. Storing its value and ending its flight are one step under the stripe lock,
//! so there is no moment at which a fenced load could still store.

use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::select;

use super::columns::Terms;
use super::failure::Leftovers;
use super::flights::{Pilot, Ticket};
use super::load_id::LoadId;
use super::past::Past;
use super::rules::Placement;
use super::store::{Stripe, StripeGuard};
use super::trust::Warrant;
use super::waiter::{Answer, FlightLatch, Outcome, Progress, share};
use super::write::Aftermath;
use super::{CacheKey, CacheValue, Engine};
use crate::error::{Error, LoadError, OldValue};
use crate::latch::Watch;
use crate::panics::{Panic, contain, discard};
use crate::policy::KeyHash;
use crate::time::{Span, Tick};

/// A waiter that was asked to lead and has not by now may never be polled, so all are asked.
const LEADER_PATIENCE: Duration = Duration::from_millis(10);

/// A flight is held for at most this fraction of `load_timeout`.
const HOLD_SHARE: u64 = 4;

/// Ends a flight that has no leader when this is dropped, which makes all its waiters ask again.
struct Vacancy<K, V> {
    engine: Weak<Engine<K, V>>,
    ticket: Ticket,
    /// Tells this vacancy from the flight's later ones.
    number: u32,
}

impl<K, V> Drop for Vacancy<K, V> {
    fn drop(&mut self) {
        let Some(engine) = self.engine.upgrade() else {
            return;
        };
        let mut stripe = engine.store.stripe(self.ticket.hash).write();
        let is_vacant = (stripe.flights.of(&self.ticket))
            .is_some_and(|flight| flight.pilot == Pilot::Vacant && flight.vacancies == self.number);
        let ended = is_vacant.then(|| stripe.flights.end(&self.ticket));
        drop(stripe);
        if let Some(flight) = ended.flatten() {
            flight.abandon(Error::handed_over());
        }
    }
}

/// What a loader came back with.
pub(crate) enum Loaded<V> {
    New(V),
    /// The old value still holds. It comes along in case the entry has gone meanwhile.
    Same(V),
    Uncached(V),
    /// Another instance loaded it.
    Shared(V, Box<Past>),
}

/// What a load that succeeded does to its key's entry.
enum Effect<V> {
    Store(V, Placement),
    Renew(V, Placement),
    Remove(Tick),
}

/// A flight's end, decided and ready to happen.
struct Approach<'a, K, V> {
    stripe: StripeGuard<'a, K, V>,
    outcome: Outcome<V>,
    effect: Result<Effect<V>, LoadError>,
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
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

    /// Asks one of a flight's waiters to take the place of its leader, who has gone. If there is
    /// none, or a write has fenced the flight, it ends, and any waiters ask again.
    pub(crate) fn hand_over_flight(&self, ticket: Ticket) {
        self.find_leader(ticket, |_| true);
    }

    /// Sees that a held flight gets a leader while it has most of its time left.
    pub(super) fn release_later(
        &self,
        hash: KeyHash,
        id: LoadId,
        ended: Watch<Outcome<V>, Progress>,
    ) {
        let (engine, clock) = (self.this.clone(), self.clock().clone());
        let until = clock.now() + Span(self.load_timeout().0 / HOLD_SHARE);
        let release = async move {
            select(pin!(clock.sleep_until(until)), ended).await;
            if let Some(engine) = engine.upgrade() {
                engine.find_leader(Ticket::of(hash, id), |pilot| pilot == Pilot::Held);
            }
        };
        if let Some(janitor) = &self.janitor {
            janitor.spawn(Box::pin(release));
        }
    }

    fn find_leader(&self, ticket: Ticket, needs_one: fn(Pilot) -> bool) {
        let mut stripe = self.store.stripe(ticket.hash).write();
        let flight = stripe.flights.of(&ticket);
        let Some(flight) = flight.filter(|flight| needs_one(flight.pilot)) else {
            return;
        };
        let was_fenced = flight.is_fenced();
        if !was_fenced && flight.has_callers() {
            flight.pilot = Pilot::Vacant;
            flight.vacancies = flight.vacancies.wrapping_add(1);
            let (latch, number) = (flight.latch(), flight.vacancies);
            latch.ask_for_leader();
            drop(stripe);
            latch.wake_one();
            let engine = self.this.clone();
            let vacancy = Box::new(Vacancy {
                engine,
                ticket,
                number,
            });
            if let Some(janitor) = &self.janitor {
                janitor.drop_after(LEADER_PATIENCE, vacancy);
            }
            return;
        }
        let flight = stripe.flights.end(&ticket);
        let held = was_fenced.then(|| held_flight(&mut stripe, ticket.hash));
        drop(stripe);
        if let Some(flight) = flight {
            flight.abandon(Error::handed_over());
        }
        if let Some(held) = held.flatten() {
            self.find_leader(held, |pilot| pilot == Pilot::Held);
        }
    }

    #[inline]
    fn land<T>(
        &self,
        ticket: Ticket,
        result: Result<Loaded<V>, LoadError>,
        announce: impl FnOnce(Outcome<V>, Option<Arc<FlightLatch<V>>>) -> T,
    ) -> T {
        let hash = ticket.hash;
        let mut key_copy = None;
        let Approach {
            mut stripe,
            mut outcome,
            effect,
        } = self.approach(&ticket, result, &mut key_copy);
        let Some(mut flight) = stripe.flights.end(&ticket) else {
            drop(stripe);
            return announce(outcome, None);
        };
        let others = flight.outcome.take();
        let held = (flight.is_fenced().then(|| held_flight(&mut stripe, hash))).flatten();
        // A load that gave way has neither failed nor succeeded.
        let gave_way = effect.as_ref().is_err_and(|end| end.error.is_handed_over());
        if let Err(failure) = &effect
            && failure.old_value == OldValue::Keep
            && !gave_way
        {
            outcome = self.stale_or(&stripe, hash, &flight.key, failure.error.clone());
        }
        let mut leftovers = Leftovers::NONE;
        let has_effect = flight.may_store()
            && !gave_way
            && !stripe
                .flights
                .writes
                .is_writing(hash, |writing| *writing == flight.key);
        let (aftermath, unused) = match effect {
            Ok(effect) if has_effect => (
                self.apply(&mut stripe, hash, flight.key, effect, &mut leftovers),
                None,
            ),
            Err(failure) if has_effect => {
                leftovers.key = Some(flight.key);
                let aftermath =
                    self.penalize(&mut stripe, hash, flight.tags, &failure, &mut leftovers);
                (aftermath, Some(Err(failure)))
            }
            Ok(Effect::Remove(_))
            | Err(LoadError {
                old_value: OldValue::Remove,
                ..
            }) => {
                let key = leftovers.key.insert(flight.key);
                (self.revoke_doubtful(&mut stripe, hash, key), Some(effect))
            }
            _ => {
                leftovers.key = Some(flight.key);
                (Aftermath::NONE, Some(effect))
            }
        };
        drop(stripe);

        leftovers.discard();
        discard(unused);
        discard(key_copy);
        let duty = self.notify(aftermath);
        let announced = announce(outcome, others);
        if let Some(held) = held {
            self.find_leader(held, |pilot| pilot == Pilot::Held);
        }
        self.discharge(duty);
        announced
    }

    /// Decides what the callers get and what happens to the entry, then takes the lock.
    #[inline]
    fn approach(
        &self,
        ticket: &Ticket,
        result: Result<Loaded<V>, LoadError>,
        key_copy: &mut Option<K>,
    ) -> Approach<'_, K, V> {
        let mut past = None;
        let (value, effect): (V, fn(V, Placement) -> _) = match result {
            Ok(Loaded::New(value)) => (value, Effect::Store),
            Ok(Loaded::Same(value)) => (value, Effect::Renew),
            Ok(Loaded::Shared(value, its_past)) => {
                past = Some(its_past);
                (value, Effect::Store)
            }
            Ok(Loaded::Uncached(value)) => {
                let now = self.lifetimes.now();
                let outcome = Ok(Answer::new(value, Terms::uncached(now)));
                return Approach {
                    stripe: self.store.stripe(ticket.hash).write(),
                    outcome,
                    effect: Ok(Effect::Remove(now)),
                };
            }
            Err(error) => return self.failed_approach(ticket, error),
        };
        let prepared = contain(|| value.clone()).and_then(|copy| {
            match self.lock_for_flight(ticket, &value, key_copy) {
                Ok(locked) => Ok((copy, locked)),
                Err(panic) => {
                    discard(copy);
                    Err(panic)
                }
            }
        });
        match prepared {
            Ok((copy, (mut stripe, mut placement))) => {
                if self.fleet.is_some() {
                    self.date(&mut stripe, ticket, &mut placement, past);
                }
                Approach {
                    stripe,
                    outcome: Ok(Answer::new(copy, placement.terms)),
                    effect: Ok(effect(value, placement)),
                }
            }
            Err(panic) => {
                discard(value);
                self.failed_approach(ticket, LoadError::panicked(panic))
            }
        }
    }

    /// In a fleet, a value is as old as its load's start, or as the shared copy that it came from.
    #[inline(never)]
    fn date(
        &self,
        stripe: &mut Stripe<K, V>,
        ticket: &Ticket,
        placement: &mut Placement,
        past: Option<Box<Past>>,
    ) {
        if let Some(flight) = stripe.flights.of(ticket) {
            placement.warrant = Warrant::Since(flight.began);
        }
        if let Some(past) = past {
            placement.terms.schedule = self.backdate(placement.terms.schedule, *past);
        }
    }

    #[cold]
    fn failed_approach(&self, ticket: &Ticket, error: LoadError) -> Approach<'_, K, V> {
        Approach {
            stripe: self.store.stripe(ticket.hash).write(),
            outcome: Err(error.error.clone()),
            effect: Err(error),
        }
    }

    /// The key stays with its flight, so it is copied only for a cache whose rules ask for it.
    /// The copy is left to the caller, to drop once the lock is released.
    #[inline]
    fn lock_for_flight(
        &self,
        ticket: &Ticket,
        value: &V,
        key_copy: &mut Option<K>,
    ) -> Result<(StripeGuard<'_, K, V>, Placement), Panic> {
        let copy = || {
            self.store
                .stripe(ticket.hash)
                .read()
                .flights
                .key_of(ticket.hash, ticket.id)
                .cloned()
        };
        let Some(key) = contain(|| self.has_rules.then(copy).flatten())? else {
            return Ok(self.lock_without_rules(ticket.hash));
        };
        self.lock_for(ticket.hash, key_copy.insert(key), value)
    }

    /// Has the effect of a load that succeeded.
    #[inline]
    fn apply(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        key: K,
        effect: Effect<V>,
        leftovers: &mut Leftovers<K, V>,
    ) -> Aftermath<K, V> {
        self.note_write();
        stripe.flights.backoffs.end(hash, |failed| *failed == key);
        let aftermath = match effect {
            Effect::Store(value, placement) => {
                return self.put(stripe, hash, key, value, placement);
            }
            Effect::Renew(value, placement) => {
                let terms = placement.terms;
                let renewed = (terms.weight <= self.budget())
                    .then(|| stripe.table.renew(hash, &key, &placement));
                let Some(id) = renewed.flatten() else {
                    return self.put(stripe, hash, key, value, placement);
                };
                leftovers.value = Some(value);
                Aftermath::owing(self.log_put(hash, id, terms))
            }
            Effect::Remove(now) => self.revoke(stripe, hash, &key, now),
        };
        leftovers.key = Some(key);
        aftermath
    }
}

/// The flight that waits for a fenced load with this hash to end.
#[cold]
fn held_flight<K, V>(stripe: &mut Stripe<K, V>, hash: KeyHash) -> Option<Ticket> {
    stripe.flights.held(hash).map(|flight| flight.ticket())
}
