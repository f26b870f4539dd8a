//! The writes and invalidations that callers make.
//!
//! Those that depend on what is there read the entry, decide with no lock held, and commit only if
//! the entry is unchanged. Otherwise they decide again.

use super::rules::{Basis, plain_entry};
use super::state::Core;
use crate::coherence::Change;
use crate::key::Key;
use crate::panics::{Contained, Panic, contain, quietly};
use crate::store::{EntryRef, EntryTxn, NewEntry, Stripe, Version};
use crate::types::{CacheKey, CacheValue, KeyHash, Nanos, Slot};
use crate::values::Op;

/// `invalidate_if` tests a key again when it is rewritten meanwhile, so often at most. Then it removes
/// the key untested, which is always safe.
const MAX_TESTS: usize = 3;

/// Which entries count as being there.
#[derive(Clone, Copy)]
enum Scope {
    /// Those that a read would get.
    Served,
    /// Those that expired less than this long ago, even if they are not trusted for now.
    Kept(Nanos),
}

impl<K: CacheKey, V: CacheValue> Core<K, V> {
    /// A transaction on a key's stripe, and the maintenance that falls to its writer.
    #[inline]
    pub(crate) fn write<T>(
        &self,
        hash: KeyHash,
        change: impl FnOnce(&mut EntryTxn<K, V>) -> T,
    ) -> T {
        self.write_then(hash, change, |result| result)
    }

    /// The same, but `then` runs as soon as the locks are released, and before any listener.
    #[inline]
    pub(crate) fn write_then<T, U>(
        &self,
        hash: KeyHash,
        change: impl FnOnce(&mut EntryTxn<K, V>) -> T,
        then: impl FnOnce(T) -> U,
    ) -> U {
        let result = self.store.write_then(hash, change, then);
        self.after_write();
        result
    }

    /// An entry for a cache that has no rules.
    #[inline]
    pub(crate) fn plain_entry(&self) -> NewEntry {
        plain_entry(self.store.lifetimes())
    }

    /// How a value would be stored now, for a key that has no entry.
    #[cfg(feature = "snapshot")]
    pub(crate) fn new_entry(&self, hash: KeyHash, key: &K, value: &V) -> NewEntry {
        self.entry_by_rules(hash, key, value).0
    }

    #[inline]
    fn entry_by_rules(&self, hash: KeyHash, key: &K, value: &V) -> (NewEntry, Option<Basis>) {
        let (mut entry, basis) = self
            .rules
            .new_entry(&self.store, hash, (key, value), self.seed);
        if let Some(membership) = self.membership() {
            let charge = self.store.entry_charge().0 + entry.tags.charge();
            entry.meta.weight.0 = entry.meta.weight.0.saturating_add(charge);
            self.make_room(membership, entry.meta.weight);
        }
        (entry, basis)
    }

    /// The same as `write_then`, with how `value` is to be stored. If users' rules panic, there is no
    /// transaction.
    pub(crate) fn write_value<T, U>(
        &self,
        (hash, key): (KeyHash, &K),
        value: V,
        change: impl FnOnce(&mut EntryTxn<K, V>, V, NewEntry) -> T,
        mut then: impl FnMut(T) -> U,
    ) -> Result<U, Panic> {
        let mut unused = (Contained::new(value), change);
        loop {
            let (entry, basis) = contain(|| self.entry_by_rules(hash, key, &unused.0))?;
            let attempt = |txn: &mut EntryTxn<K, V>| {
                let current = || txn.table().get(hash, key).map(|entry| entry.version());
                match contain(|| basis.is_none_or(|basis| basis == current())) {
                    Ok(true) => Ok(unused.1(txn, unused.0.into_inner(), entry)),
                    holds => Err((unused, holds)),
                }
            };
            match self.write_then(hash, attempt, |attempt| attempt.map(&mut then)) {
                Ok(result) => return Ok(result),
                Err((again, holds)) => unused = holds.map(|_| again)?,
            }
        }
    }

    /// Notes a change that a caller is about to make, and tells the other instances.
    #[inline]
    pub(crate) fn before_write(&self, change: Change<'_, K>) {
        self.restore_gate.note_write();
        if self.coherence.has_peers() {
            self.publish(change);
        }
    }

    /// It fences before it publishes, so that no earlier load can win a lease once the server has
    /// the change. The caller changes the entry afterwards, so that no later load can fetch what it outdates.
    #[inline(never)]
    fn publish(&self, change: Change<'_, K>) {
        match change {
            Change::Key(key) | Change::Stale(key) => {
                let hash = self.store.hash_of(key);
                self.store
                    .edit(hash, |txn| txn.fence_load(hash, |other| other == key));
            }
            Change::Tag(tag) => self.fence_many(Some(tag)),
            Change::All => self.fence_many(None),
        }
        self.coherence.publish(change);
        if !self.store.schedule().has_running_task() {
            self.store.schedule().wake_task();
        }
    }

    fn fence_many(&self, tag: Option<&str>) {
        for index in self.store.stripe_indices() {
            self.store.edit_stripe(index, |txn| txn.fence_many(tag));
        }
    }

    #[inline]
    pub(crate) fn insert(&self, hash: KeyHash, key: K, value: V) {
        self.before_write(Change::Key(&key));
        if self.has_rules {
            return self.insert_by_rules(hash, key, value);
        }
        self.store.insert(hash, key, value, self.plain_entry());
        self.after_write();
    }

    fn insert_by_rules(&self, hash: KeyHash, key: K, value: V) {
        if self.rules.expiry.is_some() {
            self.put_if(hash, &Contained::new(key), value, |_| true);
            return;
        }
        let (key, value) = (Contained::new(key), Contained::new(value));
        let (entry, _) = contain(|| self.entry_by_rules(hash, &key, &value))
            .unwrap_or_else(|panic| self.fail_write(hash, &key, panic));
        self.store
            .insert(hash, key.into_inner(), value.into_inner(), entry);
        self.after_write();
    }

    /// Stores a value if `holds` under the lock, and otherwise gives it back.
    fn put_if(
        &self,
        hash: KeyHash,
        key: &K,
        value: V,
        holds: impl FnOnce(&Stripe<K, V>) -> bool,
    ) -> Option<Contained<V>> {
        let value = Contained::new(value);
        let written = contain(|| Contained::new(key.clone())).and_then(|own| {
            let put = |txn: &mut EntryTxn<K, V>, value, entry| match contain(|| holds(txn)) {
                Ok(true) => {
                    txn.put(hash, own.into_inner(), value, entry);
                    Ok(())
                }
                holds => Err((own, Contained::new(value), holds)),
            };
            match self.write_value((hash, key), value.into_inner(), put, |put| put)? {
                Ok(()) => Ok(None),
                Err((_, value, holds)) => holds.map(|_| Some(value)),
            }
        });
        written.unwrap_or_else(|panic| self.fail_write(hash, key, panic))
    }

    /// A write whose callback panicked still removes the old value, which its caller knows is wrong.
    #[cold]
    fn fail_write(&self, hash: KeyHash, key: &K, panic: Panic) -> ! {
        quietly(|| {
            self.before_write(Change::Key(key));
            drop(self.remove(hash, |stored| stored == key));
        });
        panic.resume()
    }

    /// Returns the value that was already there.
    pub(crate) fn insert_if_absent(&self, hash: KeyHash, key: K, value: V) -> Option<V> {
        let (key, mut value) = (Contained::new(key), Contained::new(value));
        loop {
            if let Some((version, present)) = self.value_in(Scope::Served, hash, &key) {
                let present = Contained::new(present);
                self.record_use(hash, &key, &present, version);
                return Some(present.into_inner());
            }
            self.before_write(Change::Key(&key));
            value = self.put_if(hash, &key, value.into_inner(), |stripe| {
                self.entry_in(Scope::Served, stripe, hash, &key).is_none()
            })?;
        }
    }

    /// Returns the key's new value.
    pub(crate) fn compute(
        &self,
        hash: KeyHash,
        key: K,
        mut decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Option<V> {
        let key = Contained::new(key);
        loop {
            let (version, old) = self.value_in(Scope::Served, hash, &key).unzip();
            let old = Contained::new(old);
            let decided = contain(|| match decide((*old).as_ref()) {
                Op::Put(value) => (Some(value.clone()), Op::Put(value)),
                op => (None, op),
            });
            let (copy, op) = decided.unwrap_or_else(|panic| self.fail_write(hash, &key, panic));
            if matches!(op, Op::Keep) {
                if let Some((version, old)) = version.zip((*old).as_ref()) {
                    self.record_use(hash, &key, old, version);
                }
                return old.into_inner();
            }
            self.before_write(Change::Key(&key));
            let holds = |stripe: &Stripe<K, V>| {
                self.version_in(Scope::Served, stripe, hash, &key) == version
            };
            let is_done = match op {
                Op::Put(value) => self.put_if(hash, &key, value, holds).is_none(),
                _ => self.remove_if(hash, &key, holds),
            };
            if is_done {
                return copy;
            }
        }
    }

    /// Removes a key, and returns its value if that could have been served.
    pub(crate) fn invalidate<M>(&self, hash: KeyHash, key: impl Key<K, M>) -> Option<V> {
        if !self.coherence.has_peers() {
            self.restore_gate.note_write();
            return self.remove(hash, |stored| key.matches(stored));
        }
        let key = key.into_key();
        self.before_write(Change::Key(&key));
        self.remove(hash, |stored| *stored == key)
    }

    pub(super) fn remove(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<V> {
        let now = self.now();
        self.write(hash, |txn| {
            txn.take(hash, is, |entry| self.serves(entry, now), now)
        })
    }

    /// Invalidates a key if `holds` under the lock, and returns whether it did.
    fn remove_if(&self, hash: KeyHash, key: &K, holds: impl FnOnce(&Stripe<K, V>) -> bool) -> bool {
        self.write(hash, |txn| {
            holds(txn)
                .then(|| txn.invalidate(hash, |other| other == key, self.now()))
                .is_some()
        })
    }

    /// Keeps serving a key's value, but has the next read refresh it.
    pub(crate) fn mark_stale<M>(&self, hash: KeyHash, key: impl Key<K, M>) {
        if !self.coherence.has_peers() {
            self.restore_gate.note_write();
            return self.mark(hash, |stored| key.matches(stored));
        }
        let key = key.into_key();
        self.before_write(Change::Stale(&key));
        self.mark(hash, |stored| *stored == key);
    }

    pub(super) fn mark(&self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        self.store.edit(hash, |txn| {
            txn.fence(hash, &is);
            txn.mark_stale(hash, is);
        });
    }

    pub(crate) fn invalidate_all(&self) {
        self.before_write(Change::All);
        self.clear();
    }

    pub(super) fn clear(&self) {
        self.store.clear();
        self.after_write();
        while !self.store.schedule().has_running_task() && self.store.reclaim_one().is_some() {}
    }

    pub(crate) fn invalidate_tag(&self, tag: &str) {
        self.before_write(Change::Tag(tag));
        self.store.advisor().remove_tagged(tag);
        for index in self.store.stripe_indices() {
            self.store
                .edit_stripe(index, |txn| txn.fence_many(Some(tag)));
            self.remove_tagged(index, tag);
        }
        self.after_write();
    }

    /// Removes a tag's members from one stripe.
    pub(super) fn remove_tagged(&self, index: usize, tag: &str) {
        // It goes up the slots, so that entries written meanwhile cannot keep it going.
        let (mut from, mut compactions) = (Slot(0), 0);
        let mut remove_next = |txn: &mut EntryTxn<K, V>| {
            if std::mem::replace(&mut compactions, txn.table().compactions()) != compactions {
                from = Slot(0);
            }
            let member = txn.table().next_tagged(tag, from)?;
            from = Slot(member.slot.0 + 1);
            txn.invalidate_at(member, self.now());
            Some(())
        };
        while self.store.write_stripe(index, &mut remove_next).is_some() {}
    }

    pub(crate) fn invalidate_if(&self, mut matches: impl FnMut(&K, &V) -> bool) {
        self.before_write(Change::All);
        // An expired value that could still be served must be tested too.
        let serves_stale = self.config().stale_if_error.is_some();
        let scope = Scope::Kept(if serves_stale {
            Nanos::FOREVER
        } else {
            Nanos(0)
        });
        // A value that is still loading cannot be tested.
        self.fence_many(None);
        for (hash, key) in self.keys() {
            let mut tests = 1..;
            while let Some((version, value)) = self.value_in(scope, hash, &key)
                && matches(&key, &value)
                && !self.remove_if(hash, &key, |stripe| {
                    tests.next() == Some(MAX_TESTS)
                        || self.version_in(scope, stripe, hash, &key) == Some(version)
                })
            {}
        }
    }

    fn value_in(&self, scope: Scope, hash: KeyHash, key: &K) -> Option<(Version, V)> {
        let copy = |entry: EntryRef<'_, K, V>| (entry.version(), entry.value().clone());
        self.store.read(hash, |stripe| {
            self.entry_in(scope, stripe, hash, key).map(copy)
        })
    }

    fn version_in(
        &self,
        scope: Scope,
        stripe: &Stripe<K, V>,
        hash: KeyHash,
        key: &K,
    ) -> Option<Version> {
        self.entry_in(scope, stripe, hash, key)
            .map(|entry| entry.version())
    }

    fn entry_in<'a>(
        &self,
        scope: Scope,
        stripe: &'a Stripe<K, V>,
        hash: KeyHash,
        key: &K,
    ) -> Option<EntryRef<'a, K, V>> {
        stripe.table().get(hash, key).filter(|entry| match scope {
            Scope::Served => self.serves(entry, self.now()),
            Scope::Kept(window) => entry.meta().deadlines.is_kept(self.now(), window),
        })
    }
}
