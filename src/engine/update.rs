//! Writes that depend on what is there.
//!
//! Each reads the entry, decides with no lock held, and commits only if the entry is unchanged.
//! Otherwise it decides again.

use super::store::Stripe;
use super::table::Version;
use super::{CacheKey, CacheValue, Engine};
use crate::panics::contain;
use crate::policy::KeyHash;
use crate::values::{Op, RemovalCause};

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Returns the key's new value.
    pub(crate) fn compute(
        &self,
        hash: KeyHash,
        key: K,
        mut decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Option<V> {
        loop {
            let (version, old) = self.live_value(hash, &key).unzip();
            let decided = contain(|| match decide(old.as_ref()) {
                Op::Put(value) => (Some(value.clone()), Op::Put(value)),
                op => (None, op),
            });
            match decided.unwrap_or_else(|panic| self.fail_write(hash, &key, panic)) {
                (_, Op::Keep) => return old,
                (_, Op::Remove) if self.remove_version(hash, &key, version) => return None,
                (_, Op::Remove) => {}
                (copy, Op::Put(value)) => {
                    let locked = self.lock_for(hash, &key, &value);
                    let (stripe, terms) =
                        locked.unwrap_or_else(|panic| self.fail_write(hash, &key, panic));
                    if self.live_version(&stripe, hash, &key) == version {
                        self.overwrite(stripe, hash, key, value, terms);
                        return copy;
                    }
                }
            }
        }
    }

    /// Returns the value that was already there.
    pub(crate) fn insert_if_absent(&self, hash: KeyHash, key: K, value: V) -> Option<V> {
        loop {
            if let Some((_, present)) = self.live_value(hash, &key) {
                return Some(present);
            }
            let locked = self.lock_for(hash, &key, &value);
            let (stripe, terms) = locked.unwrap_or_else(|panic| self.fail_write(hash, &key, panic));
            if self.live_version(&stripe, hash, &key).is_none() {
                self.overwrite(stripe, hash, key, value, terms);
                return None;
            }
        }
    }

    pub(crate) fn invalidate_if(&self, mut condemns: impl FnMut(&K, &V) -> bool) {
        // A value that is still loading cannot be tested.
        self.store
            .stripes()
            .for_each(|stripe| stripe.write().flights.fence_all());
        for (hash, key) in self.keys() {
            while let Some((version, value)) = self.live_value(hash, &key)
                && condemns(&key, &value)
                && !self.remove_version(hash, &key, Some(version))
            {}
        }
    }

    fn live_value(&self, hash: KeyHash, key: &K) -> Option<(Version, V)> {
        let now = self.lifetimes.now();
        let stripe = self.store.stripe(hash).read();
        let found = stripe.table.get_live(hash, key, now)?;
        Some((found.version(), found.value().clone()))
    }

    fn live_version(&self, stripe: &Stripe<K, V>, hash: KeyHash, key: &K) -> Option<Version> {
        stripe
            .table
            .get_live(hash, key, self.lifetimes.now())
            .map(|found| found.version())
    }

    /// Invalidates a key if its live entry is still `version`, and returns whether it was.
    fn remove_version(&self, hash: KeyHash, key: &K, version: Option<Version>) -> bool {
        let mut stripe = self.store.stripe(hash).write();
        if self.live_version(&stripe, hash, key) != version {
            return false;
        }
        let is = |stored: &K| stored == key;
        stripe.flights.fence(hash, is);
        let aftermath = self.remove(
            &mut stripe,
            hash,
            is,
            RemovalCause::Explicit,
            self.lifetimes.now(),
        );
        drop(stripe);
        self.conclude(aftermath);
        true
    }
}
