//! Remembers the keys of one stripe whose loads have failed, so that they are left alone a while.
//!
//! A record holds a user's key and error, which may not be dropped under the lock. So a write only
//! voids it, and upkeep takes it out.

use hashbrown::HashTable;

use super::tags::Tags;
use crate::error::Error;
use crate::panics::discard;
use crate::policy::KeyHash;
use crate::time::{Span, Tick};

/// A stripe may always keep this many records, and twice its entries if that is more. Past that,
/// further keys get no back-off: failing keys can be made up without limit. Keys that have an
/// entry get as much room again, so that made-up ones cannot crowd them out.
const MIN_RECORDS: usize = 1_024;
/// Each delay is shortened by up to this share, so that keys which failed together retry apart.
const JITTER: f64 = 0.25;

/// How long to leave a key alone after a failure.
#[derive(Clone, Copy)]
pub(super) struct Penalty {
    pub(super) min: Span,
    pub(super) max: Span,
    /// The delay that the origin asked for.
    pub(super) asked: Option<Span>,
    /// From 0 to 1.
    pub(super) luck: f64,
}

pub(super) struct Backoff<K> {
    key: K,
    hash: KeyHash,
    tags: Tags,
    era: u64,
    /// The last delay, before jitter.
    delay: Span,
    until: Tick,
    /// When the key's failures stop counting toward its next delay.
    forget: Tick,
    /// What callers get meanwhile. Without it, only refreshes are held back.
    pub(super) error: Option<Error>,
}

pub(super) struct Backoffs<K> {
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
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(super) fn is_due(&self, now: Tick) -> bool {
        now >= self.due
    }

    /// The key's record, if it is to be left alone now.
    #[inline]
    pub(super) fn holding(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        now: impl FnOnce() -> Tick,
    ) -> Option<&Backoff<K>> {
        if self.is_empty() {
            return None;
        }
        self.records
            .find(hash.0, |record| is(&record.key))
            .filter(|record| record.era == self.era && now() < record.until)
    }

    #[inline]
    pub(super) fn end(&mut self, hash: KeyHash, is: impl Fn(&K) -> bool) {
        if !self.is_empty()
            && let Some(record) = self.records.find_mut(hash.0, |record| is(&record.key))
        {
            (record.until, record.forget, self.due) = (Tick::ZERO, Tick::ZERO, Tick::ZERO);
        }
    }

    pub(super) fn end_tagged(&mut self, tag: &str) {
        for record in self
            .records
            .iter_mut()
            .filter(|record| record.tags.contains(tag))
        {
            (record.until, record.forget, self.due) = (Tick::ZERO, Tick::ZERO, Tick::ZERO);
        }
    }

    pub(super) fn end_all(&mut self) {
        if !self.is_empty() {
            (self.era, self.due) = (self.era + 1, Tick::ZERO);
        }
    }

    /// Takes out the records that have had their use.
    pub(super) fn take_spent(&mut self, now: Tick) -> Vec<Backoff<K>> {
        let spent = self
            .records
            .extract_if(|record| record.era != self.era || now >= record.forget)
            .collect();
        self.due = self
            .records
            .iter()
            .map(|record| record.forget)
            .min()
            .unwrap_or(Tick::NEVER);
        if self.is_empty() {
            self.records = HashTable::new();
        }
        spent
    }
}

impl<K: Eq> Backoffs<K> {
    /// The key's record, made if there is room.
    fn record(
        &mut self,
        Culprit {
            hash,
            key,
            tags,
            entries,
            has_entry,
        }: Culprit<'_, K>,
    ) -> Option<&mut Backoff<K>> {
        if let Some(bucket) = self
            .records
            .find_bucket_index(hash.0, |record| Some(&record.key) == key.as_ref())
        {
            return self.records.get_bucket_mut(bucket);
        }
        let room = MIN_RECORDS.max(entries.saturating_mul(2));
        let has_room = self.records.len() < room.saturating_mul(1 + usize::from(has_entry));
        let key = key.take_if(|_| has_room)?;
        let record = Backoff {
            key,
            hash,
            tags,
            era: self.era,
            delay: Span(0),
            until: Tick::ZERO,
            forget: Tick::ZERO,
            error: None,
        };
        Some(
            self.records
                .insert_unique(hash.0, record, |record| record.hash.0)
                .into_mut(),
        )
    }

    /// Notes a failure, and returns until when the key is left alone. `error` is swapped with the
    /// record's last.
    pub(super) fn fail(
        &mut self,
        culprit: Culprit<'_, K>,
        penalty: Penalty,
        error: &mut Option<Error>,
        now: Tick,
    ) -> Option<Tick> {
        let era = self.era;
        let record = self.record(culprit)?;
        let is_repeat = record.era == era && now < record.forget;
        let doubled = if is_repeat {
            Span(record.delay.0.saturating_mul(2))
        } else {
            Span(0)
        };
        record.delay = doubled.min(penalty.max).max(penalty.min);
        let delay = penalty.asked.unwrap_or(
            record
                .delay
                .shortened(JITTER * penalty.luck)
                .max(penalty.min),
        );
        (record.era, record.until, record.forget) = (era, now + delay, now + delay + penalty.max);
        std::mem::swap(&mut record.error, error);
        let (until, forget) = (record.until, record.forget);
        self.due = self.due.min(forget);
        Some(until)
    }
}

/// A key whose load has failed.
pub(super) struct Culprit<'a, K> {
    pub(super) hash: KeyHash,
    /// Taken if the key needs a new record.
    pub(super) key: &'a mut Option<K>,
    pub(super) tags: Tags,
    /// How many entries its stripe has.
    pub(super) entries: usize,
    pub(super) has_entry: bool,
}

impl<K> Drop for Backoffs<K> {
    fn drop(&mut self) {
        self.records.drain().for_each(discard);
    }
}
