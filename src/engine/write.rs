//! The path of a write. Under the key's stripe lock, in one step: change the table, fence the
//! key's load, and log the change. Notices, drops and upkeep follow with no lock held.

use super::columns::Terms;
use super::fleet::Change;
use super::notices::Notice;
use super::rules::Placement;
use super::store::{Stripe, StripeGuard};
use super::table::{Removed, Stored};
use super::write_log::{Delivery, Duty, Event};
use super::{CacheKey, CacheValue, Engine};
use crate::key::Key;
use crate::panics::{Panic, contain, discard, quietly};
use crate::policy::{Address, EntryId, KeyHash, Put, Weight};
use crate::sync::Ordering;
use crate::time::Tick;
use crate::values::RemovalCause;

/// What is left to do after a change to the table, once its lock is released.
#[must_use]
pub(super) struct Aftermath<K, V> {
    pub(super) duty: Duty,
    /// Absent after the commonest change, a new entry, which then has nothing more to test.
    departures: Option<Departures<K, V>>,
}

/// The values that left in a change.
struct Departures<K, V> {
    old: Option<Notice<K, V>>,
    refused: Option<Notice<K, V>>,
    /// Begun under the lock, so that `settle` cannot miss the notices.
    delivery: Option<Delivery>,
}

impl<K, V> Aftermath<K, V> {
    pub(super) const NONE: Self = Self::owing(Duty::NONE);

    #[inline]
    pub(super) const fn owing(duty: Duty) -> Self {
        Self {
            duty,
            departures: None,
        }
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    #[inline]
    pub(crate) fn insert(&self, hash: KeyHash, key: K, value: V) {
        self.announce(Change::Key(&key));
        let (stripe, placement) = self.lock_for_write(hash, &key, &value);
        self.overwrite(stripe, hash, key, value, placement);
    }

    /// As `lock_for`, for a caller's own write, to whom a callback's panic goes on.
    #[inline]
    pub(super) fn lock_for_write(
        &self,
        hash: KeyHash,
        key: &K,
        value: &V,
    ) -> (StripeGuard<'_, K, V>, Placement) {
        self.lock_for(hash, key, value)
            .unwrap_or_else(|panic| self.fail_write(hash, key, panic))
    }

    /// A write whose callback panicked still removes the old value, which its caller knows is wrong.
    #[cold]
    pub(super) fn fail_write(&self, hash: KeyHash, key: &K, panic: Panic) -> ! {
        quietly(|| drop(self.invalidate_owned(hash, key)));
        panic.resume()
    }

    #[inline]
    pub(super) fn overwrite(
        &self,
        mut stripe: StripeGuard<'_, K, V>,
        hash: KeyHash,
        key: K,
        value: V,
        placement: Placement,
    ) {
        self.note_write();
        stripe.flights.fence(hash, |loading| *loading == key);
        let aftermath = self.put(&mut stripe, hash, key, value, placement);
        drop(stripe);
        self.conclude(aftermath);
    }

    /// Removes a key, and returns its value if that was live.
    pub(crate) fn invalidate<M>(&self, hash: KeyHash, key: impl Key<K, M>) -> Option<V> {
        if self.fleet.is_some() {
            return self.invalidate_owned(hash, &key.into_key());
        }
        self.note_write();
        self.remove_key(hash, |stored| key.matches(stored))
    }

    fn invalidate_owned(&self, hash: KeyHash, key: &K) -> Option<V> {
        self.announce(Change::Key(key));
        self.note_write();
        self.remove_key(hash, |stored| stored == key)
    }

    pub(super) fn remove_key(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<V> {
        let now = self.lifetimes.now();
        let mut stripe = self.store.stripe(hash).write();
        stripe.flights.fence(hash, &is);
        let is_doubted = self.fleet.is_some()
            && (stripe.table.find(hash, |record| is(&record.key)))
                .is_some_and(|found| !self.trusts_live(&found, now));
        let mut aftermath = self.remove(&mut stripe, hash, is, RemovalCause::Explicit, now);
        drop(stripe);

        let live = |old: &mut Notice<K, V>| old.cause == RemovalCause::Explicit && !is_doubted;
        let old = aftermath.departures.as_mut().map(|left| &mut left.old);
        let value = match (old, &self.listener) {
            (None, _) => Ok(None),
            (Some(old), Some(_)) => {
                let old = old.as_mut().and_then(|old| live(old).then_some(old));
                contain(|| old.map(|old| old.value.clone()))
            }
            (Some(old), None) => Ok(old.take_if(live).map(|old| {
                discard(old.key);
                discard(old.shared_key);
                old.value
            })),
        };
        self.conclude(aftermath);
        value.unwrap_or_else(|panic| panic.resume())
    }

    pub(crate) fn invalidate_all(&self) {
        self.announce(Change::All);
        self.remove_all();
    }

    /// Empties the cache in one instant. Maintenance reclaims what it held.
    pub(super) fn remove_all(&self) {
        self.note_write();
        let now = self.lifetimes.now();
        // With the keeper held too, no pass can act on a slot from before the slots restart.
        let mut keeper = self.reclaimed_keeper();
        let mut stripes: Vec<_> = self.store.stripes().map(|stripe| stripe.write()).collect();
        for stripe in &mut stripes {
            stripe.flights.fence_all();
            keeper.bury(stripe.table.clear(), now);
        }
        let duty = self.log.clear();
        drop(stripes);
        keeper.forget_all();
        drop(keeper);
        self.discharge(duty);
    }

    /// Notes that the cache is no longer as it was built. Called before the change, or under its lock.
    #[inline]
    pub(super) fn note_write(&self) {
        // Every write reads this line, so write it only once.
        if !self.written.load(Ordering::SeqCst) {
            self.written.store(true, Ordering::SeqCst);
        }
    }

    /// Keeps serving a key's value, but has the next read refresh it.
    pub(crate) fn mark_stale<M>(&self, hash: KeyHash, key: impl Key<K, M>) {
        self.note_write();
        if self.fleet.is_none() {
            return self.mark_key(hash, |stored| key.matches(stored));
        }
        let key = key.into_key();
        self.announce(Change::Stale(&key));
        self.mark_key(hash, |stored| *stored == key);
    }

    pub(super) fn mark_key(&self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        let mut stripe = self.store.stripe(hash).write();
        stripe.flights.fence(hash, &is);
        stripe.table.mark_stale(hash, is);
    }

    pub(crate) fn invalidate_tag(&self, tag: &str) {
        self.announce(Change::Tag(tag));
        self.note_write();
        self.remove_tagged(tag);
    }

    pub(super) fn remove_tagged(&self, tag: &str) {
        for lock in self.store.stripes() {
            lock.write().flights.fence_tagged(tag);
            let mut last = None;
            while let (now, mut stripe) = (self.lifetimes.now(), lock.write())
                && let Some((slot, hash)) = stripe
                    .table
                    .tags()
                    .and_then(|tags| tags.next_member(tag, last))
                && let Some(removed) = stripe.table.remove(hash, |record| record.id().slot == slot)
            {
                last = Some(slot);
                // A refresh may have begun from this value since the fence above.
                stripe
                    .flights
                    .fence(hash, |loading| *loading == removed.key);
                let aftermath = self.after_removal(removed, RemovalCause::Explicit, now);
                drop(stripe);
                self.conclude(aftermath);
            }
        }
    }

    /// The heaviest entry that fits.
    #[inline]
    pub(super) fn budget(&self) -> Weight {
        Weight(self.budget.load(Ordering::Relaxed))
    }

    /// Stores a value, or refuses one that cannot fit. Either way the old value goes.
    #[inline]
    pub(super) fn put(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        key: K,
        value: V,
        placement: Placement,
    ) -> Aftermath<K, V> {
        let terms = placement.terms;
        let now = terms.schedule.written;
        if terms.weight > self.budget() {
            return self.refuse(stripe, hash, key, value, now);
        }
        match (stripe.table).store(hash, key, value, placement, &self.store.rehash) {
            Stored::New(id) => Aftermath::owing(self.log_put(hash, id, terms)),
            Stored::Over(id, old) => Aftermath {
                departures: Some(self.departure(old, RemovalCause::Replaced, now)),
                duty: self.log_put(hash, id, terms),
            },
            Stored::NoSlot(key, value) => self.refuse(stripe, hash, key, value, now),
        }
    }

    #[cold]
    fn refuse(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        key: K,
        value: V,
        now: Tick,
    ) -> Aftermath<K, V> {
        let is = |stored: &K| *stored == key;
        let mut aftermath = self.remove(stripe, hash, is, RemovalCause::Replaced, now);
        let departures = aftermath.departures.get_or_insert_with(|| Departures {
            old: None,
            refused: None,
            delivery: self.begin_delivery(),
        });
        departures.refused = Some(self.notice(key, value, RemovalCause::Size));
        aftermath
    }

    /// Takes a key's entry out as an invalidation does. Fencing is left to the caller.
    pub(super) fn revoke(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        key: &K,
        now: Tick,
    ) -> Aftermath<K, V> {
        self.remove(
            stripe,
            hash,
            |stored| stored == key,
            RemovalCause::Explicit,
            now,
        )
    }

    pub(super) fn remove(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        cause: RemovalCause,
        now: Tick,
    ) -> Aftermath<K, V> {
        let Some(removed) = stripe.table.remove(hash, |record| is(&record.key)) else {
            return Aftermath::NONE;
        };
        self.after_removal(removed, cause, now)
    }

    pub(super) fn after_removal(
        &self,
        removed: Removed<K, V>,
        cause: RemovalCause,
        now: Tick,
    ) -> Aftermath<K, V> {
        Aftermath {
            duty: self.log(Event::Remove(removed.slot)),
            departures: Some(self.departure(removed, cause, now)),
        }
    }

    #[inline]
    fn departure(&self, old: Removed<K, V>, cause: RemovalCause, now: Tick) -> Departures<K, V> {
        Departures {
            old: Some(self.notice_of(old, cause, now)),
            refused: None,
            delivery: self.begin_delivery(),
        }
    }

    fn begin_delivery(&self) -> Option<Delivery> {
        self.listener.as_ref().map(|_| self.log.begin_delivery())
    }

    #[inline]
    pub(super) fn log_put(&self, hash: KeyHash, id: EntryId, terms: Terms) -> Duty {
        let address = Address { id, hash };
        self.log(Event::Put(Put {
            address,
            weight: terms.weight,
            deadline: terms.schedule.expires + self.lifetimes.grace(),
        }))
    }

    #[inline]
    pub(super) fn log(&self, event: Event) -> Duty {
        if self.logs_writes {
            self.log.push(event)
        } else {
            Duty::NONE
        }
    }

    #[inline]
    pub(super) fn conclude(&self, aftermath: Aftermath<K, V>) {
        let duty = self.notify(aftermath);
        self.discharge(duty);
    }

    /// Delivers a change's notices, and returns what its writer still owes the log.
    #[inline]
    pub(super) fn notify(&self, aftermath: Aftermath<K, V>) -> Duty {
        let Aftermath {
            mut duty,
            departures,
        } = aftermath;
        // First, so that upkeep does not wait for a slow listener.
        duty.attend = duty.attend && !self.summon();
        if let Some(departures) = departures {
            self.see_off(departures);
        }
        duty
    }

    #[inline]
    fn see_off(&self, departures: Departures<K, V>) {
        for notice in [departures.old, departures.refused].into_iter().flatten() {
            self.deliver(notice);
        }
        if let Some(delivery) = departures.delivery {
            self.log.end_delivery(delivery);
        }
    }
}
