//! Takes entries out for a snapshot and puts them back, one at a time and with no lock held between.
//!
//! A restored entry is stored as a write would store it, by this cache's own rules, and is then
//! made as old as it really is. Restoring fences nothing: any real write ends it instead.

use super::past::Past;
use super::table::Found;
use super::trust::Warrant;
use super::{CacheKey, CacheValue, Engine};
use crate::policy::{Address, Census, KeyHash, Queue, Slot, Weight, WindowShare};
use crate::time::{Span, Tick};

/// An entry as a snapshot holds it.
pub(crate) struct Saved<K, V> {
    pub(crate) key: K,
    pub(crate) value: V,
    pub(crate) queue: Queue,
    pub(crate) past: Past,
}

/// Why a restore can take no more entries.
pub(crate) enum Halt {
    Full,
    Written,
}

/// A restore under way.
pub(crate) struct Import<'a, K: CacheKey, V: CacheValue> {
    engine: &'a Engine<K, V>,
    began: Tick,
    /// The time from the save to `began`.
    downtime: Span,
    count: u64,
    weight: Weight,
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// The window's share, and the live entries from the hottest, with their times as of this call.
    /// Each value is read when its turn comes.
    pub(crate) fn export(&self) -> (Option<WindowShare>, impl Iterator<Item = Saved<K, V>>) {
        let now = self.lifetimes.now();
        let idle_limit = self.config().expire_after_access.map(Span::from);
        let copy = move |found: Found<'_, K, V>, queue| {
            let schedule = found.terms().schedule;
            let age = now.since(schedule.written);
            let remaining = schedule.expires.remaining(now).map(Span::from);
            let idle = idle_limit.zip(remaining);
            let idle = idle.map_or(age, |(limit, left)| Span(limit.0.saturating_sub(left.0)));
            let trusted = self.trusted_until(&found).remaining(now).map(Span::from);
            let remaining = remaining.into_iter().chain(trusted).min();
            self.serves(&found, now).then(|| Saved {
                key: found.record.key.clone(),
                value: found.value().clone(),
                queue,
                past: Past {
                    age,
                    idle: idle.min(age),
                    remaining,
                    is_marked_stale: found.is_marked_stale(),
                },
            })
        };
        let ranked = self.is_ranked.then(|| self.census());
        let ranked = ranked.into_iter().flatten().filter_map(move |slot| {
            let (Address { hash, .. }, queue) = self.keeper.lock().policy.occupant(slot)?;
            let stripe = self.store.stripe(hash).read();
            // By slot alone, so that an entry that was just overwritten is not lost.
            copy(
                stripe.table.find(hash, |record| record.id().slot == slot)?,
                queue,
            )
        });
        let unranked = (!self.is_ranked).then(|| self.keys());
        let unranked = unranked
            .into_iter()
            .flatten()
            .filter_map(move |(hash, key)| {
                let stripe = self.store.stripe(hash).read();
                copy(stripe.table.get(hash, &key)?, Queue::Probation)
            });
        let window = self.keeper.lock().policy.window_share();
        (window, ranked.chain(unranked))
    }

    fn census(&self) -> impl Iterator<Item = Slot> {
        self.catch_up();
        let mut census = Census::default();
        while census.step(&self.keeper.lock().policy) {}
        census.into_slots()
    }

    pub(crate) fn import(&self, window: Option<WindowShare>, downtime: Span) -> Import<'_, K, V> {
        if let Some(share) = window {
            self.keeper.lock().policy.set_window_share(share);
        }
        Import {
            engine: self,
            began: self.lifetimes.now(),
            downtime,
            count: 0,
            weight: Weight(0),
        }
    }
}

impl<K: CacheKey, V: CacheValue> Import<'_, K, V> {
    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    /// Stores an entry unless it has expired or has no room. Each must be colder than the last.
    pub(crate) fn offer(&mut self, hash: KeyHash, saved: Saved<K, V>) -> Result<(), Halt> {
        let (
            engine,
            Saved {
                key,
                value,
                queue,
                past,
            },
        ) = (self.engine, saved);
        let room = Weight(engine.budget().0.saturating_sub(self.weight.0));
        if room == Weight(0) && engine.rules.weigher.is_none() {
            return Err(Halt::Full);
        }
        let locked = engine.lock_for(hash, &key, &value);
        let (stripe, mut placement) = locked.unwrap_or_else(|panic| panic.resume());
        // The keeper, which is needed next, comes first in the lock order.
        drop(stripe);

        let terms = &mut placement.terms;
        let (now, weight) = (terms.schedule.written, terms.weight);
        let elapsed = Span(self.downtime.0.saturating_add(now.since(self.began).0));
        let past = past.after(elapsed);
        if past.remaining == Some(Span(0)) {
            return Ok(());
        }
        terms.schedule = engine.backdate(terms.schedule, past);
        if engine.fleet.is_some() {
            // Nobody heard the invalidations since the save.
            let deadline = engine.grace_from(Tick(now.0.saturating_sub(elapsed.0)), hash);
            terms.schedule.end_by(deadline);
            placement.warrant = Warrant::Until(deadline);
        }
        if !terms.is_live(now) || (engine.is_ranked && weight > room) {
            return Ok(());
        }
        let marked = past.is_marked_stale.then(|| key.clone());
        engine.keeper.lock().policy.expect_restored(hash, queue);

        let mut stripe = engine.store.stripe(hash).write();
        if engine.has_heard_of(hash, &placement.tags) {
            return Ok(());
        }
        if engine.was_written() {
            return Err(Halt::Written);
        }
        // A key that left and came back during the save is in the file twice.
        if stripe.table.get(hash, &key).is_some() {
            return Ok(());
        }
        let aftermath = engine.put(&mut stripe, hash, key, value, placement);
        if let Some(key) = &marked {
            stripe.table.mark_stale(hash, |stored| stored == key);
        }
        drop(stripe);
        self.count += 1;
        self.weight = Weight(self.weight.0.saturating_add(weight.0));
        engine.conclude(aftermath);
        Ok(())
    }
}

impl<K: CacheKey, V: CacheValue> Drop for Import<'_, K, V> {
    fn drop(&mut self) {
        // A second snapshot could be older than this one, and bring back what it had dropped.
        self.engine.note_write();
        self.engine.catch_up();
        self.engine.keeper.lock().policy.end_restore();
    }
}
