//! Asks users' callbacks for an entry's weight, tags and times. They run with no lock held.

use std::time::Duration;

use crate::coherence::Validity;
use crate::expiry::Expiry;
use crate::store::{Durations, Layout, Lifetimes, NewEntry, Store, Version};
use crate::types::{CacheKey, CacheValue, Deadlines, EntryMeta, KeyHash, Nanos, Tags, Weight};

pub(crate) type Rule<K, V, T> = Box<dyn Fn(&K, &V) -> T + Send + Sync>;
type Tagger<K> = Box<dyn Fn(&K) -> Vec<String> + Send + Sync>;

/// The version of the old entry, or `None` for no entry, that an answer depends on.
pub(super) type Basis = Option<Version>;

/// The builder's options that are functions of an entry.
pub(crate) struct Rules<K, V> {
    pub(crate) tags: Option<Tagger<K>>,
    pub(crate) is_not_found: Option<fn(&V) -> bool>,
    pub(crate) weigher: Option<Rule<K, V, u64>>,
    pub(crate) expire_after: Option<Rule<K, V, Duration>>,
    pub(crate) expiry: Option<Box<dyn Expiry<K, V>>>,
    pub(crate) refresh_after: Option<Rule<K, V, Duration>>,
}

impl<K, V> Default for Rules<K, V> {
    fn default() -> Self {
        Self {
            tags: None,
            is_not_found: None,
            weigher: None,
            expire_after: None,
            expiry: None,
            refresh_after: None,
        }
    }
}

/// An entry by the fixed options alone.
#[inline]
pub(super) fn plain_entry(lifetimes: &Lifetimes) -> NewEntry {
    let deadlines = match lifetimes.is_timed() {
        true => lifetimes.durations().starting(lifetimes.clock().now()),
        false => Deadlines::NONE,
    };
    NewEntry {
        meta: EntryMeta {
            weight: Weight::ONE,
            deadlines,
        },
        tags: Tags::default(),
        validity: Validity::since(deadlines.written),
        now: deadlines.written,
    }
}

impl<K: CacheKey, V: CacheValue> Rules<K, V> {
    pub(super) fn set_lifetimes(&self) -> bool {
        self.expire_after.is_some() || self.expiry.is_some()
    }

    pub(super) fn need_time(&self) -> bool {
        self.set_lifetimes() || self.refresh_after.is_some()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.weigher.is_none()
            && self.tags.is_none()
            && self.is_not_found.is_none()
            && !self.need_time()
    }

    /// The columns that these rules need.
    pub(super) fn layout(&self) -> Layout {
        Layout {
            weights: self.weigher.is_some(),
            shared_keys: self.expiry.is_some(),
            tags: self.tags.is_some(),
            ..Layout::default()
        }
    }

    #[inline]
    pub(crate) fn tags_of(&self, key: &K) -> Tags {
        (self.tags.as_ref()).map_or_else(Tags::default, |tags| tags(key).into())
    }

    /// The `Expiry` that decides about this value.
    pub(super) fn expiry_of(&self, value: &V) -> Option<&dyn Expiry<K, V>> {
        self.expiry.as_deref().filter(|_| !self.is_not_found(value))
    }

    fn is_not_found(&self, value: &V) -> bool {
        self.is_not_found
            .is_some_and(|is_not_found| is_not_found(value))
    }

    /// The lifetime that a value would have as a new entry, before jitter.
    pub(crate) fn lifetime_of(&self, lifetimes: &Lifetimes, key: &K, value: &V) -> Nanos {
        let fixed = lifetimes.durations().lifetime;
        match (&self.expiry, &self.expire_after) {
            _ if self.is_not_found(value) => lifetimes.not_found(),
            (Some(expiry), _) => fixed.min(expiry.after_create(key, value).into()),
            (_, Some(rule)) => fixed.min(rule(key, value).into()),
            _ => fixed,
        }
    }

    /// How `value` would be stored now. If that depends on the old entry, the write must check under
    /// the lock that the basis still holds, and otherwise ask again. `salt` varies the jitter.
    pub(super) fn new_entry(
        &self,
        store: &Store<K, V>,
        hash: KeyHash,
        (key, value): (&K, &V),
        salt: u64,
    ) -> (NewEntry, Option<Basis>) {
        let lifetimes = store.lifetimes();
        let weight = (self.weigher.as_ref()).map_or(Weight::ONE, |weigh| Weight(weigh(key, value)));
        let (tags, mut durations) = (self.tags_of(key), lifetimes.durations());
        if let Some(rule) = &self.refresh_after {
            durations.refresh = rule(key, value).into();
        }
        let (now, expiry) = (lifetimes.now(), self.expiry_of(value));
        let old = expiry.and_then(|_| {
            store.read(hash, |stripe| {
                stripe
                    .table()
                    .get(hash, key)
                    .map(|old| (old.version(), old.meta().deadlines))
            })
        });
        let left = old
            .filter(|(_, old)| old.is_live(now))
            .map(|(_, old)| old.own_remaining(now));
        // Reads may move what an `Expiry` gives, so it is kept apart from the fixed lifetime.
        let own = expiry.map(|expiry| match left {
            Some(left) => Nanos::from(expiry.after_update(key, value, left)),
            None => expiry.after_create(key, value).into(),
        });
        if own.is_none() {
            durations.lifetime = self.lifetime_of(lifetimes, key, value);
        }
        // One share for all, so that a refresh still comes before the expiry.
        let share = lifetimes.jitter() * hash.random_share(salt ^ now.0);
        let durations = Durations {
            lifetime: durations.lifetime.shortened(share),
            idle: durations.idle.shortened(share),
            refresh: durations.refresh.shortened(share),
        };
        let mut deadlines = durations.starting(now);
        if let Some(own) = own {
            // A deadline that is merely kept has had its jitter.
            let is_kept = left.map(Nanos::from) == Some(own);
            deadlines.own_expiry = now + if is_kept { own } else { own.shortened(share) };
            deadlines.expires = deadlines.expires.min(deadlines.own_expiry);
        }
        let entry = NewEntry {
            meta: EntryMeta { weight, deadlines },
            tags,
            validity: Validity::since(now),
            now,
        };
        (entry, expiry.map(|_| old.map(|(version, _)| version)))
    }

    /// Turns the deadlines of a value written just now into those of one that has this age.
    #[cfg(any(feature = "snapshot", feature = "redis"))]
    pub(crate) fn backdate(&self, fresh: Deadlines, age: crate::types::Age) -> Deadlines {
        use crate::types::Tick;

        let now = fresh.written;
        let earlier = |moment: Tick, by: Nanos| match moment {
            Tick::NEVER => moment,
            _ => Tick(moment.0.saturating_sub(by.0)),
        };
        // Reads may have renewed what an `Expiry` gave, which only the saved deadline knows.
        let since_use = match self.expiry {
            Some(_) => Nanos(0),
            None => age.since_use,
        };
        let latest_expiry = earlier(fresh.latest_expiry, age.since_write);
        let can_expire = fresh.expires != Tick::NEVER || self.expiry.is_some();
        let saved = age.remaining.filter(|_| can_expire);
        let saved = saved.map_or(Tick::NEVER, |remaining| now + remaining);
        Deadlines {
            written: earlier(now, age.since_write),
            expires: earlier(fresh.expires, since_use)
                .min(latest_expiry)
                .min(saved),
            latest_expiry,
            own_expiry: fresh.own_expiry.min(saved),
            refresh: earlier(fresh.refresh, age.since_write),
        }
    }
}
