//! Asks users' callbacks for an entry's weight and times.
//!
//! They run with no lock held. Where an answer depends on the old entry, the write checks under
//! the lock that it is unchanged, and otherwise asks again.

use std::time::Duration;

use super::columns::Terms;
use super::store::StripeGuard;
use super::table::Version;
use super::{CacheKey, CacheValue, Engine};
use crate::expiry::Expiry;
use crate::panics::{Panic, contain};
use crate::policy::{KeyHash, Weight};

pub(crate) type Rule<K, V, T> = Box<dyn Fn(&K, &V) -> T + Send + Sync>;

pub(crate) struct Rules<K, V> {
    pub(crate) weigher: Option<Rule<K, V, u64>>,
    pub(crate) expire_after: Option<Rule<K, V, Duration>>,
    pub(crate) expiry: Option<Box<dyn Expiry<K, V>>>,
    pub(crate) refresh_after: Option<Rule<K, V, Duration>>,
}

impl<K, V> Default for Rules<K, V> {
    fn default() -> Self {
        Self {
            weigher: None,
            expire_after: None,
            expiry: None,
            refresh_after: None,
        }
    }
}

impl<K, V> Rules<K, V> {
    pub(super) fn expires(&self) -> bool {
        self.expire_after.is_some() || self.expiry.is_some()
    }

    pub(super) fn need_time(&self) -> bool {
        self.expires() || self.refresh_after.is_some()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.weigher.is_none() && !self.need_time()
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Locks a key's stripe, with the terms on which `value` would be stored there now.
    #[inline]
    pub(super) fn lock_for(
        &self,
        hash: KeyHash,
        key: &K,
        value: &V,
    ) -> Result<(StripeGuard<'_, K, V>, Terms), Panic> {
        if self.has_rules {
            contain(|| self.lock_by_rules(hash, key, value))
        } else {
            Ok(self.lock_without_rules(hash))
        }
    }

    #[inline]
    pub(super) fn lock_without_rules(&self, hash: KeyHash) -> (StripeGuard<'_, K, V>, Terms) {
        let terms = Terms {
            weight: Weight::ONE,
            schedule: self.lifetimes.schedule(self.lifetimes.now()),
        };
        (self.store.stripe(hash).write(), terms)
    }

    fn lock_by_rules(&self, hash: KeyHash, key: &K, value: &V) -> (StripeGuard<'_, K, V>, Terms) {
        let Rules {
            weigher,
            expire_after,
            expiry,
            refresh_after,
        } = &self.rules;
        let weight = weigher
            .as_ref()
            .map_or(Weight::ONE, |weigh| Weight(weigh(key, value)));
        let mut lifetime = expire_after.as_ref().map(|rule| rule(key, value));
        let refresh = refresh_after.as_ref().map(|rule| rule(key, value));
        loop {
            let now = self.lifetimes.now();
            let mut basis = None;
            if let Some(expiry) = expiry {
                let old = self.version_and_terms(hash, key);
                basis = Some(old.map(|(version, _)| version));
                lifetime = Some(match old.filter(|(_, terms)| terms.is_live(now)) {
                    Some((_, terms)) => {
                        expiry.after_update(key, value, terms.schedule.remaining(now))
                    }
                    None => expiry.after_create(key, value),
                });
            }
            let mut schedule = self.lifetimes.schedule(now);
            schedule.expires = lifetime.map_or(schedule.expires, |lifetime| now + lifetime.into());
            schedule.refresh = refresh.map_or(schedule.refresh, |age| now + age.into());

            let stripe = self.store.stripe(hash).write();
            if basis.is_none_or(|basis| {
                basis == stripe.table.get(hash, key).map(|found| found.version())
            }) {
                return (stripe, Terms { weight, schedule });
            }
        }
    }

    fn version_and_terms(&self, hash: KeyHash, key: &K) -> Option<(Version, Terms)> {
        let stripe = self.store.stripe(hash).read();
        stripe
            .table
            .get(hash, key)
            .map(|found| (found.version(), found.terms()))
    }
}
