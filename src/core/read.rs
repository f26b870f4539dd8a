//! A hit: find the entry, check its deadlines, and clone its value.

use super::state::Core;
use crate::panics::discard;
use crate::store::{EntryRef, Stripe, Table, Version};
use crate::types::{CacheKey, CacheValue, Deadlines, EntryMeta, KeyHash, Nanos, Tick};

/// How a hit's value stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    Fresh,
    DueForRefresh,
}

/// What a reader wants beside the value: `()` for nothing, which costs nothing, the value's age, or
/// the `EntryMeta`.
pub(crate) trait Detail {
    /// `now` is absent in a cache that keeps no time.
    fn of(meta: impl FnOnce() -> EntryMeta, now: Option<Tick>) -> Self;
}

impl Detail for () {
    #[inline]
    fn of(_: impl FnOnce() -> EntryMeta, _: Option<Tick>) {}
}

impl Detail for Nanos {
    #[inline]
    fn of(meta: impl FnOnce() -> EntryMeta, now: Option<Tick>) -> Self {
        now.map_or(Nanos(0), |now| now.since(meta().deadlines.written))
    }
}

impl Detail for EntryMeta {
    fn of(meta: impl FnOnce() -> EntryMeta, _: Option<Tick>) -> Self {
        meta()
    }
}

#[inline]
fn copy<K, V: Clone, D: Detail>(entry: &EntryRef<'_, K, V, ()>, now: Option<Tick>) -> (V, D) {
    (entry.value().clone(), D::of(|| entry.meta(), now))
}

#[inline]
fn freshness(is_due: bool) -> Freshness {
    if is_due {
        Freshness::DueForRefresh
    } else {
        Freshness::Fresh
    }
}

impl<K: CacheKey, V: CacheValue> Core<K, V> {
    /// Reads a key as a use of it. It counts a hit; a miss is for the caller to count.
    #[inline]
    pub(crate) fn get<D: Detail>(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> Option<((V, D), Freshness)> {
        if self.store.lifetimes().is_timed() {
            return self.get_timed(hash, is);
        }
        let (found, (), is_marked) = self.store.hit(
            hash,
            |table| Some((table.find_to_read(hash, is)?, ())),
            |entry| copy(entry, None),
        )?;
        Some((found, freshness(is_marked)))
    }

    /// As `get`, with the value's age. Reading that is one more memory access, so this is all inlined
    /// for the compiler to leave it out of a caller who ignores the age.
    #[inline(always)]
    pub(crate) fn get_with_age(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> Option<((V, Nanos), Freshness)> {
        if !self.store.lifetimes().is_timed() || self.rules.expiry.is_some() {
            return self.get(hash, is);
        }
        self.hit_timed(
            hash,
            is,
            #[inline(always)]
            |entry, now| (entry.value().clone(), now.since(entry.written())),
        )
    }

    #[inline]
    pub(crate) fn get_if_present(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<V> {
        let Some(((value, ()), _)) = self.get(hash, is) else {
            self.store.count_miss(hash);
            return None;
        };
        Some(value)
    }

    /// Apart, so that a cache which keeps no time has none of this in its callers' code.
    #[inline(never)]
    fn get_timed<D: Detail>(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> Option<((V, D), Freshness)> {
        match self.rules.expiry {
            None => self.hit_timed(hash, is, |entry, now| copy(entry, Some(now))),
            Some(_) => self.hit_and_ask(hash, is),
        }
    }

    #[inline(always)]
    fn hit_timed<T>(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        take: impl FnOnce(&EntryRef<'_, K, V, ()>, Tick) -> T,
    ) -> Option<(T, Freshness)> {
        let now = self.clock().now();
        let (taken, is_due, is_marked) = self.store.hit(
            hash,
            |table: &Table<K, V>| {
                let entry = table
                    .find(hash, is)
                    .filter(|entry| self.trusts(entry, now))?;
                let is_due = !table.is_clear(entry.bucket(), now) && self.touch(&entry, now)?;
                Some((entry.without_bucket(), is_due))
            },
            |entry| take(entry, now),
        )?;
        Some((taken, freshness(is_due || is_marked)))
    }

    /// Notes a use in an entry's times, unless it has expired. Returns whether it is due for refresh.
    #[inline]
    fn touch(&self, entry: &EntryRef<'_, K, V>, now: Tick) -> Option<bool> {
        let deadlines = Some(entry.meta().deadlines).filter(|deadlines| deadlines.is_live(now))?;
        let idle = self.store.lifetimes().durations().idle;
        // With an `Expiry`, the idle time is renewed once that has answered.
        if idle != Nanos::FOREVER && self.rules.expiry.is_none() {
            entry.postpone(deadlines.latest_expiry.min(now + idle));
        }
        Some(now >= deadlines.refresh)
    }

    /// A hit whose new expiry is the user's to choose.
    #[inline(never)]
    fn hit_and_ask<D: Detail>(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> Option<((V, D), Freshness)> {
        let take = |entry: &EntryRef<'_, K, V, ()>, now| {
            (entry.answer(), entry.shared_key(), entry.version(), now)
        };
        let ((mut answer, key, version, read_at), freshness) = self.hit_timed(hash, &is, take)?;
        if let Some(key) = &key {
            let deadlines = answer.meta.deadlines;
            answer.meta.deadlines =
                self.after_read(hash, is, (key, &answer.value), version, deadlines);
        }
        discard(key);
        Some((
            (answer.value, D::of(|| answer.meta, Some(read_at))),
            freshness,
        ))
    }

    /// Notes a use by a write that found this value and kept it. It is a hit in all but the stats.
    pub(super) fn record_use(&self, hash: KeyHash, key: &K, value: &V, version: Version) {
        let (now, is) = (self.now(), |stored: &K| stored == key);
        let used = self.store.record_use(hash, |table| {
            let entry = (table.find(hash, is))
                .filter(|entry| entry.version().resembles(version) && self.trusts(entry, now))?;
            self.touch(&entry, now)?;
            let deadlines = entry.meta().deadlines;
            Some((entry.without_bucket(), deadlines))
        });
        if let Some(deadlines) = used.filter(|_| self.rules.expiry.is_some()) {
            self.after_read(hash, is, (key, value), version, deadlines);
        }
    }

    /// Asks the `Expiry` about an entry that had `old` when it was used, and moves its deadlines.
    fn after_read(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        (key, value): (&K, &V),
        version: Version,
        old: Deadlines,
    ) -> Deadlines {
        // Read after the deadline, so that another hit's extension does not look like too much.
        let now = self.now();
        let remaining = old.own_remaining(now);
        let wanted = (self.rules.expiry_of(value))
            .map_or(remaining, |expiry| expiry.after_read(key, value, remaining));
        let chosen = match wanted == remaining {
            true => old.own_expiry,
            false => now + wanted.into(),
        };
        let idle_until = now + self.store.lifetimes().durations().idle;
        let new = old.after_use(chosen, idle_until);
        let is_same = |entry: &EntryRef<'_, K, V>| {
            entry.version().resembles(version) && entry.meta().deadlines.written == old.written
        };
        if wanted < remaining {
            self.store.write(hash, |txn| {
                let bucket = txn.table().find(hash, &is).filter(is_same)?.bucket();
                txn.retime(bucket, |EntryMeta { deadlines, .. }, _| {
                    *deadlines = deadlines.after_use(chosen.min(deadlines.own_expiry), idle_until);
                });
                Some(())
            });
        } else if wanted > remaining || new.expires > old.expires {
            self.store.view(hash, |table| {
                let entry = table.find(hash, &is).filter(is_same)?;
                // Another hit may have shortened the lifetime since, which only a longer one undoes.
                let mut current = entry.meta().deadlines;
                if wanted > remaining {
                    entry.postpone_own(chosen);
                    current.own_expiry = current.own_expiry.max(chosen);
                }
                let expires = current.after_use(current.own_expiry, idle_until).expires;
                entry.postpone(expires.min(entry.validity().0.limit()));
                Some(())
            });
        }
        new
    }

    #[inline]
    fn trusts(&self, entry: &EntryRef<'_, K, V>, now: Tick) -> bool {
        self.coherence.trusts(|| entry.validity(), now)
    }

    /// Whether an entry may be served: it has not expired, and is still trusted.
    #[inline]
    pub(crate) fn serves(&self, entry: &EntryRef<'_, K, V>, now: Tick) -> bool {
        entry.meta().deadlines.is_live(now) && self.trusts(entry, now)
    }

    /// A key's entry, if it has expired and may stand in for a load.
    pub(crate) fn stale<'a>(
        &self,
        stripe: &'a Stripe<K, V>,
        hash: KeyHash,
        key: &K,
    ) -> Option<EntryRef<'a, K, V>> {
        let entry = stripe.table().get(hash, key)?;
        let (now, deadlines) = (self.now(), entry.meta().deadlines);
        let is_kept = deadlines.is_kept(now, self.store.lifetimes().stale_window());
        let is_trusted = self.trusts(&entry, now) && now < entry.validity().0.limit();
        (!deadlines.is_live(now) && is_kept && is_trusted).then_some(entry)
    }
}
