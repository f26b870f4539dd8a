//! Looks at entries without using them: no hit is recorded, and no stats.

use std::time::Duration;

use hashbrown::HashTable;

use super::state::Core;
use crate::key_state::{KeyState, ValueState};
use crate::panics::Contained;
use crate::store::{EntryRef, Order, Stripe};
use crate::types::{CacheKey, CacheValue, KeyHash, Tick};
use crate::values::Entry;

impl<K: CacheKey, V: CacheValue> Core<K, V> {
    pub(crate) fn peek(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<Entry<V>> {
        let now = self.now();
        self.store.read(hash, |stripe| {
            self.describe(&stripe.table().find(hash, is)?, now)
        })
    }

    /// Zero if the key has no entry.
    pub(crate) fn age(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Duration {
        let written = self
            .store
            .view(hash, |table| Some(table.find(hash, is)?.written()));
        written.map_or(Duration::ZERO, |written| self.now().since(written).into())
    }

    pub(crate) fn key_state(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> KeyState {
        let (now, clock_now) = (self.now(), self.clock().now());
        let state = |stripe: &Stripe<K, V>| {
            let failure = stripe.backoffs().last_failure(hash, &is, clock_now);
            let value = stripe.table().find(hash, &is).map(|entry| {
                let is_due = entry.is_marked_stale() || now >= entry.meta().deadlines.refresh;
                match self.serves(&entry, now) {
                    true if is_due || failure.is_some() => ValueState::DueForRefresh,
                    true => ValueState::Fresh,
                    false if self.stale(stripe, hash, entry.key()).is_some() => ValueState::Stale,
                    false => ValueState::Absent,
                }
            });
            Some(KeyState {
                value: value.unwrap_or_default(),
                is_loading: stripe.flights().open(hash, &is).is_some(),
                backed_off_for: failure
                    .filter(|&(_, until)| until > clock_now)
                    .map(|(_, until)| until.since(clock_now).into()),
                last_error: failure.map(|(error, _)| error.clone()),
            })
        };
        self.store.read(hash, state).unwrap_or_default()
    }

    pub(crate) fn contains_key(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> bool {
        let now = self.now();
        let found = self.store.view(hash, |table| {
            table.find(hash, is).map(|entry| self.serves(&entry, now))
        });
        found == Some(true)
    }

    /// Every key, copied a stripe at a time.
    pub(crate) fn keys(&self) -> impl Iterator<Item = (KeyHash, Contained<K>)> {
        let copy = |index| {
            // Declared first, so that if a clone panics the keys outlive the lock.
            let mut keys = Vec::new();
            if let Some(stripe) = self.store.stripe(index) {
                keys.extend(
                    stripe
                        .table()
                        .iter()
                        .map(|entry| Contained::new(entry.key().clone())),
                );
            }
            keys
        };
        (self.store.stripe_indices().flat_map(copy)).map(|key| (self.store.hash_of(&key), key))
    }

    /// Each value is read when its turn comes, so none is older than the call that yields it.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (K, Entry<V>)> {
        self.keys().filter_map(|(hash, key)| {
            let entry = self.peek(hash, |stored| *stored == *key)?;
            Some((key.into_inner(), entry))
        })
    }

    /// The first `count` entries from one end of the eviction order. Those that are in no order last.
    pub(crate) fn ranked(&self, order: fn(usize) -> Order, count: usize) -> Vec<(K, Entry<V>)> {
        self.catch_up();
        let (is_ranked, is_weighed) = (self.store.is_ranked(), self.rules.weigher.is_some());
        let has_weightless = is_weighed && self.config().max_capacity.is_some();
        let is_unranked = |entry: &Entry<V>| !is_ranked || (has_weightless && entry.weight == 0);
        let (mut ranked, mut asked) = (Vec::new(), count);
        // Some of those listed may turn out to have expired or gone.
        while is_ranked
            && self.fill(&mut ranked, order(asked), count, is_unranked) >= asked
            && ranked.len() < count
        {
            asked = asked.saturating_mul(2);
        }
        if !is_ranked || has_weightless {
            let unranked = self.entries().filter(|(_, entry)| is_unranked(entry));
            ranked.extend(unranked.take(count - ranked.len()));
        }
        ranked
    }

    /// Replaces `ranked` with up to `count` entries, and returns how many were listed to find them.
    fn fill(
        &self,
        ranked: &mut Vec<(K, Entry<V>)>,
        order: Order,
        count: usize,
        skips: impl Fn(&Entry<V>) -> bool,
    ) -> usize {
        ranked.clear();
        // A key that leaves and comes back meanwhile can be listed twice.
        let mut seen = HashTable::<(KeyHash, usize)>::new();
        let (now, mut listing, mut listed) = (self.now(), self.store.list(order), 0);
        while ranked.len() < count
            && let Some((address, _)) = listing.next()
        {
            listed += 1;
            let found = self.store.read(address.hash, |stripe| {
                let entry = stripe
                    .table()
                    .at(address)
                    .filter(|entry| self.serves(entry, now))?;
                Some((entry.key().clone(), self.describe(&entry, now)?))
            });
            if let Some((key, entry)) = found.filter(|(_, entry)| !skips(entry))
                && seen
                    .find(address.hash.0, |&(_, at)| ranked[at].0 == key)
                    .is_none()
            {
                seen.insert_unique(address.hash.0, (address.hash, ranked.len()), |(hash, _)| {
                    hash.0
                });
                ranked.push((key, entry));
            }
        }
        listed
    }

    fn describe(&self, entry: &EntryRef<'_, K, V>, now: Tick) -> Option<Entry<V>> {
        (self.serves(entry, now)).then(|| entry.meta().describe(entry.value().clone(), now))
    }

    /// Does all pending maintenance, then names the first rule that the structures break.
    pub(crate) fn audit(&self) -> Result<(), String> {
        self.catch_up();
        self.store.audit()
    }
}
