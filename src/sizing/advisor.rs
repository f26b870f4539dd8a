//! The way from a cache's threads to its simulation. Keys outside the sample cost one comparison.

use std::sync::Arc;

use super::counts::{BySize, Sizing};
use super::demand::Demand;
use super::sample::Stored;
use super::simulation::{Real, Simulation, SizingOptions, position};
use crate::sync::{AtomicU64, Mutex, Ordering};
use crate::types::KeyHash;

/// The keys whose last hit can be remembered at once.
const RECENT_HITS: usize = 128;
/// Hits are forgotten each time the miniatures have heard of this fraction of the sample: too soon for
/// the smallest to have dropped a key that was just used.
const PERIOD_DIVISOR: f64 = 8.0;

/// The part that a budget holds too.
pub(crate) struct Shared {
    simulation: Mutex<Simulation>,
    /// The hashes that every miniature hit, each mixed with the period. Further hits in that period
    /// would change nothing, so a hot key takes no lock.
    recent_hits: [AtomicU64; RECENT_HITS],
    period: AtomicU64,
    lookups_in_period: AtomicU64,
}

impl Shared {
    /// The real cache's misses since the last call.
    pub(crate) fn take_misses(&self) -> u64 {
        std::mem::take(&mut self.simulation.lock().curve.new_misses)
    }

    pub(crate) fn take_demand(&self) -> Demand {
        self.simulation.lock().take_demand()
    }

    fn recent_hit(&self, hash: KeyHash) -> (&AtomicU64, u64) {
        let place = &self.recent_hits[hash.0 as usize % RECENT_HITS];
        (place, hash.0 ^ self.period.load(Ordering::Relaxed))
    }

    /// The caller holds the lock.
    fn count_lookup(&self, simulation: &Simulation) {
        let count = self.lookups_in_period.load(Ordering::Relaxed) + 1;
        let has_ended = count as f64 >= simulation.sampled_entries() / PERIOD_DIVISOR;
        self.lookups_in_period
            .store(if has_ended { 0 } else { count }, Ordering::Relaxed);
        if has_ended {
            self.period.fetch_add(1, Ordering::Relaxed);
        }
    }
}

pub(crate) struct Advisor {
    /// A copy of the simulation's, and 0 with none.
    threshold: AtomicU64,
    shared: Option<Arc<Shared>>,
}

impl Advisor {
    pub(crate) fn new(options: Option<SizingOptions>) -> Self {
        let simulation = options.map(Simulation::new);
        Self {
            threshold: AtomicU64::new(
                simulation
                    .as_ref()
                    .map_or(0, |simulation| simulation.threshold),
            ),
            shared: simulation.map(|simulation| {
                Arc::new(Shared {
                    simulation: Mutex::new(simulation),
                    recent_hits: std::array::from_fn(|_| AtomicU64::new(0)),
                    period: AtomicU64::new(0),
                    lookups_in_period: AtomicU64::new(0),
                })
            }),
        }
    }

    pub(crate) fn shared(&self) -> Option<&Arc<Shared>> {
        self.shared.as_ref()
    }

    #[inline]
    pub(crate) fn samples(&self, hash: KeyHash) -> bool {
        position(hash) < self.threshold.load(Ordering::Relaxed)
    }

    /// A hit on a sampled key, whose value `find` gives. It never waits: a few lost hits do no harm.
    pub(crate) fn hit(
        &self,
        hash: KeyHash,
        find: impl FnOnce() -> Option<Stored<'static>>,
        real: &dyn Real,
    ) {
        if let Some(shared) = &self.shared
            && let (place, mark) = shared.recent_hit(hash)
            && place.load(Ordering::Relaxed) != mark
            && let Some(found) = find()
            && let Some(mut simulation) = shared.simulation.try_lock()
        {
            if simulation.look_up(hash, Some(found), real) {
                place.store(mark, Ordering::Relaxed);
            }
            shared.count_lookup(&simulation);
            self.publish(&simulation);
        }
    }

    pub(crate) fn miss(&self, hash: KeyHash, real: &dyn Real) {
        self.with(|simulation| {
            simulation.look_up(hash, None, real);
            self.shared
                .iter()
                .for_each(|shared| shared.count_lookup(simulation));
        });
    }

    pub(crate) fn put(&self, hash: KeyHash, value: Stored<'_>, real: &dyn Real) {
        self.with(|simulation| simulation.put(hash, value, real));
    }

    #[inline]
    pub(crate) fn remove(&self, hash: KeyHash) {
        if self.samples(hash) {
            self.with(|simulation| simulation.remove(hash));
        }
    }

    pub(crate) fn remove_tagged(&self, tag: &str) {
        self.with(|simulation| simulation.remove_tagged(tag));
    }

    pub(crate) fn clear(&self) {
        self.with(Simulation::clear);
    }

    /// Follows the real cache now, as the sample may have become too small to hear of anything.
    pub(crate) fn follow(&self, real: &dyn Real, mean_weight: Option<f64>) {
        self.with(|simulation| {
            mean_weight.inspect(|&mean_weight| simulation.correct(mean_weight));
            simulation.follow(real);
        });
    }

    pub(crate) fn advice(&self, real: &dyn Real) -> Option<BySize<Sizing>> {
        self.with(|simulation| simulation.advice(real))
    }

    pub(crate) fn bytes(&self) -> usize {
        self.with(|simulation| size_of::<Shared>() + simulation.bytes())
            .unwrap_or(0)
    }

    #[inline(never)]
    fn with<T>(&self, act: impl FnOnce(&mut Simulation) -> T) -> Option<T> {
        let mut simulation = self.shared.as_ref()?.simulation.lock();
        let result = act(&mut simulation);
        self.publish(&simulation);
        Some(result)
    }

    /// Every hit reads the threshold, so it is written only if it has changed.
    fn publish(&self, simulation: &Simulation) {
        if self.threshold.load(Ordering::Relaxed) != simulation.threshold {
            self.threshold
                .store(simulation.threshold, Ordering::Relaxed);
        }
    }
}
