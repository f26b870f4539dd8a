//! Asks users' callbacks for an entry's weight and times.
//!
//! They run with no lock held. Where an answer depends on the old entry, the write checks under
//! the lock that it is unchanged, and otherwise asks again.

use std::time::Duration;

use super::columns::Terms;
use super::lifetimes::{Schedule, Spans};
use super::store::StripeGuard;
use super::table::Version;
use super::tags::Tags;
use super::trust::Warrant;
use super::{CacheKey, CacheValue, Engine};
use crate::expiry::Expiry;
use crate::panics::{Panic, contain};
use crate::policy::{KeyHash, Weight};
use crate::time::{Span, Tick};

pub(crate) type Rule<K, V, T> = Box<dyn Fn(&K, &V) -> T + Send + Sync>;

type Tagger<K> = Box<dyn Fn(&K) -> Vec<String> + Send + Sync>;

/// All that the table needs to know to store a value.
pub(super) struct Placement {
    pub(super) terms: Terms,
    pub(super) tags: Tags,
    pub(super) warrant: Warrant,
}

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

impl<K, V> Rules<K, V> {
    pub(super) fn expires(&self) -> bool {
        self.expire_after.is_some() || self.expiry.is_some()
    }

    pub(super) fn need_time(&self) -> bool {
        self.expires() || self.refresh_after.is_some()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.weigher.is_none()
            && self.tags.is_none()
            && self.is_not_found.is_none()
            && !self.need_time()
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
    ) -> Result<(StripeGuard<'_, K, V>, Placement), Panic> {
        if self.has_rules {
            contain(|| self.lock_by_rules(hash, key, value))
        } else {
            Ok(self.lock_without_rules(hash))
        }
    }

    #[inline]
    pub(super) fn lock_without_rules(&self, hash: KeyHash) -> (StripeGuard<'_, K, V>, Placement) {
        let terms = Terms {
            weight: Weight::ONE,
            schedule: match self.lifetimes.is_timed() {
                true => self.lifetimes.spans().starting(self.clock().now()),
                false => Schedule::TIMELESS,
            },
        };
        (
            self.store.stripe(hash).write(),
            Placement {
                terms,
                tags: Tags::default(),
                warrant: Warrant::Since(terms.schedule.written),
            },
        )
    }

    fn lock_by_rules(
        &self,
        hash: KeyHash,
        key: &K,
        value: &V,
    ) -> (StripeGuard<'_, K, V>, Placement) {
        let Rules {
            weigher,
            expiry,
            refresh_after,
            ..
        } = &self.rules;
        let weight = weigher
            .as_ref()
            .map_or(Weight::ONE, |weigh| Weight(weigh(key, value)));
        let tags = self.tags_of(key);
        let is_not_found = self.is_not_found(value);
        let mut spans = Spans {
            lifetime: self.lifetime_by_rule(key, value, is_not_found),
            ..self.lifetimes.spans()
        };
        if let Some(rule) = refresh_after {
            spans.refresh = rule(key, value).into();
        }
        loop {
            let now = self.lifetimes.now();
            // One share for all three, so that a refresh still comes before the expiry.
            let share = self.lifetimes.jitter() * self.luck(hash, now);
            let [lifetime, idle, refresh] =
                [spans.lifetime, spans.idle, spans.refresh].map(|span| span.shortened(share));
            let mut spans = Spans {
                lifetime,
                idle,
                refresh,
            };
            let mut basis = None;
            if let Some(expiry) = expiry.as_ref().filter(|_| !is_not_found) {
                let old = self.version_and_terms(hash, key);
                basis = Some(old.map(|(version, _)| version));
                let left = old
                    .filter(|(_, terms)| terms.is_live(now))
                    .map(|(_, terms)| terms.schedule.remaining(now));
                let wanted = left.map_or_else(
                    || expiry.after_create(key, value),
                    |left| expiry.after_update(key, value, left),
                );
                // A deadline that is merely kept has had its jitter.
                spans.lifetime =
                    Span::from(wanted).shortened(if Some(wanted) == left { 0.0 } else { share });
            }

            let stripe = self.store.stripe(hash).write();
            if basis.is_none_or(|basis| {
                basis == stripe.table.get(hash, key).map(|found| found.version())
            }) {
                return (
                    stripe,
                    Placement {
                        terms: Terms {
                            weight,
                            schedule: spans.starting(now),
                        },
                        tags,
                        warrant: Warrant::Since(now),
                    },
                );
            }
        }
    }

    pub(super) fn is_not_found(&self, value: &V) -> bool {
        (self.rules.is_not_found).is_some_and(|is_not_found| is_not_found(value))
    }

    /// A value's lifetime by every rule but an `Expiry`, which depends on the old entry.
    fn lifetime_by_rule(&self, key: &K, value: &V, is_not_found: bool) -> Span {
        match &self.rules.expire_after {
            _ if is_not_found => self.lifetimes.not_found(),
            Some(rule) => rule(key, value).into(),
            None => self.lifetimes.spans().lifetime,
        }
    }

    /// The lifetime that a value would have as a new entry, before jitter.
    pub(crate) fn lifetime_of(&self, key: &K, value: &V) -> Span {
        let is_not_found = self.is_not_found(value);
        match &self.rules.expiry {
            Some(expiry) if !is_not_found => expiry.after_create(key, value).into(),
            _ => self.lifetime_by_rule(key, value, is_not_found),
        }
    }

    #[inline]
    pub(super) fn tags_of(&self, key: &K) -> Tags {
        self.rules
            .tags
            .as_ref()
            .map_or_else(Tags::default, |tags| tags(key).into())
    }

    /// A number from 0 to 1 that differs between keys and moments, and needs no shared state.
    pub(super) fn luck(&self, hash: KeyHash, now: Tick) -> f64 {
        fastrand::Rng::with_seed(self.seed ^ hash.0 ^ now.0).f64()
    }

    fn version_and_terms(&self, hash: KeyHash, key: &K) -> Option<(Version, Terms)> {
        let stripe = self.store.stripe(hash).read();
        stripe
            .table
            .get(hash, key)
            .map(|found| (found.version(), found.terms()))
    }
}
