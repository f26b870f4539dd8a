//! The store's parts, and the ways to read them.

use std::sync::Arc;

use super::lifetimes::Lifetimes;
use super::notifier::{Listener, Local, Notifier};
use super::retired::Retired;
use super::schedule::{Schedule, WakeTask};
use super::shards::{PolicyOptions, Shards};
use super::stripe::Stripe;
use super::stripes::{Rehash, Stripes};
use super::table::{EntryRef, Layout, Stamp, Table};
use crate::policy::Precision;
use crate::sizing::{Advisor, SizingOptions};
use crate::stats::Counters;
use crate::sync::RwLockReadGuard;
use crate::types::{Address, KeyHash, Nanos, Slot, Weight};

/// Hits that record nothing still age the policy, so a thread reports in this often.
const HITS_BETWEEN_REPORTS: u64 = 1_024;

/// A cache with several shards ages more slowly, and each is more often far from the processor.
const HITS_BETWEEN_SHARD_REPORTS: u64 = 4 * HITS_BETWEEN_REPORTS;

pub(crate) struct StoreOptions<K, V> {
    /// `None` if no entry is ever evicted or expires.
    pub(crate) policy: Option<PolicyOptions>,
    pub(crate) sizing: Option<SizingOptions>,
    /// How many entries it may come to hold, which sets the number of stripes.
    pub(crate) most_entries: u64,
    pub(crate) initial_capacity: usize,
    pub(crate) layout: Layout,
    /// Whether a weight is what an entry points to, plus its charges.
    pub(crate) weighs_bytes: bool,
    pub(crate) lifetimes: Lifetimes,
    pub(crate) rehash: Rehash<K>,
    pub(crate) listener: Option<Listener<K, V>>,
    pub(crate) task: Option<Arc<dyn WakeTask>>,
    /// How soon a cache that gets its first entry must be swept, if it has a sweep.
    pub(crate) sweep_interval: Option<Nanos>,
}

pub(crate) struct Store<K, V> {
    pub(super) stripes: Stripes<K, V>,
    pub(super) advisor: Advisor,
    pub(super) shards: Shards,
    pub(super) notifier: Notifier<K, V>,
    pub(super) lifetimes: Lifetimes,
    pub(super) rehash: Rehash<K>,
    pub(super) weighs_bytes: bool,
    pub(super) sweep_interval: Option<Nanos>,
    pub(super) retired: Retired<K, V>,
    pub(super) schedule: Schedule,
}

/// What is left to do about a hit, once its stripe is released.
#[derive(Clone, Copy)]
pub(super) enum AfterHit {
    Nothing,
    Drain(usize),
}

impl<K, V> Store<K, V> {
    pub(crate) fn new(options: StoreOptions<K, V>) -> Self {
        let stripes = Stripes::new(
            options.most_entries,
            options.initial_capacity,
            options.layout,
        );
        // A manual clock is a test's, which expects all that is due to happen at each advance.
        let precision = match options.lifetimes.clock().is_manual() {
            true => Precision::Exact,
            false => Precision::Coarse,
        };
        Self {
            shards: Shards::new(options.policy, stripes.count()),
            stripes,
            advisor: Advisor::new(options.sizing),
            notifier: Notifier::new(options.listener),
            lifetimes: options.lifetimes,
            rehash: options.rehash,
            weighs_bytes: options.weighs_bytes,
            sweep_interval: options.sweep_interval,
            retired: Retired::new(),
            schedule: Schedule::new(options.task, precision),
        }
    }

    #[inline]
    pub(crate) fn lifetimes(&self) -> &Lifetimes {
        &self.lifetimes
    }

    #[inline]
    pub(crate) fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    pub(crate) fn hash_of(&self, key: &K) -> KeyHash {
        (self.rehash)(key)
    }

    /// The heaviest entry that fits.
    #[inline]
    pub(crate) fn capacity(&self) -> Weight {
        self.shards.capacity()
    }

    /// Whether the policy keeps the entries in order.
    pub(crate) fn is_ranked(&self) -> bool {
        self.shards.is_ranked()
    }

    #[inline]
    pub(super) fn local(&self) -> &Local {
        self.notifier.local(|| self.stripes.register_reader())
    }

    /// This thread's share of the stats.
    #[inline]
    pub(crate) fn counters(&self) -> &Counters {
        &self.local().counters
    }

    pub(crate) fn all_counters(&self) -> impl Iterator<Item = &Counters> {
        self.notifier.counters()
    }

    /// Whether this thread is inside a listener or a sweep.
    pub(crate) fn is_in_callback(&self) -> bool {
        self.local().is_busy()
    }

    /// Waits for the notices that other threads are delivering now.
    pub(crate) async fn wait_for_deliveries(&self) {
        self.notifier.wait_for_deliveries().await;
    }

    /// The stripes that have ever been written to, each of which [`Self::stripe`] can read.
    pub(crate) fn stripe_indices(&self) -> impl Iterator<Item = usize> {
        self.stripes.indices()
    }

    pub(crate) fn stripe(&self, index: usize) -> Option<RwLockReadGuard<'_, Stripe<K, V>>> {
        self.stripes.read(index)
    }

    /// Reads a key's stripe. One that was never written to has nothing to read.
    #[inline]
    pub(crate) fn read<T>(
        &self,
        hash: KeyHash,
        read: impl FnOnce(&Stripe<K, V>) -> Option<T>,
    ) -> Option<T> {
        read(&*self.stripe(self.stripes.index(hash))?)
    }

    /// Every table, one at a time.
    pub(crate) fn sum(&self, measure: impl Fn(&Table<K, V>) -> u128) -> u64 {
        let stripes = self.stripe_indices().filter_map(|index| self.stripe(index));
        let total: u128 = stripes.map(|stripe| measure(stripe.table())).sum();
        total.try_into().unwrap_or(u64::MAX)
    }

    pub(crate) fn len(&self) -> u64 {
        self.sum(|table| table.len() as u128)
    }

    /// Reads a key's table as a hit does, so that it revokes no bias.
    pub(crate) fn view<T>(
        &self,
        hash: KeyHash,
        read: impl FnOnce(&Table<K, V>) -> Option<T>,
    ) -> Option<T> {
        self.stripes
            .view(self.local().row, self.stripes.index(hash), read)
    }

    /// The path of a hit: it allocates nothing, and never waits for a policy. If `find` gives an
    /// entry, that is counted and recorded as a hit. Returns what `take` makes of it, and whether it
    /// is marked stale.
    #[inline]
    pub(crate) fn hit<D, T>(
        &self,
        hash: KeyHash,
        find: impl FnOnce(&Table<K, V>) -> Option<(EntryRef<'_, K, V, ()>, D)>,
        take: impl FnOnce(&EntryRef<'_, K, V, ()>) -> T,
    ) -> Option<(T, D, bool)> {
        let (local, stripe) = (self.local(), self.stripes.index(hash));
        let (taken, found, rare) = self.stripes.view(
            local.row,
            stripe,
            #[inline(always)]
            |table| {
                table.prefetch(hash);
                let (entry, found) = find(table)?;
                let is_routine = !local
                    .counters
                    .hits
                    .bump()
                    .is_multiple_of(HITS_BETWEEN_REPORTS)
                    && self.shards.has_recorded(stripe, entry.stamp())
                    && !self.advisor.samples(hash);
                let rare = (!is_routine).then(|| {
                    (
                        self.record_hit(local, stripe, entry.stamp(), entry.slot()),
                        entry.slot(),
                    )
                });
                Some((take(&entry), found, rare))
            },
        )?;
        let is_marked = rare.is_some_and(|((after, is_marked), slot)| {
            self.after_hit(local, after);
            if self.advisor.samples(hash) {
                self.sample_hit(Address { slot, hash });
            }
            is_marked
        });
        Some((taken, found, is_marked))
    }

    /// Tells the policy of a use of the entry that `find` gives, and counts no hit.
    pub(crate) fn record_use<D>(
        &self,
        hash: KeyHash,
        find: impl FnOnce(&Table<K, V>) -> Option<(EntryRef<'_, K, V, ()>, D)>,
    ) -> Option<D> {
        let (local, stripe) = (self.local(), self.stripes.index(hash));
        let (found, is_full) = self.stripes.view(local.row, stripe, |table| {
            let (entry, found) = find(table)?;
            Some((
                found,
                self.shards.record_hit(stripe, entry.stamp(), entry.slot()),
            ))
        })?;
        if is_full {
            self.after_hit(local, AfterHit::Drain(stripe));
        }
        Some(found)
    }

    #[inline(never)]
    fn record_hit(
        &self,
        local: &Local,
        stripe: usize,
        stamp: &Stamp,
        slot: Slot,
    ) -> (AfterHit, bool) {
        let hits = local.counters.hits.get();
        let period = if self.shards.count() > 1 {
            HITS_BETWEEN_SHARD_REPORTS
        } else {
            HITS_BETWEEN_REPORTS
        };
        let after = if self.shards.record_hit(stripe, stamp, slot) {
            AfterHit::Drain(stripe)
        } else if hits.is_multiple_of(period) {
            // In turn, so that every shard ages alike.
            AfterHit::Drain((hits / period) as usize % self.stripes.count())
        } else {
            AfterHit::Nothing
        };
        (after, stamp.is_marked())
    }

    #[inline]
    pub(super) fn after_hit(&self, local: &Local, after: AfterHit) {
        if let AfterHit::Drain(stripe) = after {
            self.shards.drain_hits(stripe, || unreported_hits(local));
        }
    }
}

/// This thread's hits since it last asked.
#[inline]
pub(super) fn unreported_hits(local: &Local) -> u64 {
    let hits = local
        .counters
        .hits
        .get()
        .wrapping_sub(local.reported_hits.get());
    local.reported_hits.add(hits);
    hits
}
