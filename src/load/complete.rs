//! The end of a flight. Storing its value and ending it are one transaction, so there is no moment
//! at which a fenced load could still store, or at which a key has neither a value nor a flight.

use std::sync::Arc;

use super::call::Loaded;
use super::context::LoadContext;
use super::failed::put_off_next_load;
use super::hand_over::release;
use crate::coherence::Validity;
use crate::core::Core;
use crate::error::{Error, LoadError, OldValue};
use crate::panics::{Contained, Panic, contain, discard};
use crate::store::{EntryTxn, FailedKey, Flight, FlightLatch, Leader, NewEntry, Stripe};
use crate::types::{Answer, CacheKey, CacheValue, EntryMeta, FlightId, KeyHash, Outcome, RunOn};
use crate::values::RemovalCause;

/// Where the caller who leads a load gets its outcome.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LeaderWaits {
    /// From the call that ends it.
    InPlace,
    /// From the flight's latch, if it is still there.
    OnLatch,
}

/// How a flight ended.
pub(super) struct Ended<V> {
    /// For a leader who waits in place.
    pub(super) outcome: Contained<Option<Outcome<V>>>,
    pub(super) had_callers: bool,
}

/// Ends a flight with its load's result, and tells its callers. `key` is needed only with rules.
#[inline]
pub(super) fn complete<K: CacheKey, V: CacheValue>(
    cx: &Arc<LoadContext<K, V>>,
    (id, key): (FlightId, Option<&K>),
    result: Result<Loaded<V>, LoadError>,
    leader: LeaderWaits,
) -> Ended<V> {
    let ended = Ended {
        outcome: Contained::new(None),
        had_callers: false,
    };
    let mut end = End {
        cx,
        id,
        leader,
        flight: None,
        latch: None,
        held: None,
        ended,
    };
    let stored = result.and_then(|loaded| {
        contain(|| end.succeed(key, loaded))
            .and_then(|stored| stored)
            .map_err(LoadError::panicked)
    });
    if let Err(failure) = stored {
        end.fail(failure);
    }
    if end.flight.is_some() {
        discard(end.flight);
    }
    if let Some(held) = end.held {
        release(cx, held);
    }
    end.ended
}

/// The answer for a key that could not be loaded: its expired value, if that may be served.
#[cold]
pub(super) fn stale_or<K: CacheKey, V: CacheValue>(
    core: &Core<K, V>,
    stripe: &Stripe<K, V>,
    (hash, key): (KeyHash, &K),
    error: Error,
) -> Outcome<V> {
    match contain(|| core.stale(stripe, hash, key).map(|entry| entry.answer())) {
        Ok(Some(answer)) => Outcome::Stale(answer, error),
        _ => Outcome::Failed(error),
    }
}

/// The same, for the key of a flight that is still listed.
pub(super) fn stale_for_flight<K: CacheKey, V: CacheValue>(
    core: &Core<K, V>,
    id: FlightId,
    error: Error,
) -> Outcome<V> {
    let stale = |stripe: &Stripe<K, V>| {
        Some(stale_or(
            core,
            stripe,
            (id.hash, stripe.flights().get(id)?.key()),
            error.clone(),
        ))
    };
    (core.store().read(id.hash, stale)).unwrap_or(Outcome::Failed(error))
}

/// What is taken out of the stripe is kept here, outside the transaction, so that the flight's callers
/// are told whatever panics inside it.
struct End<'a, K, V> {
    cx: &'a LoadContext<K, V>,
    id: FlightId,
    leader: LeaderWaits,
    flight: Option<Flight<K, V>>,
    latch: Option<Arc<FlightLatch<V>>>,
    /// The flight that was waiting for this one to end.
    held: Option<FlightId>,
    ended: Ended<V>,
}

impl<K: CacheKey, V: CacheValue> End<'_, K, V> {
    /// Takes the flight out of its stripe, and returns whether its result may change the entry.
    #[inline]
    fn take_flight(&mut self, txn: &mut EntryTxn<K, V>) -> bool {
        let Some(flight) = txn.end_flight(self.id) else {
            return false;
        };
        let (flight, hash) = (self.flight.insert(flight), self.id.hash);
        self.latch = flight.take_latch();
        // A thread has no permit to free.
        if flight.is_fenced() && flight.leader() != Leader::Running(RunOn::Thread) {
            self.held = txn.flights().held(hash);
        }
        flight.may_store() && txn.writes().last(hash, |key| key == flight.key()).is_none()
    }

    /// Tells the callers. It comes before any listener, which may be slow, or wait for one of them.
    #[inline]
    fn announce(&mut self, outcome: Outcome<V>) {
        let Some(latch) = self.latch.take() else {
            self.ended.outcome.get_or_insert(outcome);
            return;
        };
        self.ended.had_callers = latch.state().has_callers();
        *self.ended.outcome =
            (self.leader == LeaderWaits::InPlace).then(|| outcome.copy_for_caller());
        latch.set(outcome);
    }

    #[inline]
    fn succeed(&mut self, key: Option<&K>, loaded: Loaded<V>) -> Result<(), Panic> {
        let (core, hash) = (self.cx.core(), self.id.hash);
        let is_same = matches!(loaded, Loaded::Same(_));
        #[cfg(feature = "redis")]
        let mut age = None;
        let value = Contained::new(match loaded {
            Loaded::New(value) | Loaded::Same(value) => value,
            Loaded::Uncached(value) => {
                self.uncached(value);
                return Ok(());
            }
            #[cfg(feature = "redis")]
            Loaded::Shared(value, its_age) => {
                age = Some(*its_age);
                value
            }
        });
        let mut copy = Contained::new(Some(V::clone(&value)));
        let store = move |txn: &mut EntryTxn<K, V>, value: V, mut entry: NewEntry| {
            txn.prefetch(hash);
            let (value, end) = (Contained::new(value), self);
            let may_store = end.take_flight(txn);
            #[cfg(feature = "redis")]
            if let Some(age) = age {
                entry.meta.deadlines = core.rules().backdate(entry.meta.deadlines, age);
            }
            let meta = entry.meta;
            let Some(flight) = end.flight.take_if(|_| may_store) else {
                txn.discard(value);
                return (end, meta);
            };
            core.restore_gate().note_write();
            entry.validity = Validity::since(flight.began());
            let ((key, _), value) = (flight.into_key(), value.into_inner());
            if is_same {
                txn.renew(hash, key, value, entry)
            } else {
                txn.put(hash, key, value, entry)
            }
            (end, meta)
        };
        let announce = |(end, meta): (&mut Self, EntryMeta)| {
            if let Some(value) = copy.take() {
                end.announce(Outcome::Fresh(Answer { value, meta }));
            }
        };
        if let Some(key) = key.filter(|_| core.has_rules()) {
            return core.write_value((hash, key), value.into_inner(), store, announce);
        }
        let entry = core.plain_entry();
        core.write_then(hash, |txn| store(txn, value.into_inner(), entry), announce);
        Ok(())
    }

    #[cold]
    fn uncached(&mut self, value: V) {
        let (core, hash, value) = (self.cx.core(), self.id.hash, Contained::new(value));
        let remove = |txn: &mut EntryTxn<K, V>| {
            let may_store = self.take_flight(txn);
            if let Some(flight) = self.flight.as_ref().filter(|_| may_store) {
                txn.fence_load(hash, |key| key == flight.key());
            }
            self.remove_old_value(txn, may_store);
            self
        };
        let meta = EntryMeta::uncached(core.now());
        core.write_then(hash, remove, |end| {
            end.announce(Outcome::Fresh(Answer {
                value: value.into_inner(),
                meta,
            }))
        });
    }

    /// A fenced load cannot speak for a value that a write has since stored. But one that is expired
    /// or marked must go, now that the key's old value is known to be wrong.
    fn remove_old_value(&self, txn: &mut EntryTxn<K, V>, may_store: bool) {
        let (core, now) = (self.cx.core(), self.cx.core().now());
        if may_store {
            core.restore_gate().note_write();
        }
        let old =
            (self.flight.as_ref()).and_then(|flight| txn.table().get(self.id.hash, flight.key()));
        let old = old
            .filter(|old| may_store || old.is_marked_stale() || !old.meta().deadlines.is_live(now));
        if let Some(bucket) = old.map(|old| old.bucket()) {
            txn.remove(bucket, RemovalCause::Explicit, now);
        }
    }

    #[cold]
    fn fail(&mut self, failure: LoadError) {
        let (core, hash, failure) = (self.cx.core(), self.id.hash, Contained::new(failure));
        let (mut failed, mut outcome) = (Contained::new(None), Contained::new(None));
        let record = |txn: &mut EntryTxn<K, V>| {
            let recorded = contain(|| {
                let may_store = self.take_flight(txn);
                match (failure.old_value, &self.flight) {
                    (OldValue::Keep, Some(flight)) => {
                        *outcome = Some(stale_or(
                            core,
                            txn,
                            (hash, flight.key()),
                            failure.error.clone(),
                        ))
                    }
                    _ => self.remove_old_value(txn, may_store),
                }
                if let Some(flight) = self.flight.take_if(|_| may_store) {
                    put_off_next_load(
                        self.cx,
                        txn,
                        failed.insert(FailedKey::new(hash, flight.into_key())),
                        &failure,
                    );
                }
            });
            (self, &mut outcome, recorded)
        };
        core.write_then(hash, record, |(end, outcome, recorded)| {
            end.announce(match recorded {
                Ok(()) => outcome
                    .take()
                    .unwrap_or_else(|| Outcome::Failed(failure.error.clone())),
                Err(panic) => Outcome::Failed(Error::panicked(panic)),
            });
        });
    }
}
