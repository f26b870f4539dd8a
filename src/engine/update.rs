//! Writes that depend on what is there.
//!
//! Each reads the entry, decides with no lock held, and commits only if the entry is unchanged.
//! Otherwise it decides again.

use super::store::Stripe;
use super::table::{Found, Version};
use super::{CacheKey, CacheValue, Engine};
use crate::panics::contain;
use crate::policy::KeyHash;
use crate::time::Span;
use crate::values::Op;

/// The grace that admits only live values.
const LIVE: Span = Span(0);

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Returns the key's new value.
    pub(crate) fn compute(
        &self,
        hash: KeyHash,
        key: K,
        mut decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Option<V> {
        loop {
            let (version, old) = self.value_within(hash, &key, LIVE).unzip();
            let decided = contain(|| match decide(old.as_ref()) {
                Op::Put(value) => (Some(value.clone()), Op::Put(value)),
                op => (None, op),
            });
            match decided.unwrap_or_else(|panic| self.fail_write(hash, &key, panic)) {
                (_, Op::Keep) => return old,
                (_, Op::Remove) if self.remove_version(hash, &key, version, LIVE) => return None,
                (_, Op::Remove) => {}
                (copy, Op::Put(value)) => {
                    let (stripe, placement) = self.lock_for_write(hash, &key, &value);
                    if self.version_within(&stripe, hash, &key, LIVE) == version {
                        self.overwrite(stripe, hash, key, value, placement);
                        return copy;
                    }
                }
            }
        }
    }

    /// Returns the value that was already there.
    pub(crate) fn insert_if_absent(&self, hash: KeyHash, key: K, value: V) -> Option<V> {
        loop {
            if let Some((_, present)) = self.value_within(hash, &key, LIVE) {
                return Some(present);
            }
            let (stripe, placement) = self.lock_for_write(hash, &key, &value);
            if self.version_within(&stripe, hash, &key, LIVE).is_none() {
                self.overwrite(stripe, hash, key, value, placement);
                return None;
            }
        }
    }

    pub(crate) fn invalidate_if(&self, mut condemns: impl FnMut(&K, &V) -> bool) {
        self.note_write();
        // An expired value that could still be served must be tested too.
        let grace = if self.settings.serves_stale {
            Span::FOREVER
        } else {
            LIVE
        };
        // A value that is still loading cannot be tested.
        self.store
            .stripes()
            .for_each(|stripe| stripe.write().flights.fence_all());
        for (hash, key) in self.keys() {
            while let Some((version, value)) = self.value_within(hash, &key, grace)
                && condemns(&key, &value)
                && !self.remove_version(hash, &key, Some(version), grace)
            {}
        }
    }

    /// The key's value, unless it expired more than `grace` ago.
    fn value_within(&self, hash: KeyHash, key: &K, grace: Span) -> Option<(Version, V)> {
        let stripe = self.store.stripe(hash).read();
        self.found_within(&stripe, hash, key, grace)
            .map(|found| (found.version(), found.value().clone()))
    }

    fn version_within(
        &self,
        stripe: &Stripe<K, V>,
        hash: KeyHash,
        key: &K,
        grace: Span,
    ) -> Option<Version> {
        self.found_within(stripe, hash, key, grace)
            .map(|found| found.version())
    }

    fn found_within<'a>(
        &self,
        stripe: &'a Stripe<K, V>,
        hash: KeyHash,
        key: &K,
        grace: Span,
    ) -> Option<Found<'a, K, V>> {
        stripe
            .table
            .get(hash, key)
            .filter(|found| found.terms().schedule.is_kept(self.lifetimes.now(), grace))
    }

    /// Invalidates a key if its entry is still `version`, and returns whether it was.
    fn remove_version(
        &self,
        hash: KeyHash,
        key: &K,
        version: Option<Version>,
        grace: Span,
    ) -> bool {
        self.note_write();
        let mut stripe = self.store.stripe(hash).write();
        if self.version_within(&stripe, hash, key, grace) != version {
            return false;
        }
        stripe.flights.fence(hash, |loading| loading == key);
        let aftermath = self.revoke(&mut stripe, hash, key, self.lifetimes.now());
        drop(stripe);
        self.conclude(aftermath);
        true
    }
}
