//! Stands in for a garbage collector: a slow walk that removes dead entries, and sheds cold ones
//! while memory is short. A cache that asks for neither has no sweep.

use crate::panics::{Contained, contain, quietly};
use crate::store::{EntryRef, Store, Version};
use crate::sync::Mutex;
use crate::types::{Address, CacheKey, CacheValue, Nanos, Tick};

/// The time between rounds.
const INTERVAL: Nanos = Nanos::from_millis(1_000);
/// The buckets of one step: about a tenth of a millisecond, with a cheap test.
const BUCKETS_PER_STEP: usize = 2_048;
/// A round walks all of a cache of some 30,000 entries, and part of a larger one.
const STEPS_PER_ROUND: u32 = 40;
/// The most entries shed before asking again whether memory is short.
const SHED_PER_STEP: u64 = 64;
/// A small cache sheds a sixty-fourth at a step, and reaches its floor within this many.
const SMALL_SHEDS: u64 = 2 * SHED_PER_STEP;
/// A shortage leaves at least one entry in this many, as freed memory may not show at once.
const FLOOR_DIVISOR: u64 = 4;

type IsDead<K, V> = Box<dyn Fn(&K, &V) -> bool + Send + Sync>;

pub(crate) struct Collectors<K, V> {
    /// Whether only the cache holds a value. This is our code, so it may run under a lock.
    pub(crate) unshared: Option<fn(&V) -> bool>,
    pub(crate) dead: Option<IsDead<K, V>>,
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
pub(super) struct Cursor {
    stripe: usize,
    bucket: usize,
    /// The count of the stripe's compactions when `bucket` was reached.
    compactions: u64,
    /// The steps of shedding left in this sweep, once it has begun to shed. Without a limit,
    /// writers could keep it from ever ending.
    sheds_left: Option<u64>,
}

#[derive(Default)]
struct Progress {
    /// How far the paced sweep has come, in all and in this round.
    cursor: Cursor,
    steps: u32,
    /// The fewest entries that this shortage may leave, or zero between shortages.
    floor: u64,
    next_shard: usize,
}

/// An entry that may be dead, with a copy of its key and value if users' code must remove_dead it.
struct Unchecked<K, V> {
    version: Version,
    key: Contained<K>,
    value: Option<Contained<V>>,
}

pub(crate) struct Sweep<K, V> {
    collectors: Collectors<K, V>,
    state: Mutex<Progress>,
}

impl<K: CacheKey, V: CacheValue> Sweep<K, V> {
    pub(crate) const INTERVAL: Nanos = INTERVAL;

    pub(crate) fn new(collectors: Collectors<K, V>) -> Option<Self> {
        let Collectors {
            unshared,
            dead,
            short_of_memory,
        } = &collectors;
        let is_wanted = unshared.is_some() || dead.is_some() || short_of_memory.is_some();
        let state = Mutex::default();
        is_wanted.then_some(Self { collectors, state })
    }

    /// Does a step, and returns when the next is due.
    pub(super) fn run_paced(&self, store: &Store<K, V>, now: Tick) -> Tick {
        let cursor = self.state.lock().cursor;
        let next = self.step(store, cursor);
        let mut state = self.state.lock();
        state.cursor = next.unwrap_or_default();
        // Only the walk is paced: shedding must outrun the writers.
        state.steps += u32::from(state.cursor.sheds_left == cursor.sheds_left);
        if next.is_some() && state.steps < STEPS_PER_ROUND {
            return now;
        }
        (state.steps, state.cursor.sheds_left) = (0, None);
        drop(state);
        // An empty cache has nothing to sweep, and the write that ends that asks for the next round.
        if store.len() == 0 {
            Tick::NEVER
        } else {
            now + INTERVAL
        }
    }

    /// Does a bounded part of a whole sweep, and returns where to go on from.
    pub(super) fn step(&self, store: &Store<K, V>, cursor: Cursor) -> Option<Cursor> {
        store.as_callback(|| {
            if cursor.sheds_left == Some(0) || !self.shed(store) {
                return self.walk(store, cursor);
            }
            let left =
                (cursor.sheds_left).unwrap_or_else(|| store.len() / SHED_PER_STEP + SMALL_SHEDS);
            Some(Cursor {
                sheds_left: Some(left - 1),
                ..cursor
            })
        })
    }

    /// Sheds some of the coldest entries if memory is short, and returns whether it did.
    fn shed(&self, store: &Store<K, V>) -> bool {
        let Some(short_of_memory) = &self.collectors.short_of_memory else {
            return false;
        };
        if !contain(short_of_memory).unwrap_or(false) {
            self.state.lock().floor = 0;
            return false;
        }
        let len = store.len();
        let mut state = self.state.lock();
        state.floor = len.div_ceil(FLOOR_DIVISOR).max(state.floor);
        let count = (len.saturating_sub(state.floor))
            .min(len.div_ceil(SHED_PER_STEP))
            .min(SHED_PER_STEP);
        state.next_shard = state.next_shard.wrapping_add(count as usize);
        let first_shard = state.next_shard;
        drop(state);
        let coldest = store.coldest(count as usize, first_shard);
        for &cold in &coldest {
            let now = store.lifetimes().now();
            store.write(cold.hash, |txn| txn.collect(cold, |_| true, now));
        }
        !coldest.is_empty()
    }

    fn walk(&self, store: &Store<K, V>, mut cursor: Cursor) -> Option<Cursor> {
        let Collectors { unshared, dead, .. } = &self.collectors;
        let is_unshared = |value: &V| unshared.is_some_and(|unshared| unshared(value));
        let (mut allowance, first) = (BUCKETS_PER_STEP, cursor.stripe);
        let mut indices = store
            .stripe_indices()
            .filter(|&index| index >= first && (unshared.is_some() || dead.is_some()));
        while allowance > 0 {
            let index = indices.next()?;
            let (stripe, mut unchecked) = (store.stripe(index)?, Vec::new());
            let (table, compactions) = (stripe.table(), stripe.table().compactions());
            let start = if (index, compactions) == (cursor.stripe, cursor.compactions) {
                cursor.bucket
            } else {
                0
            };
            let end = table.buckets().min(start + allowance);
            for entry in (start..end).filter_map(|bucket| table.in_bucket(bucket)) {
                let must_ask = !is_unshared(entry.value());
                if !must_ask || dead.is_some() {
                    quietly(|| {
                        unchecked.push(Unchecked {
                            version: entry.version(),
                            key: Contained::new(entry.key().clone()),
                            value: must_ask.then(|| Contained::new(entry.value().clone())),
                        });
                    });
                }
            }
            allowance -= end.saturating_sub(start);
            (cursor.stripe, cursor.bucket, cursor.compactions) = match end == table.buckets() {
                true => (index + 1, 0, 0),
                false => (index, end, compactions),
            };
            drop(stripe);
            self.remove_dead(store, unchecked);
            // That gave the remaining unchecked new versions, so they must be looked at again.
            if store.stripe(index)?.table().compactions() != compactions {
                (cursor.stripe, cursor.bucket) = (index, 0);
                break;
            }
        }
        Some(cursor)
    }

    fn remove_dead(&self, store: &Store<K, V>, unchecked: Vec<Unchecked<K, V>>) {
        let Collectors { unshared, dead, .. } = &self.collectors;
        for Unchecked {
            version,
            key,
            value,
        } in unchecked
        {
            let is_dead =
                |value: &Contained<V>| dead.as_ref().is_some_and(|dead| dead(&key, value));
            let is_still_dead = |entry: &EntryRef<'_, K, V>| match value {
                Some(_) => entry.version() == version,
                None => unshared.is_some_and(|unshared| unshared(entry.value())),
            };
            quietly(|| {
                if value.as_ref().is_none_or(is_dead) {
                    let (hash, now) = (store.hash_of(&key), store.lifetimes().now());
                    store.write(hash, |txn| {
                        let slot = txn.table().get(hash, &key).map(|entry| entry.slot());
                        slot.inspect(|&slot| {
                            txn.collect(Address { slot, hash }, is_still_dead, now)
                        });
                    });
                }
            });
        }
    }
}
