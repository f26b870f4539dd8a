//! A change to one stripe that adds and removes no entry, and so needs no policy.

use std::ops::Deref;

use super::deferred::Deferred;
use super::loads::{Delays, FailedKey, Flight, QueuedWrite};
use super::notifier::Notice;
use super::schedule::Job;
use super::state::{AfterHit, Store};
use super::stripe::Stripe;
use super::stripes::StripeGuard;
use super::table::{Bucket, EntryRef, NewEntry, Removed};
use crate::panics::contain;
use crate::types::{CacheKey, CacheValue, EntryMeta, FlightId, KeyHash, LoadId, Nanos, Tags, Tick};
use crate::values::RemovalCause;

/// How soon a void back-off record is purged.
pub(super) const PURGE_DELAY: Nanos = Nanos::from_millis(1_000);

/// It holds the stripe's write lock, and reads as the stripe does.
pub(crate) struct StripeTxn<'a, 'd, K: CacheKey, V: CacheValue> {
    pub(super) stripe: StripeGuard<'a, K, V>,
    pub(super) index: usize,
    pub(super) store: &'a Store<K, V>,
    pub(super) deferred: &'d mut Deferred<'a, K, V>,
}

impl<K: CacheKey, V: CacheValue> Deref for StripeTxn<'_, '_, K, V> {
    type Target = Stripe<K, V>;

    #[inline]
    fn deref(&self) -> &Stripe<K, V> {
        &self.stripe
    }
}

impl<'a, 'd, K: CacheKey, V: CacheValue> StripeTxn<'a, 'd, K, V> {
    #[inline]
    pub(super) fn lock(
        store: &'a Store<K, V>,
        index: usize,
        deferred: &'d mut Deferred<'a, K, V>,
    ) -> Self {
        Self {
            stripe: store.stripes.write(index),
            index,
            store,
            deferred,
        }
    }

    /// Drops something of a user's once the lock is released.
    #[inline]
    pub(crate) fn discard(&mut self, unused: impl Send + 'static) {
        self.deferred.discard(unused);
    }

    /// Keeps what began before a write from undoing it: the key's load stores nothing, its running
    /// write-through stores nothing, and its back-off ends.
    #[inline]
    pub(crate) fn fence(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        self.stripe.writes.overlap(hash, &is);
        self.fence_load(hash, is);
    }

    /// As `fence`, but it leaves a running write-through alone.
    #[inline]
    pub(crate) fn fence_load(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        self.stripe.flights.fence(hash, |flight| is(flight.key()));
        if !self.backoffs().is_empty() {
            self.stripe.backoffs.end(hash, is);
            self.schedule_purge();
        }
    }

    pub(crate) fn fence_flight(&mut self, id: FlightId) {
        self.stripe
            .flights
            .fence(id.hash, |flight| flight.id() == id);
    }

    /// Fences the keys with this tag, or every key.
    pub(crate) fn fence_many(&mut self, tag: Option<&str>) {
        let covers = |tags: &Tags| tag.is_none_or(|tag| tags.contains(tag));
        self.stripe
            .flights
            .fence_where(|flight| covers(flight.tags()));
        self.stripe.writes.overlap_where(covers);
        if !self.backoffs().is_empty() {
            match tag {
                Some(tag) => self.stripe.backoffs.end_tagged(tag),
                None => self.stripe.backoffs.end_all(),
            }
            self.schedule_purge();
        }
    }

    #[inline]
    pub(crate) fn start_flight(&mut self, flight: Flight<K, V>) -> &mut Flight<K, V> {
        self.stripe.flights.start(flight)
    }

    /// Lists a flight that stores nothing, and that nobody can join.
    pub(crate) fn start_fenced_flight(&mut self, flight: Flight<K, V>) {
        self.stripe.flights.start_fenced(flight);
    }

    #[inline]
    pub(crate) fn flight_mut(&mut self, id: FlightId) -> Option<&mut Flight<K, V>> {
        self.stripe.flights.get_mut(id)
    }

    pub(crate) fn flights_mut(&mut self) -> impl Iterator<Item = &mut Flight<K, V>> {
        self.stripe.flights.iter_mut()
    }

    /// The caller must then set the flight's latch.
    #[inline]
    pub(crate) fn end_flight(&mut self, id: FlightId) -> Option<Flight<K, V>> {
        self.stripe.flights.end(id)
    }

    pub(crate) fn queue_write(
        &mut self,
        hash: KeyHash,
        key: &K,
        tags: Tags,
        id: LoadId,
    ) -> QueuedWrite {
        self.stripe.writes.join(hash, key, tags, id)
    }

    /// Returns the write whose turn it now is.
    pub(crate) fn dequeue_write(&mut self, hash: KeyHash, id: LoadId) -> Option<QueuedWrite> {
        let (next, key) = self.stripe.writes.leave(hash, id);
        self.discard(key);
        next
    }

    /// Notes a failed load, and returns until when its key is left alone.
    pub(crate) fn back_off(
        &mut self,
        failed: &mut FailedKey<K>,
        delays: Delays,
        now: Tick,
    ) -> Option<Tick> {
        let entries = self.table().len();
        let until = self.stripe.backoffs.fail(failed, entries, delays, now);
        self.schedule_purge();
        until
    }

    /// Takes out the back-off records that have had their use.
    pub(crate) fn purge_backoffs(&mut self, now: Tick) {
        for spent in self.stripe.backoffs.take_spent(now) {
            self.discard(spent);
        }
    }

    #[cold]
    fn schedule_purge(&mut self) {
        let soonest = self.store.lifetimes.clock().now() + PURGE_DELAY;
        let due = self.backoffs().due().max(soonest);
        self.deferred.request(Job::PurgeBackoffs, due);
    }

    /// Keeps serving a key's value, but has the next read refresh it.
    pub(crate) fn mark_stale(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        if let Some(bucket) = self.table().find(hash, is).map(|entry| entry.bucket()) {
            self.stripe.table.mark_stale(bucket);
        }
    }

    /// Invalidates a tag's members in one step, and leaves their removal to maintenance. Hits ignore
    /// that unless `Coherence::begin_removal` is called under the same lock.
    #[cfg(feature = "_coherence")]
    pub(crate) fn invalidate_tagged(&mut self, tag: &str, now: Tick) {
        self.stripe.table.invalidate_tagged(tag, now);
        self.deferred.request(Job::Reclaim, Tick::ZERO);
    }

    pub(crate) fn postpone_refresh(&mut self, bucket: Bucket, until: Tick) {
        // This revokes the bias first, so that no reader moves the expiry once it has been read.
        let table = &mut *self.stripe.table;
        if let Some(entry) = table.at_bucket(bucket) {
            let (mut meta, (validity, _)) = (entry.meta(), entry.validity());
            meta.deadlines.refresh = meta.deadlines.refresh.max(until);
            table.set_meta(bucket, &meta, validity);
        }
    }

    /// The users' code that a write runs before it changes anything: it fences the key, and finds
    /// its entry. If that panics, the key and value are still dropped with no lock held.
    #[inline]
    pub(super) fn fence_and_find(
        &mut self,
        hash: KeyHash,
        key: K,
        value: V,
    ) -> (K, V, Option<Bucket>) {
        let found = contain(|| {
            self.fence(hash, |other| *other == key);
            let table = &mut *self.stripe.table;
            let bucket = table
                .find(hash, |other| *other == key)
                .map(|entry| entry.bucket());
            if bucket.is_none() {
                self.reserve_one();
            }
            bucket
        });
        match found {
            Ok(bucket) => (key, value, bucket),
            Err(panic) => {
                self.discard((key, value));
                panic.resume()
            }
        }
    }

    /// Makes room for one more entry. Tables double at about the same time, so a budget must hear of each.
    #[inline]
    pub(super) fn reserve_one(&mut self) {
        if self.stripe.table.reserve_one(&self.store.rehash) {
            self.deferred
                .local()
                .counters
                .bytes_since_asking
                .add(u64::MAX);
        }
    }

    /// Whether the policy can treat this replacement as a hit: the weight is the same,
    /// and the entry's timer will at worst fire early, and be set again then.
    #[inline]
    pub(super) fn is_like_a_hit(old: &EntryRef<'_, K, V>, new: &EntryMeta) -> bool {
        let old = old.meta();
        old.weight == new.weight && old.deadlines.expires <= new.deadlines.expires
    }

    /// Gives an entry a new value. Its caller tells the policy.
    #[inline]
    pub(super) fn replace(&mut self, bucket: Bucket, key: K, value: V, entry: &NewEntry) {
        let table = &mut *self.stripe.table;
        #[cfg(feature = "_coherence")]
        let invalidated_at = table.at_bucket(bucket).and_then(|old| old.invalidated_at());
        let old = table.at_bucket(bucket).map(|old| (old.slot(), old.meta()));
        if let Some(((slot, meta), stored)) = old.zip(table.renew(bucket, entry)) {
            let (value, shared_key) = (std::mem::replace(stored, value), None);
            let old = Removed {
                key,
                value,
                slot,
                meta,
                shared_key,
                #[cfg(feature = "_coherence")]
                invalidated_at,
            };
            self.notify(old, RemovalCause::Replaced, entry.now);
        }
    }

    #[inline]
    pub(super) fn record_hit(&self, bucket: Bucket) -> AfterHit {
        let shards = &self.store.shards;
        match self.table().at_bucket(bucket) {
            Some(entry) if shards.record_hit(self.index, entry.stamp(), entry.slot()) => {
                AfterHit::Drain(self.index)
            }
            _ => AfterHit::Nothing,
        }
    }

    /// Keeps the notice for an entry removed for `cause`, unless it had expired first.
    #[inline]
    pub(super) fn notify(&mut self, removed: Removed<K, V>, cause: RemovalCause, now: Tick) {
        self.deferred.notify(Notice::of(removed, cause, now));
    }
}
