//! The concurrent cache behind every handle: threads, but no tokio.
//!
//! A striped table answers reads at once. What the policy must learn is recorded in buffers and
//! replayed in batches by one thread at a time. Loads are registered in the table's stripes, so
//! that a write can fence them in the same step as it changes the entry.
//!
//! Lock order is the keeper, then a stripe, then the write log. Of users' code, only `Hash`, `Eq`,
//! `Key::matches` and `Clone` run under any of them.

mod audit;
mod backoff;
mod blocking;
mod columns;
mod duty;
mod failure;
mod fleet;
mod flights;
mod horizons;
mod inspect;
mod landing;
mod lease;
mod lifetimes;
mod limiter;
mod lines;
mod load;
mod load_id;
mod local;
mod maintenance;
mod news;
mod notices;
mod past;
mod read;
mod read_buffer;
mod remains;
mod replay;
mod reports;
mod rules;
mod settings;
mod slots;
mod store;
mod sweep;
mod table;
mod tags;
#[cfg(feature = "snapshot")]
mod transfer;
mod trust;
mod update;
mod wait_graph;
mod waiter;
mod waits;
mod write;
mod write_log;
mod write_through;

use std::hash::Hash;
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;

pub(crate) use self::columns::Terms;
pub(crate) use self::duty::{Chores, Janitor, Shift};
pub(crate) use self::fleet::*;
pub(crate) use self::flights::{Pilot, Ticket};
pub(crate) use self::inspect::End;
pub(crate) use self::landing::Loaded;
pub(crate) use self::limiter::Need;
pub(crate) use self::load::{Boarding, Hold};
pub(crate) use self::load_id::LoadId;
pub(crate) use self::notices::{Listener, Receipt};
#[cfg(any(feature = "snapshot", feature = "redis"))]
pub(crate) use self::past::Past;
pub(crate) use self::read::{Detail, Freshness, Refresh};
pub(crate) use self::settings::Batching;
pub(crate) use self::store::{Rehash, hash_key};
pub(crate) use self::sweep::Cursor;
#[cfg(feature = "snapshot")]
pub(crate) use self::transfer::{Halt, Saved};
pub(crate) use self::waiter::{Answer, Outcome, SlowAt, Waiter};
pub(crate) use self::waits::{Admission, Wait};
pub(crate) use self::write_through::WriteTicket;

use self::columns::Layout;
use self::lifetimes::Lifetimes;
use self::limiter::Limiter;
use self::local::Local;
use self::maintenance::Keeper;
use self::read_buffer::Stamps;
use self::reports::Publisher;
use self::rules::Rules;
use self::settings::Settings;
use self::store::Store;
use self::sweep::{Collectors, Sweep};
use self::trust::Trust;
use self::write_log::WriteLog;
use crate::clock::Clock;
use crate::config::{Config, ConfigError, Handle, InCode};
use crate::panics::contain;
use crate::policy::{Bound, Policy, Weight};
use crate::stats::Counters;
use crate::sync::{AtomicBool, AtomicU64, Mutex, PerThread};
use crate::time::{Span, Tick};
use crate::values::EvictionPolicy;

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
    pub(crate) rules: Rules<K, V>,
    pub(crate) collectors: Collectors<K, V>,
    pub(crate) join: Option<Join<K, V>>,
}

impl<K, V> Hooks<K, V> {
    pub(crate) fn in_code(&self, handle: Handle) -> InCode {
        InCode {
            expire_after: self.rules.expire_after.is_some(),
            expiry: self.rules.expiry.is_some(),
            refresh_after: self.rules.refresh_after.is_some(),
            weigher: self.rules.weigher.is_some(),
            not_found: self.rules.is_not_found.is_some(),
            tier: self.join.is_some(),
            handle,
        }
    }
}

impl<K, V> Default for Hooks<K, V> {
    fn default() -> Self {
        Self {
            clock: None,
            listener: None,
            rules: Rules::default(),
            collectors: Collectors::default(),
            join: None,
        }
    }
}

pub(crate) struct Engine<K, V> {
    this: Weak<Self>,
    store: Store<K, V>,
    locals: PerThread<CachePadded<Local>>,
    stamps: Stamps,
    lifetimes: Lifetimes,
    trust: Trust,
    fleet: Option<Fleet<K, V>>,
    rules: Rules<K, V>,
    has_rules: bool,
    sweep: Option<Sweep<K, V>>,
    /// The capacity, or the greatest number if there is none.
    budget: AtomicU64,
    /// Whether the policy keeps the entries in order.
    is_ranked: bool,
    /// Whether the policy has anything to do: an unbounded cache with no expiry logs nothing.
    logs_writes: bool,
    closed: AtomicBool,
    janitor_missed: AtomicBool,
    listener: Option<Listener<K, V>>,
    janitor: Option<Arc<dyn Janitor>>,
    settings: Settings,
    seed: u64,
    limiter: Option<Arc<Limiter>>,
    /// Loads that ended with no caller left, in a cache with no limiter.
    abandoned_loads: AtomicU64,
    has_warned_of_abandoned: AtomicBool,
    publisher: Option<Publisher>,
    /// Whether any call has changed the cache, or tried to.
    written: AtomicBool,
    /// When to look for spent back-off records, as a `Tick`.
    next_purge: AtomicU64,
    log: CachePadded<WriteLog>,
    keeper: CachePadded<Mutex<Keeper<K, V>>>,
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    pub(crate) fn new(
        config: Config,
        in_code: InCode,
        hooks: Hooks<K, V>,
        rehash: Rehash<K>,
        janitor: Option<Arc<dyn Janitor>>,
    ) -> Result<Arc<Self>, ConfigError> {
        let Hooks {
            clock,
            listener,
            rules,
            collectors,
            join,
        } = hooks;
        let fleet = join.map(|join| join(&config)).transpose()?;
        let chosen = config.eviction_policy.unwrap_or_default();
        let (bound, kind) = match config.max_capacity {
            Some(max) if rules.weigher.is_some() => (Bound::Weight(Weight(max)), chosen),
            Some(max) => (Bound::Entries(max), chosen),
            // Shedding needs an order, and with no capacity to fill only recency gives one.
            None if collectors.short_of_memory.is_some() => {
                (Bound::Entries(u64::MAX), EvictionPolicy::Lru)
            }
            None => (Bound::Unbounded, chosen),
        };
        let sweep = Sweep::new(collectors);
        let lifetimes = Lifetimes::new(&config, clock, rules.need_time() || sweep.is_some());
        let layout = Layout {
            times: lifetimes.is_timed(),
            weights: rules.weigher.is_some(),
            shared_keys: rules.expiry.is_some(),
            tags: rules.tags.is_some(),
            warrants: fleet.is_some(),
        };
        let seed = config.seed.unwrap_or_else(|| fastrand::u64(..));
        let policy = Policy::new(bound, kind, seed);
        let publisher = Publisher::new(config.name.as_deref());
        let is_ranked = bound != Bound::Unbounded;
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            limiter: Limiter::new(&config, lifetimes.clock()),
            abandoned_loads: AtomicU64::new(0),
            has_warned_of_abandoned: AtomicBool::new(false),
            store: Store::new(bound, config.initial_capacity, layout, rehash),
            locals: PerThread::new(),
            stamps: Stamps::new(bound, kind, policy.epoch()),
            budget: AtomicU64::new(config.max_capacity.unwrap_or(u64::MAX)),
            is_ranked,
            logs_writes: is_ranked
                || Lifetimes::expires(&config)
                || rules.expires()
                || sweep.is_some()
                || publisher.is_some(),
            has_rules: !rules.is_empty() || config.jitter.is_some(),
            rules,
            sweep,
            lifetimes,
            closed: AtomicBool::new(false),
            // Metrics and peers need the task even if nothing is ever written.
            janitor_missed: AtomicBool::new(publisher.is_some() || fleet.is_some()),
            trust: Trust::new(fleet.as_ref().map_or(Span::FOREVER, |fleet| fleet.grace)),
            fleet,
            listener,
            janitor,
            seed,
            publisher,
            written: AtomicBool::new(false),
            next_purge: AtomicU64::new(Tick::NEVER.0),
            settings: Settings::new(config, in_code),
            log: CachePadded::new(WriteLog::new(bound)),
            keeper: CachePadded::new(Mutex::new(Keeper::new(policy))),
        }))
    }
}

impl<K, V> Engine<K, V> {
    pub(crate) fn clock(&self) -> &Clock {
        self.lifetimes.clock()
    }

    #[cfg(feature = "snapshot")]
    pub(crate) fn was_written(&self) -> bool {
        self.written.load(crate::sync::Ordering::SeqCst)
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
        self.publish_farewell();
        if let Some(fleet) = &self.fleet {
            fleet.gone.set(());
        }
        if let Some(janitor) = &self.janitor {
            janitor.dismiss();
        }
    }
}
