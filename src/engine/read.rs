//! The path of a hit: find, check the deadline, clone. It allocates nothing and never waits for
//! the policy.

use super::read_buffer::Offer;
use super::table::Found;
use super::{CacheKey, CacheValue, Engine};
use crate::policy::KeyHash;
use crate::time::Tick;
use crate::values::Entry;

/// Hits that record nothing still age the policy, so a thread reports in this often.
const HITS_BETWEEN_REPORTS: u64 = 1_024;

/// What a read found.
pub(crate) enum Lookup<T> {
    Fresh(T),
    /// Live, past its refresh age, and not being reloaded.
    DueForRefresh(T),
    Absent,
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Reads a key as an access. It counts a hit; a miss is for the caller to count.
    #[inline]
    pub(crate) fn read<T>(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        take: impl FnOnce(&Found<'_, K, V>, Tick) -> T,
    ) -> Lookup<T> {
        let local = self.local();
        let now = self.lifetimes.now();
        let hit = self.store.view(
            local.row,
            hash,
            #[inline(always)]
            |table| {
                let found = table.find(hash, |record| is(&record.key))?;
                let mut aged = false;
                if self.lifetimes.is_timed()
                    && let Some(times) = found.times()
                {
                    let schedule = times.schedule();
                    if !schedule.is_live(now) {
                        return None;
                    }
                    self.lifetimes.touch(times, now);
                    aged = now >= schedule.refresh;
                }
                let hits = local.counters.hits.bump();
                let offer = self
                    .stamps
                    .record(&found.record.stamp, &local.reads, || found.record.id());
                let report = hits.is_multiple_of(HITS_BETWEEN_REPORTS) || offer != Offer::Taken;
                Some((take(&found, now), aged, report))
            },
        );
        let Some((taken, aged, report)) = hit else {
            return Lookup::Absent;
        };
        if report {
            self.report_reads();
        }
        if aged && self.could_refresh(hash, is) {
            Lookup::DueForRefresh(taken)
        } else {
            Lookup::Fresh(taken)
        }
    }

    /// Spares the hits that come during a refresh from making a key and taking the write lock.
    #[cold]
    fn could_refresh(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> bool {
        self.admit_load().is_ok() && !self.store.stripe(hash).read().flights.is_loading(hash, is)
    }

    #[inline]
    pub(crate) fn get_if_present(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<V> {
        match self.read(hash, is, |found, _| found.value().clone()) {
            Lookup::Fresh(value) | Lookup::DueForRefresh(value) => Some(value),
            Lookup::Absent => {
                self.counters().misses.bump();
                None
            }
        }
    }

    pub(crate) fn peek(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<Entry<V>> {
        let now = self.lifetimes.now();
        let stripe = self.store.stripe(hash).read();
        let found = stripe.table.find(hash, |record| is(&record.key))?;
        let terms = found.terms();
        terms
            .is_live(now)
            .then(|| terms.describe(found.value().clone(), now))
    }
}
