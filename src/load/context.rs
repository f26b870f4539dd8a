//! A cache's core, with the means to load into it. It is what every handle points to.

use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;

use super::hooks::LoadHooks;
use super::limiter::Limiter;
use super::options::LoadOptions;
use super::remote::store::SharedValues;
use crate::budget::Member;
use crate::coherence::Coherence;
use crate::config::{Config, ConfigError};
use crate::core::{Core, CoreOptions};
use crate::error::{Error, ErrorKind};
use crate::panics::quietly;
use crate::runtime::{AsyncListener, Maintained, Runtime, Scheduler};
use crate::stats::AddStats;
use crate::store::{FlightLatch, FlightState};
use crate::sync::{AtomicBool, AtomicU64, Ordering};
use crate::types::{CacheKey, CacheValue, LoadId, Outcome, Tick, Weight};

/// This many loads that outlive their callers, with as many still running, are no accident.
const ABANDONED_LOADS_TO_WARN: u64 = 100;

/// Makes the tasks that keep a cache in touch with its other instances, or its feed.
type TierTasks<K, V> =
    Box<dyn Fn(Weak<LoadContext<K, V>>) -> Vec<BoxFuture<'static, ()>> + Send + Sync>;

/// The three places at which a tier or a feed meets a cache.
pub(crate) struct TierParts<K, V> {
    pub(crate) coherence: Coherence<K>,
    pub(crate) values: SharedValues<K, V>,
    pub(crate) tasks: Option<TierTasks<K, V>>,
}

impl<K, V> Default for TierParts<K, V> {
    fn default() -> Self {
        Self {
            coherence: Coherence::alone(),
            values: SharedValues::none(),
            tasks: None,
        }
    }
}

/// What only an async cache has.
pub(crate) struct Services<K, V> {
    pub(crate) scheduler: Arc<Scheduler>,
    pub(crate) listener: Option<Arc<AsyncListener<K, V>>>,
}

/// Loads and write-throughs keep it alive, so the last handle calls [`Self::shut_down`].
pub(crate) struct LoadContext<K, V> {
    core: Core<K, V>,
    services: Option<Services<K, V>>,
    options: LoadOptions,
    hooks: LoadHooks<K>,
    limiter: Option<Arc<Limiter>>,
    shared_values: SharedValues<K, V>,
    tier_tasks: Option<TierTasks<K, V>>,
    is_closed: AtomicBool,
    /// Set by `shut_down`, for loads that cannot learn of it from a flight.
    dropped: Arc<FlightLatch<V>>,
    /// Loads that ended with no caller left, in a cache with no limiter.
    abandoned_loads: AtomicU64,
    has_warned: AtomicBool,
    has_warned_of_no_refresh: AtomicBool,
}

impl<K: CacheKey, V: CacheValue> LoadContext<K, V> {
    pub(crate) fn new(
        config: Config,
        options: CoreOptions<K, V>,
        hooks: LoadHooks<K>,
        tier: TierParts<K, V>,
        services: Option<Services<K, V>>,
    ) -> Arc<Self> {
        let limiter = Limiter::new(&config, &options.clock);
        let queue_stats = (limiter.clone())
            .map(|limiter| Box::new(move |stats: &mut _| limiter.add_to(stats)) as AddStats);
        let task = services
            .as_ref()
            .map(|services| services.scheduler.clone() as _);
        let context = Arc::new(Self {
            options: LoadOptions::new(&config),
            core: Core::new(config, options, tier.coherence, task, queue_stats),
            hooks,
            services,
            limiter,
            shared_values: tier.values,
            tier_tasks: tier.tasks,
            is_closed: AtomicBool::new(false),
            dropped: FlightState::latch(LoadId::MIN),
            abandoned_loads: AtomicU64::new(0),
            has_warned: AtomicBool::new(false),
            has_warned_of_no_refresh: AtomicBool::new(false),
        });
        if let Some(membership) = context.core.membership() {
            membership.attach(Arc::downgrade(&context) as _);
            context.core.make_room(membership, Weight(0));
        }
        if let Some(Services { scheduler, .. }) = &context.services {
            let schedule = context.core.store().schedule();
            scheduler.attach(
                Arc::downgrade(&context) as _,
                schedule.earliest() != Tick::NEVER,
            );
            if context.tier_tasks.is_some() {
                schedule.wake_task();
            }
        }
        context
    }

    pub(crate) fn reconfigure(&self, changes: &Config) -> Result<(), ConfigError> {
        self.core.reconfigure(changes, |config| {
            self.options.tune(config);
            self.limiter.as_ref().map(|limiter| limiter.tune(config))
        })
    }

    /// The last handle has gone: drops every key and value, and stops the loads and tasks.
    pub(crate) fn shut_down(&self) {
        self.close();
        self.dropped
            .set(Outcome::Failed(Error::new(ErrorKind::Cancelled)));
        if let Some(Services {
            scheduler,
            listener,
        }) = &self.services
        {
            scheduler.stop();
            listener.iter().for_each(|listener| listener.stop());
        }
        self.core.store().discard_all();
        self.core
            .membership()
            .inspect(|membership| membership.leave());
    }
}

impl<K, V> LoadContext<K, V> {
    #[inline]
    pub(crate) fn core(&self) -> &Core<K, V> {
        &self.core
    }

    #[inline]
    pub(super) fn options(&self) -> &LoadOptions {
        &self.options
    }

    #[inline]
    pub(super) fn hooks(&self) -> &LoadHooks<K> {
        &self.hooks
    }

    #[inline]
    pub(super) fn limiter(&self) -> Option<&Arc<Limiter>> {
        self.limiter.as_ref()
    }

    #[inline]
    pub(super) fn shared_values(&self) -> &SharedValues<K, V> {
        &self.shared_values
    }

    pub(super) fn async_listener(&self) -> Option<&Arc<AsyncListener<K, V>>> {
        self.services.as_ref()?.listener.as_ref()
    }

    /// The runtime for a load that starts now.
    #[inline]
    pub(super) fn runtime(&self) -> Result<Runtime, ErrorKind> {
        (self.services.as_ref()).map_or(Err(ErrorKind::NoRuntime), |services| {
            services.scheduler.runtime()
        })
    }

    /// Whether the caller is in a task on the runtime that loads run on, as far as is quick to tell.
    #[inline]
    pub(super) fn is_on_runtime(&self) -> bool {
        (self.services.as_ref()).is_some_and(|services| services.scheduler.is_on_runtime())
    }

    /// Starts the maintenance task if it was wanted when no runtime could run it.
    #[inline]
    pub(super) fn start_task_if_needed(&self) {
        if let Some(services) = &self.services {
            services.scheduler.start_if_needed();
        }
    }

    pub(crate) fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
    }

    /// Asked under a stripe's lock, so that a load either is refused or is seen by `close`.
    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::SeqCst)
    }

    pub(super) fn dropped(&self) -> &Arc<FlightLatch<V>> {
        &self.dropped
    }

    /// Warns once that `call` found a value due for refresh, which it cannot start.
    #[cold]
    pub(super) fn note_skipped_refresh(&self, call: &str) {
        let has_warned = &self.has_warned_of_no_refresh;
        if self.services.is_some()
            && !has_warned.load(Ordering::Relaxed)
            && !has_warned.swap(true, Ordering::Relaxed)
        {
            let cache = self.core.name().unwrap_or_default();
            quietly(|| {
                log::warn!(
                    "cache {cache:?}: a value is due for refresh, but {call} never starts one: \
                     use entry(key).or_load(..) or get_with"
                );
            });
        }
    }

    /// Notes a load that ended after its callers had left, and warns once if such loads pile up.
    #[cold]
    pub(super) fn note_abandoned_load(&self) {
        if self.limiter.is_some() || self.has_warned.load(Ordering::Relaxed) {
            return;
        }
        let count = self.abandoned_loads.fetch_add(1, Ordering::Relaxed) + 1;
        if count.is_multiple_of(ABANDONED_LOADS_TO_WARN)
            && let running @ ABANDONED_LOADS_TO_WARN.. =
                self.core.reporter().totals(self.core.store()).loads_running
            && !self.has_warned.swap(true, Ordering::Relaxed)
        {
            let cache = self.core.name().unwrap_or_default();
            quietly(|| {
                log::warn!(
                    "cache {cache:?}: {running} loads are running, and callers leave before theirs end. \
                     A load goes on without its caller, so an overloaded origin may not recover: \
                     set max_concurrent_loads"
                );
            });
        }
    }
}

impl<K: CacheKey, V: CacheValue> Member for LoadContext<K, V> {
    fn regulate(&self) {
        self.core.regulate();
    }

    fn shrink_some(&self) -> bool {
        self.core.shrink_some()
    }

    fn memory_used(&self) -> u64 {
        self.core.store().memory_used()
    }
}

impl<K: CacheKey, V: CacheValue> Maintained for LoadContext<K, V> {
    fn run_due_jobs(&self) -> Tick {
        self.core.run_due_jobs()
    }

    fn other_tasks(self: Arc<Self>) -> Vec<BoxFuture<'static, ()>> {
        (self.tier_tasks.as_ref()).map_or_else(Vec::new, |make| make(Arc::downgrade(&self)))
    }
}
