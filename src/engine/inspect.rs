//! Looks at entries without using them: no access is recorded, and no stats.

use super::columns::Terms;
use super::store::StripeLock;
use super::table::Found;
use super::{CacheKey, CacheValue, Engine};
use crate::policy::{Address, KeyHash};
use crate::time::Tick;
use crate::values::Entry;

/// Which end of the eviction order to start from.
#[derive(Clone, Copy)]
pub(crate) enum End {
    Hottest,
    Coldest,
}

impl<K, V> Engine<K, V> {
    pub(crate) fn len(&self) -> u64 {
        self.store
            .stripes()
            .map(|stripe| stripe.read().table.len() as u64)
            .sum()
    }

    pub(crate) fn weighted_size(&self) -> u64 {
        let total: u128 = self
            .store
            .stripes()
            .map(|stripe| stripe.read().table.weight())
            .sum();
        total.try_into().unwrap_or(u64::MAX)
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// A value and its terms as an entry, at this moment.
    pub(crate) fn entry(&self, value: V, terms: Terms) -> Entry<V> {
        terms.describe(value, self.lifetimes.now())
    }

    pub(crate) fn peek(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<Entry<V>> {
        let now = self.lifetimes.now();
        let stripe = self.store.stripe(hash).read();
        self.describe(&stripe.table.find(hash, |record| is(&record.key))?, now)
    }

    /// Every key, copied a stripe at a time.
    pub(super) fn keys(&self) -> impl Iterator<Item = (KeyHash, K)> {
        let copy = |stripe: &StripeLock<K, V>| {
            // Declared first, so that if a clone panics the keys outlive the lock.
            let mut keys = Vec::new();
            keys.extend(
                stripe
                    .read()
                    .table
                    .iter()
                    .map(|found| found.record.key.clone()),
            );
            keys
        };
        self.store
            .stripes()
            .flat_map(copy)
            .map(|key| ((self.store.rehash)(&key), key))
    }

    /// Each value is read when its turn comes, so none is older than the call that yields it.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (K, Entry<V>)> {
        self.keys().filter_map(|(hash, key)| {
            self.peek(hash, |stored| *stored == key)
                .map(|entry| (key, entry))
        })
    }

    /// The first `count` entries in the policy's order, as far as it has been told.
    pub(super) fn ranked_addresses(&self, from: End, count: usize) -> Vec<Address> {
        let keeper = self.keeper.lock();
        match from {
            End::Hottest => keeper.policy.hottest().take(count).collect(),
            End::Coldest => keeper.policy.coldest().take(count).collect(),
        }
    }

    pub(crate) fn ranked(&self, from: End, count: usize) -> Vec<(K, Entry<V>)> {
        self.catch_up();
        let now = self.lifetimes.now();
        let look_up = |Address { id, hash }| {
            let stripe = self.store.stripe(hash).read();
            let found = stripe.table.find(hash, |record| record.id() == id)?;
            let entry = self.describe(&found, now)?;
            Some((found.record.key.clone(), entry))
        };
        // Some of the addresses may turn out to have expired or changed.
        let mut asked = count;
        let mut ranked: Vec<_> = loop {
            let addresses = self.ranked_addresses(from, asked);
            let found: Vec<_> = addresses
                .iter()
                .copied()
                .filter_map(look_up)
                .take(count)
                .collect();
            if found.len() == count || addresses.len() < asked {
                break found;
            }
            asked = asked.saturating_mul(2);
        };
        if !self.is_ranked || self.rules.weigher.is_some() {
            let unranked = self.entries().filter(|(_, entry)| {
                !self.is_ranked || entry.weight == 0 && self.settings.is_bounded
            });
            ranked.extend(unranked.take(count - ranked.len()));
        }
        ranked
    }

    fn describe(&self, found: &Found<'_, K, V>, now: Tick) -> Option<Entry<V>> {
        self.serves(found, now)
            .then(|| found.terms().describe(found.value().clone(), now))
    }
}
