//! The concurrent cache behind every handle: threads, but no tokio.
//!
//! A striped table answers reads at once. What the policy must learn is recorded in buffers and
//! replayed in batches by one thread at a time. Loads are registered in the table's stripes, so
//! that a write can fence them in the same step as it changes the entry.
//!
//! Lock order is the keeper, then a stripe, then the write log. Of users' code, only `Hash`, `Eq`
//! and `Clone` run under any of them.

mod audit;
pub(crate) mod cycle;
mod duty;
mod flights;
mod lease;
mod lifetimes;
mod load;
mod local;
mod maintenance;
mod notices;
mod read;
mod read_buffer;
mod slots;
mod store;
mod table;
mod write;
mod write_log;

use std::hash::Hash;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

pub(crate) use self::duty::{Chores, Janitor, Shift};
pub(crate) use self::flights::{Outcome, Ticket, Waiter};
pub(crate) use self::load::{Boarding, Loaded};
pub(crate) use self::notices::Listener;
pub(crate) use self::read::Lookup;
pub(crate) use self::store::{Rehash, hash_key};

use self::lifetimes::Lifetimes;
use self::local::Local;
use self::maintenance::Keeper;
use self::read_buffer::Stamps;
use self::store::Store;
use self::write_log::WriteLog;
use crate::clock::Clock;
use crate::config::Config;
use crate::panics::contain;
use crate::policy::{Bound, Policy, Weight};
use crate::stats::{Counters, Stats};
use crate::sync::{AtomicBool, Mutex, PerThread};

/// What a cache asks of its keys.
pub(crate) trait CacheKey: Hash + Eq + Clone + Send + Sync + 'static {}
impl<K: Hash + Eq + Clone + Send + Sync + 'static> CacheKey for K {}

/// What a cache asks of its values.
pub(crate) trait CacheValue: Clone + Send + Sync + 'static {}
impl<V: Clone + Send + Sync + 'static> CacheValue for V {}

/// The options that are not plain data.
pub(crate) struct Hooks<K, V> {
    pub(crate) clock: Option<Clock>,
    pub(crate) listener: Option<Listener<K, V>>,
}

impl<K, V> Default for Hooks<K, V> {
    fn default() -> Self {
        Self {
            clock: None,
            listener: None,
        }
    }
}

pub(crate) struct Engine<K, V> {
    store: Store<K, V>,
    locals: PerThread<CachePadded<Local>>,
    stamps: Stamps,
    lifetimes: Lifetimes,
    /// The heaviest entry that fits.
    budget: Weight,
    /// Whether the policy has anything to do: an unbounded cache with no expiry logs nothing.
    logs_writes: bool,
    closed: AtomicBool,
    listener: Option<Listener<K, V>>,
    janitor: Option<Arc<dyn Janitor>>,
    config: Config,
    log: CachePadded<WriteLog>,
    keeper: CachePadded<Mutex<Keeper<K, V>>>,
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    pub(crate) fn new(
        config: Config,
        hooks: Hooks<K, V>,
        rehash: Rehash<K>,
        janitor: Option<Arc<dyn Janitor>>,
    ) -> Self {
        let bound = config.max_capacity.map_or(Bound::Unbounded, Bound::Entries);
        let lifetimes = Lifetimes::new(&config, hooks.clock);
        let seed = config.seed.unwrap_or_else(|| fastrand::u64(..));
        let policy = Policy::new(bound, crate::values::EvictionPolicy::Adaptive, seed);
        Self {
            store: Store::new(bound, config.initial_capacity, lifetimes.is_timed(), rehash),
            locals: PerThread::new(),
            stamps: Stamps::new(bound, policy.epoch()),
            budget: Weight(config.max_capacity.unwrap_or(u64::MAX)),
            logs_writes: bound != Bound::Unbounded || lifetimes.expires(),
            lifetimes,
            closed: AtomicBool::new(false),
            listener: hooks.listener,
            janitor,
            config,
            log: CachePadded::new(WriteLog::new(bound)),
            keeper: CachePadded::new(Mutex::new(Keeper::new(policy))),
        }
    }
}

impl<K, V> Engine<K, V> {
    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn clock(&self) -> &Clock {
        self.lifetimes.clock()
    }

    pub(crate) fn len(&self) -> u64 {
        self.store
            .stripes()
            .map(|stripe| stripe.read().table.len() as u64)
            .sum()
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut total = Stats::default();
        if self.config.record_stats != Some(false) {
            self.locals
                .iter()
                .for_each(|local| local.counters.add_to(&mut total));
        }
        total
    }

    /// This thread's share of the stats.
    #[inline]
    pub(crate) fn counters(&self) -> &Counters {
        &self.local().counters
    }

    #[inline]
    fn local(&self) -> &Local {
        match self.locals.get() {
            Some(local) => local,
            None => self.first_local(),
        }
    }

    /// In a thread-local's destructor, the first try panics just after the thread gets its id.
    #[cold]
    fn first_local(&self) -> &Local {
        let enrol = || {
            self.locals
                .get_or(|| CachePadded::new(Local::new(self.store.enrol())))
        };
        contain(enrol).unwrap_or_else(|_| enrol())
    }
}

impl<K, V> Drop for Engine<K, V> {
    fn drop(&mut self) {
        if let Some(janitor) = &self.janitor {
            janitor.dismiss();
        }
    }
}
