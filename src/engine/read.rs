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
        let stripe = self.store.stripe(hash).read();
        let Some(found) = stripe.table.find(hash, |record| is(&record.key)) else {
            return Lookup::Absent;
        };
        let mut due = false;
        if self.lifetimes.is_timed()
            && let Some(times) = found.times()
        {
            let schedule = times.schedule();
            if !schedule.is_live(now) {
                return Lookup::Absent;
            }
            self.lifetimes.touch(times, now);
            due = now >= schedule.refresh
                && !stripe.flights.is_loading(hash, &is)
                && self.admit_load().is_ok();
        }
        let hits = local.counters.hits.bump();
        let taken = take(&found, now);
        let offer = self
            .stamps
            .record(&found.record.stamp, &local.reads, || found.record.id());
        drop(stripe);

        if hits.is_multiple_of(HITS_BETWEEN_REPORTS) || offer != Offer::Taken {
            self.report_reads();
        }
        if due {
            Lookup::DueForRefresh(taken)
        } else {
            Lookup::Fresh(taken)
        }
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
