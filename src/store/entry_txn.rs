//! A change that adds or removes entries. It holds the shard's lock as well as the stripe's, and
//! tells the policy of each step as it takes it.

use std::ops::{Deref, DerefMut};

use super::deferred::Deferred;
use super::notifier::Notice;
use super::schedule::Job;
use super::shards::{Excess, Fit, ShardGuard};
use super::state::{Store, unreported_hits};
use super::stripe_txn::StripeTxn;
use super::table::{Bucket, EntryRef, NewEntry, Removed};
use crate::coherence::Validity;
use crate::panics::contain;
use crate::policy::{Precision, Put, Tightness, Timer};
use crate::types::{Address, CacheKey, CacheValue, EntryMeta, KeyHash, Nanos, Tick, Weight};
use crate::values::RemovalCause;

/// The steps of the timer wheel that one transaction may take. Most touch no stripe.
pub(super) const TIMER_STEPS: u32 = 256;
/// The same, for a write that needs no room.
const TIMER_STEPS_IN_PASSING: u32 = 4;

/// How soon a compaction is tried again, if a listing was under way.
const COMPACT_DELAY: Nanos = Nanos::from_millis(1_000);

/// What a transaction could not do under its locks.
#[derive(Clone, Copy, Default)]
pub(super) struct FollowUp {
    /// Its shard still holds more than its share.
    pub(super) needs_room: bool,
    /// The number of shards may no longer suit the contents.
    pub(super) may_reshard: bool,
    /// The weight that it stored, if it stored any entry.
    pub(super) stored: Option<Weight>,
}

/// How far a look for an expired entry got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TimerSearch {
    Removed,
    NoneDue,
    Unfinished,
}

/// It can also do all that a [`StripeTxn`] can.
pub(crate) struct EntryTxn<'a, 'd, K: CacheKey, V: CacheValue> {
    /// Absent in a cache with no policy.
    shard: Option<ShardGuard<'a>>,
    txn: StripeTxn<'a, 'd, K, V>,
    follow_up: FollowUp,
    /// When the entry that it stored was written.
    now: Tick,
}

impl<'a, 'd, K: CacheKey, V: CacheValue> Deref for EntryTxn<'a, 'd, K, V> {
    type Target = StripeTxn<'a, 'd, K, V>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.txn
    }
}

impl<K: CacheKey, V: CacheValue> DerefMut for EntryTxn<'_, '_, K, V> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.txn
    }
}

impl<'a, 'd, K: CacheKey, V: CacheValue> EntryTxn<'a, 'd, K, V> {
    #[inline]
    pub(super) fn lock(
        store: &'a Store<K, V>,
        index: usize,
        deferred: &'d mut Deferred<'a, K, V>,
    ) -> Self {
        let shard = store.shards.lock(index);
        Self::new(shard, StripeTxn::lock(store, index, deferred))
    }

    /// `shard` is the stripe's own.
    #[inline]
    pub(super) fn new(shard: Option<ShardGuard<'a>>, txn: StripeTxn<'a, 'd, K, V>) -> Self {
        Self {
            shard,
            txn,
            follow_up: FollowUp::default(),
            now: Tick::ZERO,
        }
    }

    /// Starts fetching what the policy will need if this key is new.
    #[inline]
    pub(crate) fn prefetch(&self, hash: KeyHash) {
        if let Some(victim) = self.shard.as_ref().and_then(|shard| shard.prefetch(hash))
            && self.store.stripes.index(victim) == self.index
        {
            self.table().prefetch(victim);
        }
    }

    /// Fences a key and stores its value, or refuses one that cannot fit. Either way the old one goes.
    #[inline]
    pub(crate) fn put(&mut self, hash: KeyHash, key: K, value: V, entry: NewEntry) {
        let (key, value, bucket) = self.fence_and_find(hash, key, value);
        self.put_at(bucket, hash, key, value, entry);
    }

    /// Stores a value if its key has no entry. It fences nothing.
    #[cfg(feature = "redis")]
    pub(crate) fn put_if_vacant(&mut self, hash: KeyHash, key: K, value: V, entry: NewEntry) {
        match contain(|| {
            self.table()
                .get(hash, &key)
                .is_none()
                .then(|| self.reserve_one())
        }) {
            Ok(Some(())) => self.put_at(None, hash, key, value, entry),
            _ => self.discard((key, value)),
        }
    }

    /// The rest of `put`, after `fence_and_find`.
    #[inline]
    pub(super) fn put_at(
        &mut self,
        bucket: Option<Bucket>,
        hash: KeyHash,
        key: K,
        value: V,
        entry: NewEntry,
    ) {
        self.store.sample_put(hash, &entry);
        let (meta, now) = (entry.meta, entry.now);
        if meta.weight > self.store.capacity() {
            return self.refuse(bucket, key, value, now);
        }
        let slot = match bucket.and_then(|bucket| self.table().at_bucket(bucket)) {
            Some(old) => {
                let (slot, bucket) = (old.slot(), old.bucket());
                self.replace(bucket, key, value, &entry);
                slot
            }
            None => match self.stripe.table.insert(hash, key, value, entry) {
                Ok(slot) => slot,
                Err((key, value)) => return self.refuse(None, key, value, now),
            },
        };
        if let Some(put) = self.schedule_for_put(Address { slot, hash }, &meta, now)
            && let Some(shard) = &mut self.shard
        {
            shard.put(put);
        }
    }

    /// Keeps a key's value, with new times and a new weight. `value` is stored only if it has gone.
    pub(crate) fn renew(&mut self, hash: KeyHash, key: K, value: V, entry: NewEntry) {
        let (key, value, bucket) = self.fence_and_find(hash, key, value);
        let old = bucket.and_then(|bucket| self.table().at_bucket(bucket));
        let old = old.filter(|_| entry.meta.weight <= self.store.capacity());
        let Some((slot, bucket)) = old.map(|old| (old.slot(), old.bucket())) else {
            return self.put_at(bucket, hash, key, value, entry);
        };
        self.store.sample_put(hash, &entry);
        self.stripe.table.renew(bucket, &entry);
        self.discard((key, value));
        if let Some(put) = self.schedule_for_put(Address { slot, hash }, &entry.meta, entry.now)
            && let Some(shard) = &mut self.shard
        {
            shard.put(put);
        }
    }

    /// Stores a saved entry at the cold end of its queue. It fences nothing, and replaces nothing.
    #[cfg(feature = "snapshot")]
    pub(crate) fn restore(
        &mut self,
        hash: KeyHash,
        key: K,
        value: V,
        entry: NewEntry,
        queue: crate::policy::Queue,
    ) {
        self.store.sample_put(hash, &entry);
        let (meta, now) = (entry.meta, entry.now);
        if let Err(panic) = contain(|| self.reserve_one()) {
            self.discard((key, value));
            panic.resume();
        }
        match self.stripe.table.insert(hash, key, value, entry) {
            Ok(slot) => {
                if let Some(put) = self.schedule_for_put(Address { slot, hash }, &meta, now)
                    && let Some(shard) = &mut self.shard
                {
                    shard.restore(put, queue);
                }
            }
            Err(unused) => self.discard(unused),
        }
    }

    /// Asks for the maintenance that a stored entry needs, and returns what the policy must be told.
    #[inline]
    fn schedule_for_put(&mut self, address: Address, meta: &EntryMeta, now: Tick) -> Option<Put> {
        let (weight, store) = (meta.weight, self.store);
        (self.follow_up.stored, self.now) = (Some(weight), now);
        if let Some(interval) = store.sweep_interval.filter(|_| self.table().len() == 1) {
            self.txn.deferred.request(Job::Sweep, self.now + interval);
        }
        self.shard.as_ref()?;
        let deadline = store.lifetimes.removal_time(&meta.deadlines);
        if deadline != Tick::NEVER {
            self.deferred.request(Job::Expire, deadline);
        }
        Some(Put {
            address,
            weight,
            deadline,
        })
    }

    #[cold]
    fn refuse(&mut self, old: Option<Bucket>, key: K, value: V, now: Tick) {
        if let Some(bucket) = old {
            self.remove(bucket, RemovalCause::Replaced, now);
        }
        self.deferred.notify(Notice {
            key,
            value: Some(value),
            cause: RemovalCause::Size,
            shared_key: None,
        });
    }

    /// Fences a key and removes its entry.
    pub(crate) fn invalidate(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool, now: Tick) {
        self.fence(hash, &is);
        self.store.advisor.remove(hash);
        if let Some(bucket) = self.table().find(hash, is).map(|entry| entry.bucket()) {
            self.remove(bucket, RemovalCause::Explicit, now);
        }
    }

    /// The same, for an entry whose key the caller does not have.
    pub(crate) fn invalidate_at(&mut self, at: Address, now: Tick) {
        self.store.advisor.remove(at.hash);
        let bucket = self.table().at(at).map(|entry| entry.bucket());
        if let Some(removed) = bucket.and_then(|bucket| self.unlink(bucket)) {
            let fenced = contain(|| self.fence(at.hash, |key| *key == removed.key));
            self.notify(removed, RemovalCause::Explicit, now);
            fenced.unwrap_or_else(|panic| panic.resume());
        }
    }

    /// As `invalidate`, but it returns the value if `is_served` holds for the entry.
    pub(crate) fn take(
        &mut self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        is_served: impl FnOnce(&EntryRef<'_, K, V>) -> bool,
        now: Tick,
    ) -> Option<V> {
        self.fence(hash, &is);
        self.store.advisor.remove(hash);
        let entry = self.table().find(hash, is)?;
        let (bucket, is_served) = (entry.bucket(), is_served(&entry));
        let mut notice = Notice::of(self.unlink(bucket)?, RemovalCause::Explicit, now);
        let value = match self.store.notifier.has_listener() {
            true => contain(|| notice.value.as_ref().filter(|_| is_served).cloned()),
            false => Ok(notice.value.take_if(|_| is_served)),
        };
        self.deferred.notify(notice);
        value.unwrap_or_else(|panic| panic.resume())
    }

    /// Removes an entry, and fences nothing.
    pub(crate) fn remove(&mut self, bucket: Bucket, cause: RemovalCause, now: Tick) {
        if let Some(removed) = self.unlink(bucket) {
            self.notify(removed, cause, now);
        }
    }

    /// Removes an entry for the sweep, if `is_dead` holds once no reader can reach it.
    pub(crate) fn collect(
        &mut self,
        at: Address,
        is_dead: impl FnOnce(&EntryRef<'_, K, V>) -> bool,
        now: Tick,
    ) {
        let table = &mut *self.stripe.table;
        if let Some(bucket) = table.at(at).filter(is_dead).map(|entry| entry.bucket()) {
            self.stripe.flights.note_eviction(at.hash);
            self.store.advisor.remove(at.hash);
            self.remove(bucket, RemovalCause::Collected, now);
        }
    }

    /// Changes an entry's times and validity by `change`, and moves its timer to match.
    pub(crate) fn retime(
        &mut self,
        bucket: Bucket,
        change: impl FnOnce(&mut EntryMeta, &mut Validity),
    ) {
        let (lifetimes, table) = (&self.store.lifetimes, &mut *self.txn.stripe.table);
        let Some(entry) = table.at_bucket(bucket) else {
            return;
        };
        let (mut meta, (mut validity, slot)) = (entry.meta(), entry.validity());
        change(&mut meta, &mut validity);
        table.set_meta(bucket, &meta, validity);
        let deadline = lifetimes.removal_time(&meta.deadlines);
        self.deferred.request(Job::Expire, deadline);
        if let Some(shard) = &mut self.shard {
            shard.set_timer(slot, deadline);
        }
    }

    fn unlink(&mut self, bucket: Bucket) -> Option<Removed<K, V>> {
        let removed = self.stripe.table.remove(bucket)?;
        if let Some(shard) = &mut self.shard {
            shard.remove(removed.slot);
        }
        self.compact_if_sparse();
        Some(removed)
    }

    #[inline]
    pub(super) fn compact_if_sparse(&mut self) {
        if self.table().is_sparse() {
            self.compact(Tightness::Roomy);
        }
    }

    /// Gives back all the memory that its entries do not need, and says whether it could.
    pub(super) fn trim(&mut self) -> bool {
        self.compact(Tightness::Exact);
        !self.table().is_loose()
    }

    #[cold]
    fn compact(&mut self, tightness: Tightness) {
        if self.store.shards.is_pinned() {
            let later = self.store.lifetimes.clock().now() + COMPACT_DELAY;
            return self.deferred.request(Job::Compact, later);
        }
        let (store, shard) = (self.txn.store, &mut self.shard);
        let reserved = match tightness {
            Tightness::Roomy => store.stripes.reserved(),
            Tightness::Exact => 0,
        };
        (self.txn.stripe.table).compact(&store.rehash, reserved, |from, to| {
            shard.iter_mut().for_each(|shard| shard.relocate(from, to));
        });
        shard.iter_mut().for_each(|shard| shard.shrink(tightness));
        self.follow_up.may_reshard = true;
    }

    /// Runs `act` on another of the shard's stripes in place of this one, if `hash` is in another.
    #[inline]
    fn on_stripe<T>(&mut self, hash: KeyHash, act: impl FnOnce(&mut Self) -> T) -> T {
        let (stripes, index) = (&self.store.stripes, self.index);
        let other = Some(stripes.index(hash)).filter(|&other| other != index);
        let own = other.map(|other| std::mem::replace(&mut self.stripe, stripes.write(other)));
        let result = act(self);
        if let Some(own) = own {
            self.stripe = own;
        }
        result
    }

    /// Removes one entry whose time has come.
    #[inline]
    pub(super) fn expire_one(&mut self, now: Tick, precision: Precision) -> TimerSearch {
        self.expire_within(TIMER_STEPS, now, precision)
    }

    #[inline]
    fn expire_within(&mut self, steps: u32, now: Tick, precision: Precision) -> TimerSearch {
        for _ in 0..steps {
            match self
                .shard
                .as_mut()
                .map(|shard| shard.next_timer(now, precision))
            {
                None | Some(Timer::Idle) => return TimerSearch::NoneDue,
                Some(Timer::Due(at)) if self.on_stripe(at.hash, |txn| txn.fire(at, now)) => {
                    return TimerSearch::Removed;
                }
                Some(_) => {}
            }
        }
        TimerSearch::Unfinished
    }

    /// Removes the entry of a timer that has fired, or sets the timer again if that was early.
    #[inline(never)]
    fn fire(&mut self, at: Address, now: Tick) -> bool {
        // This revokes the bias first, so that no reader moves the expiry once it has been read.
        let (lifetimes, table) = (&self.store.lifetimes, &mut *self.txn.stripe.table);
        let Some(entry) = table.at(at) else {
            return false;
        };
        let (bucket, deadline) = (
            entry.bucket(),
            lifetimes.removal_time(&entry.meta().deadlines),
        );
        match &mut self.shard {
            Some(shard) if deadline > now => shard.set_timer(at.slot, deadline),
            _ => self.remove(bucket, RemovalCause::Expired, now),
        }
        deadline <= now
    }

    /// Takes one step toward fitting the shard's share, and returns what is then still needed.
    /// An expired entry goes first, so that no live one is evicted for room that it holds.
    #[inline]
    pub(super) fn evict_one(&mut self, now: Tick, fit: Fit) -> Excess {
        let needed = self.excess(fit);
        let steps = if needed == Excess::None {
            TIMER_STEPS_IN_PASSING
        } else {
            TIMER_STEPS
        };
        if self.store.lifetimes.is_timed()
            && self.expire_within(steps, now, self.store.schedule.precision())
                == TimerSearch::Removed
        {
            return self.excess(fit);
        }
        if needed != Excess::Evict {
            return needed;
        }
        if let Some(victim) = self.shard.as_mut().and_then(|shard| shard.evict()) {
            self.on_stripe(victim.hash, |txn| txn.drop_victim(victim, now));
        }
        self.excess(fit)
    }

    #[inline]
    fn excess(&mut self, fit: Fit) -> Excess {
        (self.shard.as_mut()).map_or(Excess::None, |shard| shard.excess(fit))
    }

    #[inline]
    fn drop_victim(&mut self, victim: Address, now: Tick) {
        let table = &mut *self.stripe.table;
        let bucket = table.at(victim).map(|entry| entry.bucket());
        if let Some(removed) = bucket.and_then(|bucket| table.remove(bucket)) {
            if removed.meta.deadlines.is_live(now) {
                self.stripe.flights.note_eviction(victim.hash);
            }
            self.notify(removed, RemovalCause::Size, now);
            self.compact_if_sparse();
        }
    }

    /// Makes room for what was stored, if removing one entry does that. It ends the transaction.
    #[inline]
    pub(super) fn finish(&mut self) -> FollowUp {
        if self.follow_up.stored.is_some() {
            // A value that was replaced must be dropped before another is removed.
            let excess = match self.deferred.has_notice() {
                true => self.excess(Fit::Write),
                false => self.evict_one(self.now, Fit::Write),
            };
            self.follow_up.needs_room = excess != Excess::None;
        }
        if let Some(shard) = &mut self.shard {
            shard.count_hits(unreported_hits(self.txn.deferred.local()));
            self.follow_up.may_reshard |= shard.has_grown();
        }
        self.follow_up
    }
}
