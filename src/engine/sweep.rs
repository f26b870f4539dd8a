//! Stands in for a garbage collector: a slow walk that removes dead entries, and sheds cold ones
//! while memory is short. A cache that asks for neither has no sweep.

use super::inspect::End;
use super::rules::Rule;
use super::table::Version;
use super::{CacheKey, CacheValue, Engine};
use crate::panics::{contain, discard, quietly};
use crate::policy::{EntryId, KeyHash, Precision};
use crate::sync::Mutex;
use crate::time::{Span, Tick};
use crate::values::RemovalCause;

/// The time between rounds.
const INTERVAL: Span = Span::from_millis(1_000);
/// The buckets of one step: about a tenth of a millisecond, with a cheap test.
const BUCKETS_PER_STEP: usize = 2_048;
/// A round walks all of a cache of some 30,000 entries, and part of a larger one.
const STEPS_PER_ROUND: u32 = 40;
/// The most entries shed before asking again whether memory is short.
const SHED_PER_STEP: u64 = 64;
/// A small cache sheds a sixty-fourth at a step, and reaches its floor within this many.
const SMALL_SHEDS: u64 = 2 * SHED_PER_STEP;
/// A shortage leaves at least one entry in this many, as freed memory may not show at once.
const FLOOR_SHARE: u64 = 4;

pub(crate) struct Collectors<K, V> {
    /// Whether only the cache holds a value. This is our code, so it may run under a lock.
    pub(crate) unshared: Option<fn(&V) -> bool>,
    pub(crate) dead: Option<Rule<K, V, bool>>,
    pub(crate) short_of_memory: Option<Box<dyn Fn() -> bool + Send + Sync>>,
}

impl<K, V> Default for Collectors<K, V> {
    fn default() -> Self {
        Self {
            unshared: None,
            dead: None,
            short_of_memory: None,
        }
    }
}

/// A place in the walk over all stripes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    stripe: usize,
    bucket: usize,
    /// The steps of shedding left in this sweep, once it has begun to shed. Without a limit,
    /// writers could keep it from ever ending.
    sheds_left: Option<u64>,
}

/// How far the paced sweep has come.
#[derive(Default)]
struct Round {
    cursor: Cursor,
    due: Tick,
    steps: u32,
}

pub(super) struct Sweep<K, V> {
    collectors: Collectors<K, V>,
    round: Mutex<Round>,
    /// The fewest entries that this shortage may leave, or zero between shortages.
    floor: Mutex<u64>,
}

impl<K, V> Sweep<K, V> {
    pub(super) fn new(collectors: Collectors<K, V>) -> Option<Self> {
        let Collectors {
            unshared,
            dead,
            short_of_memory,
        } = &collectors;
        let wanted = unshared.is_some() || dead.is_some() || short_of_memory.is_some();
        wanted.then(|| Self {
            collectors,
            round: Mutex::default(),
            floor: Mutex::new(0),
        })
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Does a step of the sweep if one is due, and returns when the next is.
    pub(super) fn sweep_if_due(&self) -> Tick {
        let Some(sweep) = &self.sweep else {
            return Tick::NEVER;
        };
        let now = self.lifetimes.now();
        let round = sweep.round.lock();
        let (cursor, due) = (round.cursor, round.due);
        drop(round);
        if now < due {
            return due;
        }
        let next = self.sweep_step(cursor);
        let mut round = sweep.round.lock();
        round.cursor = next.unwrap_or_default();
        // Only the walk is paced: shedding must outrun the writers.
        round.steps += u32::from(round.cursor.sheds_left == cursor.sheds_left);
        if next.is_none() || round.steps >= STEPS_PER_ROUND {
            (round.due, round.steps, round.cursor.sheds_left) = (now + INTERVAL, 0, None);
        }
        round.due
    }

    /// Does a bounded part of a whole sweep, and returns where to go on from. Its removals may
    /// leave the caller a promise of upkeep to keep.
    pub(crate) fn sweep_step(&self, cursor: Cursor) -> Option<Cursor> {
        let sweep = self.sweep.as_ref()?;
        let mut next = None;
        self.local().nested(|| {
            next = if cursor.sheds_left != Some(0) && self.shed(sweep) {
                let left = cursor
                    .sheds_left
                    .unwrap_or_else(|| self.len() / SHED_PER_STEP + SMALL_SHEDS);
                Some(Cursor {
                    sheds_left: Some(left - 1),
                    ..cursor
                })
            } else {
                self.walk(&sweep.collectors, cursor)
            };
        });

        next
    }

    /// Sheds some of the coldest entries if memory is short, and returns whether it did.
    fn shed(&self, sweep: &Sweep<K, V>) -> bool {
        let Some(short_of_memory) = &sweep.collectors.short_of_memory else {
            return false;
        };
        if !contain(short_of_memory).unwrap_or(false) {
            *sweep.floor.lock() = 0;
            return false;
        }
        self.next_pass(Precision::Coarse);
        let len = self.len();
        let mut floor = sweep.floor.lock();
        *floor = len.div_ceil(FLOOR_SHARE).max(*floor);
        let count = len
            .saturating_sub(*floor)
            .min(len.div_ceil(SHED_PER_STEP))
            .min(SHED_PER_STEP);
        drop(floor);
        let coldest = self.ranked_addresses(End::Coldest, count as usize);
        coldest
            .iter()
            .for_each(|cold| self.collect(cold.hash, cold.id, |_, _| true));
        !coldest.is_empty()
    }

    fn walk(&self, collectors: &Collectors<K, V>, mut cursor: Cursor) -> Option<Cursor> {
        let Collectors { unshared, dead, .. } = collectors;
        if unshared.is_none() && dead.is_none() {
            return None;
        }
        let mut budget = BUCKETS_PER_STEP;
        let (mut lonely, mut suspects) = (Vec::new(), Vec::new());
        let mut stripes = self.store.stripes().skip(cursor.stripe).peekable();
        while budget > 0
            && let Some(lock) = stripes.peek()
        {
            let stripe = lock.read();
            let end = stripe.table.buckets().min(cursor.bucket + budget);
            for found in (cursor.bucket..end).filter_map(|bucket| stripe.table.in_bucket(bucket)) {
                let (key, value) = (&found.record.key, found.value());
                if unshared.is_some_and(|unshared| unshared(value)) {
                    lonely.push(((self.store.rehash)(key), found.record.id()));
                } else if dead.is_some() {
                    quietly(|| suspects.push((found.version(), key.clone(), value.clone())));
                }
            }
            budget -= end.saturating_sub(cursor.bucket);
            cursor.bucket = end;
            if end == stripe.table.buckets() {
                cursor = Cursor {
                    stripe: cursor.stripe + 1,
                    bucket: 0,
                    ..cursor
                };
                stripes.next();
            }
        }
        for (hash, id) in lonely {
            self.collect(hash, id, |_, value| {
                unshared.is_some_and(|unshared| unshared(value))
            });
        }
        for (version, key, value) in suspects {
            if dead
                .as_ref()
                .is_some_and(|dead| contain(|| dead(&key, &value)).unwrap_or(false))
            {
                self.collect((self.store.rehash)(&key), version.id, |current, _| {
                    current == version
                });
            }
            discard(key);
            discard(value);
        }
        stripes.peek().map(|_| cursor)
    }

    /// Removes an entry if `still` holds once no reader can reach it.
    fn collect(&self, hash: KeyHash, id: EntryId, still: impl Fn(Version, &V) -> bool) {
        let now = self.lifetimes.now();
        let mut stripe = self.store.stripe(hash).write();
        let table = &mut *stripe.table;
        let condemned = table
            .find(hash, |record| record.id() == id)
            .is_some_and(|found| still(found.version(), found.value()));
        let Some(removed) = condemned
            .then(|| table.remove(hash, |record| record.id() == id))
            .flatten()
        else {
            return;
        };
        stripe
            .flights
            .note_eviction(hash, |loading| *loading == removed.key);
        let aftermath = self.after_removal(removed, RemovalCause::Collected, now);
        drop(stripe);
        self.conclude(aftermath);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[test]
    fn a_step_of_the_walk_is_bounded_and_the_steps_see_each_entry_once() {
        let (entries, asked) = (4 * BUCKETS_PER_STEP, Arc::new(AtomicUsize::new(0)));
        let counter = asked.clone();
        let cache = crate::Cache::builder().unbounded().seed(1);
        let cache = cache.collect_when(move |_, _| {
            counter.fetch_add(1, Relaxed);
            false
        });
        let cache = cache.build().unwrap();
        (0..entries).for_each(|key| cache.insert(key, ()));
        asked.store(0, Relaxed);

        let (mut cursor, mut seen) = (Some(Cursor::default()), 0);
        while let Some(at) = cursor {
            cursor = cache.engine.sweep_step(at);
            let in_step = asked.swap(0, Relaxed);
            assert!(in_step <= BUCKETS_PER_STEP, "{in_step}");
            seen += in_step;
        }
        assert_eq!(seen, entries);
    }
}
