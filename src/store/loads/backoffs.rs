//! Remembers the keys of one stripe whose loads have failed, so that they are left alone a while,
//! and their last errors.
//!
//! A record holds a user's key and error, which may not be dropped under the lock. So a write only
//! voids it, and maintenance takes it out.

use hashbrown::HashTable;

use crate::error::Error;
use crate::panics::discard;
use crate::types::{KeyHash, Nanos, Tags, Tick};

/// A stripe may always keep this many records, and twice its entries if that is more. Past that,
/// further keys get no back-off: failing keys can be made up without limit. Keys that have an
/// entry get as much room again, so that made-up ones cannot crowd them out.
const MIN_RECORDS: usize = 1_024;
/// Each delay is shortened by up to this share, so that keys which failed together retry apart.
const JITTER: f64 = 0.25;

/// How long to leave a key alone after a failure.
#[derive(Clone, Copy)]
pub(crate) struct Delays {
    pub(crate) min: Nanos,
    pub(crate) max: Nanos,
    /// The delay that the origin asked for.
    pub(crate) asked: Option<Nanos>,
    /// From 0 to 1.
    pub(crate) random_share: f64,
}

impl Delays {
    /// No delay: the record only keeps the error, for this long.
    pub(crate) fn only_remember(time: Nanos) -> Self {
        Self {
            min: Nanos(0),
            max: time,
            asked: Some(Nanos(0)),
            random_share: 0.0,
        }
    }
}

/// A key whose load has failed. Its record takes what it needs, and leaves what it replaces.
pub(crate) struct FailedKey<K> {
    pub(crate) hash: KeyHash,
    pub(crate) key: Option<K>,
    pub(crate) tags: Tags,
    pub(crate) error: Option<Error>,
    /// Whether callers get the error meanwhile. Otherwise only refreshes are held back.
    pub(crate) refuses_misses: bool,
    pub(crate) has_entry: bool,
}

impl<K> FailedKey<K> {
    pub(crate) fn new(hash: KeyHash, (key, tags): (K, Tags)) -> Self {
        Self {
            hash,
            key: Some(key),
            tags,
            error: None,
            refuses_misses: false,
            has_entry: false,
        }
    }
}

struct Backoff<K> {
    key: K,
    hash: KeyHash,
    tags: Tags,
    era: u64,
    /// The last delay, before jitter.
    delay: Nanos,
    until: Tick,
    /// When the key's failures stop counting toward its next delay.
    forget: Tick,
    error: Option<Error>,
    refuses_misses: bool,
}

pub(crate) struct Backoffs<K> {
    records: HashTable<Backoff<K>>,
    /// Records of an earlier era are void.
    era: u64,
    /// The earliest that a record can be taken out.
    due: Tick,
}

impl<K> Default for Backoffs<K> {
    fn default() -> Self {
        Self {
            records: HashTable::new(),
            era: 0,
            due: Tick::NEVER,
        }
    }
}

impl<K> Backoffs<K> {
    pub(crate) fn bytes(&self) -> usize {
        self.records.allocation_size()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(crate) fn due(&self) -> Tick {
        self.due
    }

    /// `Some` if the key is to be left alone now, with the error for its callers if it has one.
    #[inline]
    pub(crate) fn get(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        now: impl FnOnce() -> Tick,
    ) -> Option<Option<&Error>> {
        if self.is_empty() {
            return None;
        }
        let record = self.records.find(hash.0, |record| is(&record.key))?;
        (record.era == self.era && now() < record.until)
            .then_some(record.error.as_ref().filter(|_| record.refuses_misses))
    }

    /// The key's last error if that is still remembered, and until when the key is left alone.
    pub(crate) fn last_failure(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        now: Tick,
    ) -> Option<(&Error, Tick)> {
        let record = self.records.find(hash.0, |record| is(&record.key))?;
        let error = record.error.as_ref();
        error
            .filter(|_| record.era == self.era && now < record.forget)
            .zip(Some(record.until))
    }

    pub(crate) fn end(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        if let Some(record) = self.records.find_mut(hash.0, |record| is(&record.key)) {
            (record.until, record.forget, self.due) = (Tick::ZERO, Tick::ZERO, Tick::ZERO);
        }
    }

    pub(crate) fn end_tagged(&mut self, tag: &str) {
        for record in (self.records.iter_mut()).filter(|record| record.tags.contains(tag)) {
            (record.until, record.forget, self.due) = (Tick::ZERO, Tick::ZERO, Tick::ZERO);
        }
    }

    pub(crate) fn end_all(&mut self) {
        (self.era, self.due) = (self.era + 1, Tick::ZERO);
    }

    /// Takes out the records that have had their use.
    pub(crate) fn take_spent(&mut self, now: Tick) -> Vec<(K, Option<Error>)> {
        let spent =
            (self.records).extract_if(|record| record.era != self.era || now >= record.forget);
        let spent = spent.map(|record| (record.key, record.error)).collect();
        let due = self.records.iter().map(|record| record.forget).min();
        self.due = due.unwrap_or(Tick::NEVER);
        (self.records).shrink_to(2 * self.records.len(), |record| record.hash.0);
        spent
    }
}

impl<K: Eq> Backoffs<K> {
    /// Notes a failure in a stripe of so many `entries`. Returns until when the key is left alone.
    pub(crate) fn fail(
        &mut self,
        failed: &mut FailedKey<K>,
        entries: usize,
        delays: Delays,
        now: Tick,
    ) -> Option<Tick> {
        let era = self.era;
        let record = self.record(failed, entries)?;
        let is_repeat = record.era == era && now < record.forget;
        // A caller who is not backed off has failed too, which must not end the others' back-off.
        if is_repeat && now < record.until && record.refuses_misses && !failed.refuses_misses {
            return Some(record.until);
        }
        std::mem::swap(&mut record.error, &mut failed.error);
        record.refuses_misses = failed.refuses_misses;
        let doubled = record.delay.times(if is_repeat { 2 } else { 0 });
        record.delay = doubled.min(delays.max).max(delays.min);
        let jittered = record.delay.shortened(JITTER * delays.random_share);
        let until = now + delays.asked.unwrap_or(jittered.max(delays.min));
        (record.era, record.until, record.forget) = (era, until, until + delays.max);
        self.due = self.due.min(until + delays.max);
        Some(until)
    }

    /// The key's record, made if there is room.
    fn record(&mut self, failed: &mut FailedKey<K>, entries: usize) -> Option<&mut Backoff<K>> {
        let is = |record: &Backoff<K>| Some(&record.key) == failed.key.as_ref();
        if let Some(bucket) = self.records.find_bucket_index(failed.hash.0, is) {
            return self.records.get_bucket_mut(bucket);
        }
        let room = MIN_RECORDS.max(entries.saturating_mul(2));
        let has_room = self.records.len() < room.saturating_mul(1 + usize::from(failed.has_entry));
        let record = Backoff {
            key: failed.key.take_if(|_| has_room)?,
            hash: failed.hash,
            tags: std::mem::take(&mut failed.tags),
            era: self.era,
            delay: Nanos(0),
            until: Tick::ZERO,
            forget: Tick::ZERO,
            error: None,
            refuses_misses: false,
        };
        let rehash = |record: &Backoff<K>| record.hash.0;
        Some(
            self.records
                .insert_unique(failed.hash.0, record, rehash)
                .into_mut(),
        )
    }
}

impl<K> Drop for Backoffs<K> {
    fn drop(&mut self) {
        self.records.drain().for_each(discard);
    }
}
