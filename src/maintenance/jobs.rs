//! Runs the jobs of maintenance, each in slices, so that no thread is held for long.

use super::allocator::merge_freed_memory;
use super::reporter::Reporter;
use super::sweep::{Cursor, Sweep};
use crate::coherence::Coherence;
use crate::policy::Precision;
use crate::store::{Job, Store};
use crate::sync::{AtomicU64, Ordering, Size};
use crate::types::{CacheKey, CacheValue, Tick};

/// The entries that one slice removes: about a third of a millisecond.
const SLICE: usize = Size::Slice.or(512);
/// The stripes whose back-off records one slice purges.
const STRIPES_PER_PURGE: usize = 8;

pub(crate) struct Maintenance<K, V> {
    sweep: Option<Sweep<K, V>>,
    reporter: Reporter,
    /// Where expiry goes on from, so that no shard is always last.
    next_shard: AtomicU64,
}

/// A caller's progress through all that was due when it began.
pub(crate) struct CatchUp {
    now: Tick,
    shard: usize,
    has_fitted: bool,
    sweep: Option<Cursor>,
}

impl<K, V> Maintenance<K, V> {
    pub(crate) fn new(sweep: Option<Sweep<K, V>>, reporter: Reporter) -> Self {
        Self {
            sweep,
            reporter,
            next_shard: AtomicU64::new(0),
        }
    }

    #[inline]
    pub(crate) fn reporter(&self) -> &Reporter {
        &self.reporter
    }
}

impl<K: CacheKey, V: CacheValue> Maintenance<K, V> {
    /// Does one slice of each job that is due.
    pub(crate) fn run_due(&self, store: &Store<K, V>, coherence: &Coherence<K>, now: Tick) {
        store.schedule().run_due(now, |job| match job {
            Job::Reclaim if reclaim(store, coherence) => now,
            Job::Reclaim => Tick::NEVER,
            Job::Expire => {
                let first = self.next_shard.load(Ordering::Relaxed) as usize;
                let next = store.expire(now, store.schedule().precision(), first, SLICE);
                next.unwrap_or_else(|shard| {
                    self.next_shard.store(shard as u64, Ordering::Relaxed);
                    now
                })
            }
            Job::Sweep => {
                (self.sweep.as_ref()).map_or(Tick::NEVER, |sweep| sweep.run_paced(store, now))
            }
            Job::PurgeBackoffs => store.purge_backoffs(now, STRIPES_PER_PURGE),
            // The removal asks for this job when it ends.
            #[cfg(feature = "_coherence")]
            Job::Compact if coherence.pending_removal().is_some() => Tick::NEVER,
            Job::Compact if store.compact_one() => now,
            Job::Compact => Tick::NEVER,
            Job::PublishMetrics => self.reporter.publish_paced(store, now),
        });
    }

    /// Does one slice of catching up, and returns whether more remains.
    pub(crate) fn step(
        &self,
        store: &Store<K, V>,
        coherence: &Coherence<K>,
        progress: &mut CatchUp,
    ) -> bool {
        if reclaim(store, coherence) || store.compact_one() {
            return true;
        }
        if let Err(shard) = store.expire(progress.now, Precision::Exact, progress.shard, SLICE) {
            progress.shard = shard;
            return true;
        }
        if !std::mem::replace(&mut progress.has_fitted, true) {
            // For a load that has answered its callers, and is still evicting.
            store.fit_capacity();
        }
        let sweep = self.sweep.as_ref().zip(progress.sweep);
        progress.sweep = sweep.and_then(|(sweep, cursor)| sweep.step(store, cursor));
        progress.sweep.is_some()
            || store.purge_backoffs(progress.now, STRIPES_PER_PURGE) <= progress.now
    }
}

impl CatchUp {
    pub(crate) fn new<K, V>(store: &Store<K, V>) -> Self {
        Self {
            now: store.lifetimes().clock().now(),
            shard: 0,
            has_fitted: store.is_in_callback(),
            // A sweep's own callback or listener must not start another.
            sweep: (!store.is_in_callback()).then(Cursor::default),
        }
    }

    pub(crate) fn without_sweep(self) -> Self {
        Self {
            sweep: None,
            ..self
        }
    }
}

/// Drops a slice of what a large tag or `invalidate_all` left, and returns whether more may remain.
#[cfg_attr(not(feature = "_coherence"), expect(unused_variables))]
fn reclaim<K: CacheKey, V: CacheValue>(store: &Store<K, V>, coherence: &Coherence<K>) -> bool {
    // An entry with tags takes twice as long to remove.
    #[cfg(feature = "_coherence")]
    if super::invalidated::remove_some(store, coherence, SLICE / 2) {
        return true;
    }
    let has_more = (0..SLICE).all(|_| store.reclaim_one().is_some());
    if has_more {
        merge_freed_memory();
    }
    has_more
}
