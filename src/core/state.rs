//! The core's parts, how they are put together, and how they are maintained.

use std::sync::Arc;

use super::restore_gate::RestoreGate;
use super::rules::Rules;
use crate::budget::{Bounds, Budget, Membership};
use crate::clock::Clock;
use crate::coherence::Coherence;
use crate::config::{Config, ConfigError, InCode};
use crate::maintenance::{CatchUp, Collectors, Maintenance, Reporter, Sweep};
use crate::policy::Bound;
use crate::sizing::{SampleSize, SizingOptions};
use crate::stats::{AddStats, Counters, Stats};
use crate::store::{
    Job, Layout, Lifetimes, Listener, PolicyOptions, Rehash, Store, StoreOptions, WakeTask,
};
use crate::sync::{Mutex, cores};
use crate::types::{CacheKey, CacheValue, KeyHash, Tick, Weight};
use crate::values::EvictionPolicy;

/// A guess that only sets the number of a member's stripes.
const BYTES_PER_ENTRY: u64 = 512;
/// A member has at least the stripes of this many bytes, so that one table's doubling is a small step.
const LEAST_STRIPED_BYTES: u64 = 16 << 20;
/// A member reshards as its share moves, which takes a moment for each entry. With few shards that is
/// over while it is small.
const MEMBER_SHARDS_PER_CORE: usize = 4;

/// All that a core is made from, beside its `Config`.
pub(crate) struct CoreOptions<K, V> {
    pub(crate) in_code: InCode,
    pub(crate) clock: Clock,
    pub(crate) has_own_clock: bool,
    pub(crate) rules: Rules<K, V>,
    /// With one, the weigher gives the bytes that a key and value point to.
    pub(crate) budget: Option<Budget>,
    pub(crate) collectors: Collectors<K, V>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) rehash: Rehash<K>,
}

pub(crate) struct Core<K, V> {
    pub(super) store: Store<K, V>,
    pub(super) coherence: Coherence<K>,
    pub(super) rules: Rules<K, V>,
    pub(super) has_rules: bool,
    pub(super) membership: Option<Box<Membership>>,
    pub(super) restore_gate: RestoreGate,
    pub(super) seed: u64,
    maintenance: Maintenance<K, V>,
    name: Option<String>,
    config: Mutex<Config>,
    in_code: InCode,
}

impl<K: CacheKey, V: CacheValue> Core<K, V> {
    pub(crate) fn new(
        config: Config,
        options: CoreOptions<K, V>,
        coherence: Coherence<K>,
        task: Option<Arc<dyn WakeTask>>,
        queue_stats: Option<AddStats>,
    ) -> Self {
        let CoreOptions {
            rules,
            collectors,
            budget,
            ..
        } = options;
        let (kind, seed) = (
            config.eviction_policy.unwrap_or_default(),
            config.seed.unwrap_or_else(|| fastrand::u64(..)),
        );
        let (bound, kind) = match config.max_capacity {
            _ if budget.is_some() => (Bound::Weight(Weight(0)), kind),
            Some(max) if rules.weigher.is_some() => (Bound::Weight(Weight(max)), kind),
            Some(max) => (Bound::Entries(max), kind),
            // Shedding needs an order, and with no capacity to fill only recency gives one.
            None if collectors.short_of_memory.is_some() => {
                (Bound::Entries(u64::MAX), EvictionPolicy::Lru)
            }
            None => (Bound::Unbounded, kind),
        };
        let (sweep, expires) = (
            Sweep::new(collectors),
            has_fixed_lifetime(&config) || rules.set_lifetimes(),
        );
        let is_timed = expires
            || options.has_own_clock
            || coherence.has_peers()
            || config.refresh_after_write.is_some()
            || rules.need_time()
            || sweep.is_some();
        let sample_size = match &budget {
            Some(_) => Some(SampleSize::WithinShare),
            None => (config.track_sizing == Some(true)).then_some(SampleSize::Full),
        };
        let store = Store::new(StoreOptions {
            sizing: sample_size.map(|sample_size| SizingOptions {
                bound,
                kind,
                seed,
                sample_size,
            }),
            most_entries: match (&budget, bound) {
                (Some(budget), _) => {
                    budget
                        .total()
                        .min(config.budget_ceiling.unwrap_or(u64::MAX))
                        .max(LEAST_STRIPED_BYTES)
                        / BYTES_PER_ENTRY
                }
                (None, Bound::Entries(entries)) => entries,
                (None, _) => u64::MAX,
            },
            policy: (bound != Bound::Unbounded || expires).then_some(PolicyOptions {
                bound,
                kind,
                seed,
                most_shards: budget.as_ref().map_or(usize::MAX, |_| {
                    (cores() * MEMBER_SHARDS_PER_CORE).next_power_of_two()
                }),
            }),
            // A member has no room until it is given some.
            initial_capacity: config
                .initial_capacity
                .filter(|_| budget.is_none())
                .unwrap_or(0),
            layout: Layout {
                deadlines: is_timed,
                own_expiries: rules.expiry.is_some()
                    && (config.expire_after_write.or(config.expire_after_access)).is_some(),
                validities: coherence.has_peers(),
                ..rules.layout()
            },
            lifetimes: Lifetimes::new(&config, options.clock, is_timed),
            rehash: options.rehash,
            weighs_bytes: budget.is_some(),
            listener: options.listener,
            task,
            sweep_interval: sweep.as_ref().map(|_| Sweep::<K, V>::INTERVAL),
        });
        let bounds = Bounds {
            floor: config.budget_floor,
            ceiling: config.budget_ceiling,
        };
        let membership = budget
            .zip(store.advisor().shared())
            .map(|(budget, simulation)| {
                Box::new(Membership::new(budget, bounds, simulation.clone()))
            });
        let reporter = Reporter::new(
            &config,
            options.in_code,
            queue_stats,
            coherence.stats_source(),
        );
        if reporter.publishes() {
            // The first call starts the task.
            let _ = store.schedule().request(Job::PublishMetrics, Tick::ZERO);
        }
        Self {
            store,
            coherence,
            membership,
            has_rules: !rules.is_empty() || config.jitter.is_some(),
            rules,
            restore_gate: RestoreGate::default(),
            seed,
            maintenance: Maintenance::new(sweep, reporter),
            name: config.name.clone(),
            config: Mutex::new(config),
            in_code: options.in_code,
        }
    }

    /// Applies all of the changes or none, and evicts down to a lower capacity. `tune` passes them on
    /// to other parts, and its result is dropped with no lock held.
    pub(crate) fn reconfigure<T>(
        &self,
        changes: &Config,
        tune: impl FnOnce(&Config) -> T,
    ) -> Result<(), ConfigError> {
        let mut config = self.config.lock();
        let new = config.reconfigured(changes, self.in_code)?;
        self.store.lifetimes().tune(&new);
        let capacity = new
            .max_capacity
            .filter(|_| new.max_capacity != config.max_capacity);
        capacity.inspect(|&capacity| self.store.set_capacity(capacity));
        let tuned = tune(&new);
        *config = new;
        drop(config);
        drop(tuned);
        self.store.fit_capacity();
        Ok(())
    }

    /// Does a slice of the maintenance that is due, and returns when more is.
    pub(crate) fn run_due_jobs(&self) -> Tick {
        self.maintenance
            .run_due(&self.store, &self.coherence, self.clock().now());
        self.store.schedule().earliest()
    }

    /// With no task to do it, maintenance falls to writers. The caller holds no lock.
    #[inline]
    pub(crate) fn after_write(&self) {
        let schedule = self.store.schedule();
        if schedule.earliest() != Tick::NEVER && !schedule.has_running_task() {
            self.maintain_as_writer();
        }
        if let Some(membership) = self.membership() {
            membership.after_write();
        }
    }

    #[inline(never)]
    fn maintain_as_writer(&self) {
        let schedule = self.store.schedule();
        schedule.wake_task();
        if !schedule.has_running_task() && schedule.earliest() <= self.clock().now() {
            self.run_due_jobs();
            // A task that started meanwhile may have found the alarms cleared.
            if schedule.has_running_task() {
                schedule.wake_task();
            }
        }
    }

    /// Does one slice of catching up, and returns whether more remains.
    pub(crate) fn catch_up_step(&self, progress: &mut CatchUp) -> bool {
        self.maintenance
            .step(&self.store, &self.coherence, progress)
            || self
                .membership()
                .is_some_and(|membership| !self.store.is_in_callback() && membership.shrink_some())
    }

    pub(crate) fn run_maintenance(&self) {
        let mut progress = CatchUp::new(&self.store);
        while self.catch_up_step(&mut progress) {}
        self.publish_metrics();
    }

    /// Removes all that has expired or was cleared.
    pub(crate) fn catch_up(&self) {
        let mut progress = CatchUp::new(&self.store).without_sweep();
        while self.catch_up_step(&mut progress) {}
    }
}

fn has_fixed_lifetime(config: &Config) -> bool {
    [
        config.expire_after_write,
        config.expire_after_access,
        config.expire_not_found_after,
    ]
    .iter()
    .any(Option::is_some)
}

impl<K, V> Core<K, V> {
    #[inline]
    pub(crate) fn store(&self) -> &Store<K, V> {
        &self.store
    }

    #[inline]
    pub(crate) fn coherence(&self) -> &Coherence<K> {
        &self.coherence
    }

    #[inline]
    pub(crate) fn rules(&self) -> &Rules<K, V> {
        &self.rules
    }

    /// Whether storing a value calls users' code, or draws jitter.
    #[inline]
    pub(crate) fn has_rules(&self) -> bool {
        self.has_rules
    }

    #[inline]
    pub(crate) fn restore_gate(&self) -> &RestoreGate {
        &self.restore_gate
    }

    #[inline]
    pub(crate) fn reporter(&self) -> &Reporter {
        self.maintenance.reporter()
    }

    #[inline]
    pub(crate) fn clock(&self) -> &Clock {
        self.store.lifetimes().clock()
    }

    /// The time, as far as entries are concerned: `Tick::ZERO` in a cache that keeps none.
    #[inline]
    pub(crate) fn now(&self) -> Tick {
        self.store.lifetimes().now()
    }

    /// This thread's share of the stats.
    #[inline]
    pub(crate) fn counters(&self) -> &Counters {
        self.store.counters()
    }

    pub(crate) fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub(crate) fn config(&self) -> Config {
        self.config.lock().complete()
    }

    pub(crate) fn stats(&self) -> Stats {
        self.reporter().stats(&self.store)
    }

    pub(crate) fn publish_metrics(&self) {
        self.reporter().publish(&self.store);
    }

    /// A number from 0 to 1 that differs between keys and moments.
    pub(crate) fn random_share(&self, hash: KeyHash, now: Tick) -> f64 {
        hash.random_share(self.seed ^ now.0)
    }
}

impl<K, V> Drop for Core<K, V> {
    /// The last report, of an empty cache with no loads.
    fn drop(&mut self) {
        self.publish_metrics();
    }
}
