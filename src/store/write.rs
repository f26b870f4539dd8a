//! The ways into a transaction, and the work that follows one.
//!
//! A write holds at most one removed value at a time, and drops it before it removes the next.
//! That is what bounds the memory beyond the capacity, however slow a listener is.

use super::deferred::Deferred;
use super::entry_txn::{EntryTxn, FollowUp, TIMER_STEPS, TimerSearch};
use super::notifier::Notice;
use super::retired::Piece;
use super::schedule::Job;
use super::shards::{Excess, Fit};
use super::state::Store;
use super::stripe_txn::{PURGE_DELAY, StripeTxn};
use super::table::NewEntry;
use crate::error::{Error, ErrorKind};
use crate::policy::Precision;
use crate::types::{CacheKey, CacheValue, KeyHash, Outcome, Tick, Weight};
use crate::values::RemovalCause;

/// A removal costs about as much as this many steps of the timer wheel.
const STEPS_PER_REMOVAL: usize = 4;

impl<K: CacheKey, V: CacheValue> Store<K, V> {
    #[inline]
    fn deferred(&self) -> Deferred<'_, K, V> {
        Deferred::new(&self.notifier, &self.schedule, self.local())
    }

    /// Changes a key's stripe in a way that adds and removes no entry.
    #[inline]
    pub(crate) fn edit<T>(
        &self,
        hash: KeyHash,
        change: impl FnOnce(&mut StripeTxn<K, V>) -> T,
    ) -> T {
        self.edit_stripe(self.stripes.index(hash), change)
    }

    #[inline]
    pub(crate) fn edit_stripe<T>(
        &self,
        index: usize,
        change: impl FnOnce(&mut StripeTxn<K, V>) -> T,
    ) -> T {
        let mut deferred = self.deferred();
        let mut txn = StripeTxn::lock(self, index, &mut deferred);
        change(&mut txn)
    }

    /// Changes a key's stripe in any way. It returns once the stripe's shard fits its share.
    #[inline]
    pub(crate) fn write<T>(
        &self,
        hash: KeyHash,
        change: impl FnOnce(&mut EntryTxn<K, V>) -> T,
    ) -> T {
        self.write_stripe(self.stripes.index(hash), change)
    }

    #[inline]
    pub(crate) fn write_stripe<T>(
        &self,
        index: usize,
        change: impl FnOnce(&mut EntryTxn<K, V>) -> T,
    ) -> T {
        self.transact(index, change, |result| result)
    }

    /// As `write`, but `then` runs as soon as the locks are released, and before any listener.
    #[inline]
    pub(crate) fn write_then<T, U>(
        &self,
        hash: KeyHash,
        change: impl FnOnce(&mut EntryTxn<K, V>) -> T,
        then: impl FnOnce(T) -> U,
    ) -> U {
        self.transact(self.stripes.index(hash), change, then)
    }

    #[inline]
    fn transact<T, U>(
        &self,
        index: usize,
        change: impl FnOnce(&mut EntryTxn<K, V>) -> T,
        then: impl FnOnce(T) -> U,
    ) -> U {
        let (result, follow_up) = {
            let mut deferred = self.deferred();
            let (changed, follow_up) = {
                let mut txn = EntryTxn::lock(self, index, &mut deferred);
                (change(&mut txn), txn.finish())
            };
            (then(changed), follow_up)
        };
        self.follow_up(index, follow_up);
        result
    }

    /// As `write` with one `put`, but most replacements take no shard's lock.
    #[inline]
    pub(crate) fn insert(&self, hash: KeyHash, key: K, value: V, entry: NewEntry) {
        let (index, mut deferred) = (self.stripes.index(hash), self.deferred());
        let mut txn = StripeTxn::lock(self, index, &mut deferred);
        let (key, value, bucket) = txn.fence_and_find(hash, key, value);
        if let Some(bucket) = bucket
            && (txn.table().at_bucket(bucket))
                .is_some_and(|old| StripeTxn::is_like_a_hit(&old, &entry.meta))
        {
            self.sample_put(hash, &entry);
            txn.replace(bucket, key, value, &entry);
            let after = txn.record_hit(bucket);
            drop(txn);
            return self.after_hit(deferred.local(), after);
        }
        // A shard comes before a stripe in the order of locks, so it can only be tried here.
        let Ok(shard) = self.shards.try_lock(index) else {
            drop(txn);
            return self.insert_in_order(hash, key, value, entry);
        };
        let mut txn = EntryTxn::new(shard, txn);
        txn.prefetch(hash);
        txn.put_at(bucket, hash, key, value, entry);
        let follow_up = txn.finish();
        drop(txn);
        drop(deferred);
        self.follow_up(index, follow_up);
    }

    #[inline(never)]
    fn insert_in_order(&self, hash: KeyHash, key: K, value: V, entry: NewEntry) {
        self.write(hash, |txn| txn.put(hash, key, value, entry));
    }

    #[inline]
    fn follow_up(&self, stripe: usize, follow_up: FollowUp) {
        if follow_up.needs_room {
            self.fit_share(stripe, Fit::Write);
        }
        if follow_up.may_reshard {
            self.reshard();
        }
        if let Some(weight) = follow_up.stored.filter(|_| self.retired.has_any()) {
            self.reclaim_more_than(weight);
        }
    }

    /// Brings a stripe's shard within its share: by taking other shards' spare capacity, by
    /// evicting, or by borrowing capacity that another shard must then evict for.
    #[inline(never)]
    fn fit_share(&self, stripe: usize, fit: Fit) {
        while self.fit_step(stripe, fit) {}
    }

    /// One step of that. Says whether more may be needed.
    #[inline]
    pub(super) fn fit_step(&self, stripe: usize, fit: Fit) -> bool {
        let now = self.lifetimes.now();
        match self.write_stripe(stripe, |txn| txn.evict_one(now, fit)) {
            Excess::None => return false,
            Excess::Evict => {}
            Excess::TakeSpare => self.shards.take_spare(stripe),
            Excess::Borrow => {
                if let Some(lender) = self.shards.borrow(stripe) {
                    self.fit_share(lender, Fit::Loan);
                }
            }
        }
        true
    }

    #[cold]
    fn reshard(&self) {
        if self.shards.reshard() {
            (0..self.shards.count()).for_each(|shard| self.fit_share(shard, Fit::Resize));
        }
    }

    /// Takes a new capacity. [`Self::fit_capacity`] must follow, once the caller holds no lock.
    pub(crate) fn set_capacity(&self, capacity: u64) {
        self.shards.resize(capacity);
        self.advisor.follow(self, None);
    }

    pub(crate) fn fit_capacity(&self) {
        (0..self.shards.count()).for_each(|shard| self.fit_share(shard, Fit::Resize));
        self.reshard();
    }

    /// Empties the cache in one instant, and leaves what it held to be reclaimed.
    pub(crate) fn clear(&self) {
        self.advisor.clear();
        let (now, mut deferred) = (self.lifetimes.now(), self.deferred());
        let mut shards = self.shards.lock_all();
        let mut stripes = Vec::new();
        for index in self.stripes.indices() {
            let mut txn = StripeTxn::lock(self, index, &mut deferred);
            txn.fence_many(None);
            stripes.push(txn.stripe);
        }
        let tables = stripes
            .iter_mut()
            .map(|stripe| (stripe.table.len(), stripe.table.retire()));
        // Only writes pay for reclaiming, so what no write filled must not wait for that.
        let tables = tables.filter_map(|(len, table)| (len > 0).then_some(table));
        let mut policies = self.shards.clear(&mut shards);
        policies.retain(|policy| policy.len() > 0);
        self.retired.add(tables.collect(), policies, now);
        deferred.request(Job::Reclaim, Tick::ZERO);
    }

    /// Drops one piece of what `clear` left. Returns its weight, or `None` if nothing is left.
    pub(crate) fn reclaim_one(&self) -> Option<Weight> {
        let mut deferred = self.deferred();
        self.retired.next(|piece| match piece {
            Piece::Entry(removed, cleared) => {
                let weight = removed.meta.weight;
                deferred.notify(Notice::of(removed, RemovalCause::Explicit, cleared));
                weight
            }
            Piece::Memory => Weight(0),
        })
    }

    /// Each write drops more cleared weight than it adds, so clearing is no way round the bound.
    #[cold]
    fn reclaim_more_than(&self, stored: Weight) {
        let mut owed = u128::from(stored.0) + 1;
        while owed > 0
            && let Some(weight) = self.reclaim_one()
        {
            owed = owed.saturating_sub(weight.0.max(1).into());
        }
    }

    /// Removes entries whose time has come, within the cost of `allowance` removals, beginning at the shard
    /// `first`. Returns when the next is due, or the shard to go on from.
    pub(crate) fn expire(
        &self,
        now: Tick,
        precision: Precision,
        first: usize,
        mut allowance: usize,
    ) -> Result<Tick, usize> {
        let (mut next, mut count) = (Tick::NEVER, self.shards.count());
        let mut visited = 0;
        while visited < count {
            let shard = (first + visited) % count;
            let due = self.shards.next_deadline(shard, precision);
            if due > now {
                (next, visited) = (next.min(due), visited + 1);
            } else {
                let cost = match self.write_stripe(shard, |txn| txn.expire_one(now, precision)) {
                    TimerSearch::Unfinished => TIMER_STEPS as usize / STEPS_PER_REMOVAL,
                    TimerSearch::Removed | TimerSearch::NoneDue => 1,
                };
                allowance = allowance.checked_sub(cost).ok_or(shard)?;
            }
            // Entries may have moved to a shard that has been visited.
            if count != self.shards.count() {
                (count, visited) = (self.shards.count(), 0);
            }
        }
        Ok(next)
    }

    /// Takes spent back-off records out of at most `allowance` stripes. Returns when it is next due.
    pub(crate) fn purge_backoffs(&self, now: Tick, mut allowance: usize) -> Tick {
        let due = |index| {
            self.stripe(index)
                .map_or(Tick::NEVER, |stripe| stripe.backoffs.due())
        };
        let mut next = Tick::NEVER;
        for index in self.stripes.indices() {
            if due(index) <= now {
                let Some(left) = allowance.checked_sub(1) else {
                    return now;
                };
                allowance = left;
                self.edit_stripe(index, |txn| txn.purge_backoffs(now));
            }
            next = next.min(due(index));
        }
        next.max(now + PURGE_DELAY)
    }

    /// Compacts one sparse table, and returns whether there was one.
    pub(crate) fn compact_one(&self) -> bool {
        let compactions = |index| Some(self.stripe(index)?.table().compactions());
        let is_sparse = |&index: &usize| {
            self.stripe(index)
                .is_some_and(|stripe| stripe.table().is_sparse())
        };
        self.stripes.indices().find(is_sparse).is_some_and(|index| {
            let before = compactions(index);
            self.write_stripe(index, |txn| txn.compact_if_sparse());
            compactions(index) != before
        })
    }

    /// Runs users' callbacks as a listener's are run, so that the cache can tell that it is in one.
    pub(crate) fn as_callback<T>(&self, never_panics: impl FnOnce() -> T) -> T {
        self.local().enter();
        let result = never_panics();
        self.notifier.leave(self.local());
        result
    }

    /// Drops every entry with no notice, and ends every flight, which stops its load.
    pub(crate) fn discard_all(&self) {
        let mut shards = self.shards.lock_all();
        let mut contents = Vec::new();
        for index in self.stripes.indices() {
            let stripe = &mut *self.stripes.write(index);
            let (flights, backoffs) = (
                std::mem::take(&mut stripe.flights),
                std::mem::take(&mut stripe.backoffs),
            );
            contents.push((flights, stripe.table.retire(), backoffs));
        }
        drop(self.shards.clear(&mut shards));
        drop(shards);
        self.retired.discard();
        for flight in contents
            .into_iter()
            .flat_map(|(flights, ..)| flights.into_iter())
        {
            flight.end_with(Outcome::Failed(Error::new(ErrorKind::Cancelled)));
        }
    }
}
