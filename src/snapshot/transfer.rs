//! Takes entries out for a snapshot and puts them back, one at a time and with no lock held between.
//!
//! A restored entry is stored as a write would store it, by this cache's own rules, and is then
//! made as old as it really is. Restoring fences nothing: any real write ends it instead.

use crate::core::Core;
use crate::panics::Contained;
use crate::policy::{Queue, WindowShare};
use crate::store::{EntryRef, Order};
use crate::types::{Age, CacheKey, CacheValue, KeyHash, Nanos, Tick, Weight};

/// An entry as a snapshot holds it.
pub(super) struct Saved<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) queue: Queue,
    pub(super) age: Age,
    pub(super) is_marked_stale: bool,
}

/// Why a restore can take no more entries.
pub(super) enum Halt {
    Full,
    Written,
}

/// The window's share, and the live entries from the hottest, with their times as of this call.
/// Each value is read when its turn comes.
pub(super) fn export<K: CacheKey, V: CacheValue>(
    core: &Core<K, V>,
) -> (Option<WindowShare>, impl Iterator<Item = Saved<K, V>>) {
    core.catch_up();
    let (store, now) = (core.store(), core.now());
    let idle_limit = core.config().expire_after_access.map(Nanos::from);
    let copy = move |entry: EntryRef<'_, K, V>, queue| {
        let deadlines = entry.meta().deadlines;
        let since_write = now.since(deadlines.written);
        let idle = idle_limit
            .zip(deadlines.expires.remaining(now).map(Nanos::from))
            .map(|(limit, left)| Nanos(limit.0.saturating_sub(left.0)));
        // Reads go on renewing the idle time after a restore, up to what the `Expiry` gave.
        let ends = match core.rules().expiry {
            Some(_) => deadlines.own_expiry.min(deadlines.latest_expiry),
            None => deadlines.expires,
        };
        let remaining = ends.remaining(now).map(Nanos::from);
        let trusted = core
            .coherence()
            .trusted_until(entry.validity())
            .remaining(now)
            .map(Nanos::from);
        core.serves(&entry, now).then(|| Saved {
            key: entry.key().clone(),
            value: entry.value().clone(),
            queue,
            age: Age {
                since_write,
                since_use: idle.unwrap_or(since_write).min(since_write),
                remaining: remaining.into_iter().chain(trusted).min(),
            },
            is_marked_stale: entry.is_marked_stale(),
        })
    };
    let ranked = store
        .is_ranked()
        .then(|| store.list(Order::Queues))
        .into_iter()
        .flatten();
    let ranked = ranked.filter_map(move |(at, queue)| {
        store.read(at.hash, |stripe| copy(stripe.table().at(at)?, queue))
    });
    let unranked = (!store.is_ranked())
        .then(|| core.keys())
        .into_iter()
        .flatten();
    let unranked = unranked.filter_map(move |(hash, key)| {
        store.read(hash, |stripe| {
            copy(stripe.table().get(hash, &key)?, Queue::Probation)
        })
    });
    (store.window_share(), ranked.chain(unranked))
}

/// A restore under way.
pub(super) struct Import<'a, K, V> {
    core: &'a Core<K, V>,
    began: Tick,
    /// The time from the save to `began`.
    downtime: Nanos,
    count: u64,
    weight: Weight,
}

impl<'a, K: CacheKey, V: CacheValue> Import<'a, K, V> {
    pub(super) fn new(core: &'a Core<K, V>, window: Option<WindowShare>, downtime: Nanos) -> Self {
        window.inspect(|&share| core.store().set_window_share(share));
        Self {
            core,
            began: core.now(),
            downtime,
            count: 0,
            weight: Weight(0),
        }
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// Stores an entry unless it has expired or has no room. Each must be colder than the last.
    pub(super) fn offer(&mut self, hash: KeyHash, saved: Saved<K, V>) -> Result<(), Halt> {
        let (core, key, value) = (
            self.core,
            Contained::new(saved.key),
            Contained::new(saved.value),
        );
        let room = || Weight(core.store().capacity().0.saturating_sub(self.weight.0));
        if room() == Weight(0) && core.rules().weigher.is_none() {
            return Err(Halt::Full);
        }
        let mut entry = core.new_entry(hash, &key, &value);
        let (now, weight) = (entry.meta.deadlines.written, entry.meta.weight);
        let elapsed = Nanos(self.downtime.0.saturating_add(now.since(self.began).0));
        let age = saved.age.after(elapsed);
        entry.meta.deadlines = core.rules().backdate(entry.meta.deadlines, age);
        // With an `Expiry`, neither that nor the saved deadline allows for the time since its use.
        let idle = core.store().lifetimes().durations().idle;
        if idle != Nanos::FOREVER {
            let idle_until = now + Nanos(idle.0.saturating_sub(age.since_use.0));
            entry.meta.deadlines.expires = entry.meta.deadlines.expires.min(idle_until);
        }
        // Nobody heard the invalidations since the save.
        entry.validity = core
            .coherence()
            .unheard_since(Tick(now.0.saturating_sub(elapsed.0)), hash);
        entry.meta.deadlines.end_by(entry.validity.limit());
        let has_expired = age.remaining == Some(Nanos(0)) || !entry.meta.deadlines.is_live(now);
        if has_expired || (core.store().is_ranked() && weight > room()) {
            return Ok(());
        }
        let marked = saved
            .is_marked_stale
            .then(|| Contained::new(K::clone(&key)));
        let mut unused = Some((key, value));
        let is_stored = core.write(hash, |txn| {
            if core.restore_gate().was_invalidated(hash, &entry.tags) {
                return Ok(false);
            }
            if core.restore_gate().is_written() {
                return Err(Halt::Written);
            }
            // A key that left and came back during the save is in the file twice.
            let Some((key, value)) = unused
                .take_if(|(key, _)| txn.table().find(hash, |stored| *stored == **key).is_none())
            else {
                return Ok(false);
            };
            txn.restore(
                hash,
                key.into_inner(),
                value.into_inner(),
                entry,
                saved.queue,
            );
            marked
                .iter()
                .for_each(|key| txn.mark_stale(hash, |stored| *stored == **key));
            Ok(true)
        })?;
        if is_stored {
            (self.count, self.weight) = (
                self.count + 1,
                Weight(self.weight.0.saturating_add(weight.0)),
            );
        }
        Ok(())
    }
}

impl<K, V> Drop for Import<'_, K, V> {
    /// A second snapshot could be older than this one, and bring back what it had dropped.
    fn drop(&mut self) {
        self.core.restore_gate().note_write();
    }
}
