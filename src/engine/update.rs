//! Writes that depend on what is there.
//!
//! Each reads the entry, decides with no lock held, and commits only if the entry is unchanged.
//! Otherwise it decides again.

use super::fleet::Change;
use super::store::Stripe;
use super::table::{Found, Version};
use super::{CacheKey, CacheValue, Engine};
use crate::panics::contain;
use crate::policy::KeyHash;
use crate::time::Span;
use crate::values::Op;

/// Which entries count as being there.
#[derive(Clone, Copy)]
enum Reach {
    /// Those that a read would get.
    Served,
    /// Those that expired less than this long ago, even if they are doubted for now.
    Kept(Span),
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Returns the key's new value.
    pub(crate) fn compute(
        &self,
        hash: KeyHash,
        key: K,
        mut decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Option<V> {
        loop {
            let (version, old) = self.value_within(hash, &key, Reach::Served).unzip();
            let decided = contain(|| match decide(old.as_ref()) {
                Op::Put(value) => (Some(value.clone()), Op::Put(value)),
                op => (None, op),
            });
            let decided = decided.unwrap_or_else(|panic| self.fail_write(hash, &key, panic));
            if !matches!(decided, (_, Op::Keep)) {
                self.announce(Change::Key(&key));
            }
            match decided {
                (_, Op::Keep) => return old,
                (_, Op::Remove) if self.remove_version(hash, &key, version, Reach::Served) => {
                    return None;
                }
                (_, Op::Remove) => {}
                (copy, Op::Put(value)) => {
                    let (stripe, placement) = self.lock_for_write(hash, &key, &value);
                    if self.version_within(&stripe, hash, &key, Reach::Served) == version {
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
            if let Some((_, present)) = self.value_within(hash, &key, Reach::Served) {
                return Some(present);
            }
            self.announce(Change::Key(&key));
            let (stripe, placement) = self.lock_for_write(hash, &key, &value);
            if self
                .version_within(&stripe, hash, &key, Reach::Served)
                .is_none()
            {
                self.overwrite(stripe, hash, key, value, placement);
                return None;
            }
        }
    }

    pub(crate) fn invalidate_if(&self, mut condemns: impl FnMut(&K, &V) -> bool) {
        self.announce(Change::All);
        self.note_write();
        // An expired value that could still be served must be tested too.
        let reach = Reach::Kept(if self.settings.serves_stale {
            Span::FOREVER
        } else {
            Span(0)
        });
        // A value that is still loading cannot be tested.
        self.store
            .stripes()
            .for_each(|stripe| stripe.write().flights.fence_all());
        for (hash, key) in self.keys() {
            while let Some((version, value)) = self.value_within(hash, &key, reach)
                && condemns(&key, &value)
                && !self.remove_version(hash, &key, Some(version), reach)
            {}
        }
    }

    fn value_within(&self, hash: KeyHash, key: &K, reach: Reach) -> Option<(Version, V)> {
        let stripe = self.store.stripe(hash).read();
        self.found_within(&stripe, hash, key, reach)
            .map(|found| (found.version(), found.value().clone()))
    }

    fn version_within(
        &self,
        stripe: &Stripe<K, V>,
        hash: KeyHash,
        key: &K,
        reach: Reach,
    ) -> Option<Version> {
        self.found_within(stripe, hash, key, reach)
            .map(|found| found.version())
    }

    fn found_within<'a>(
        &self,
        stripe: &'a Stripe<K, V>,
        hash: KeyHash,
        key: &K,
        reach: Reach,
    ) -> Option<Found<'a, K, V>> {
        stripe.table.get(hash, key).filter(|found| match reach {
            Reach::Served => self.serves(found, self.lifetimes.now()),
            Reach::Kept(grace) => found.terms().schedule.is_kept(self.lifetimes.now(), grace),
        })
    }

    /// Invalidates a key if its entry is still `version`, and returns whether it was.
    fn remove_version(
        &self,
        hash: KeyHash,
        key: &K,
        version: Option<Version>,
        reach: Reach,
    ) -> bool {
        self.note_write();
        let mut stripe = self.store.stripe(hash).write();
        if self.version_within(&stripe, hash, key, reach) != version {
            return false;
        }
        stripe.flights.fence(hash, |loading| loading == key);
        let aftermath = self.revoke(&mut stripe, hash, key, self.lifetimes.now());
        drop(stripe);
        self.conclude(aftermath);
        true
    }
}
