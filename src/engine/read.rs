//! The path of a hit: find, check the deadline, clone. It allocates nothing and never waits for
//! the policy.

use super::columns::Terms;
use super::local::Local;
use super::read_buffer::Offer;
use super::table::{Found, Record, Table};
use super::trust::Warrant;
use super::write_log::{Duty, Event};
use super::{CacheKey, CacheValue, Engine};
use crate::expiry::Expiry;
use crate::panics::discard;
use crate::policy::{EntryId, KeyHash};
use crate::time::Tick;

/// Hits that record nothing still age the policy, so a thread reports in this often.
const HITS_BETWEEN_REPORTS: u64 = 1_024;

/// How a hit's value stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    Fresh,
    DueForRefresh,
}

/// What is left to do about a hit, once its stripe is released.
struct Note {
    freshness: Freshness,
    must_report: bool,
}

/// Where the refresh of a due entry stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refresh {
    Wanted,
    Running,
    Barred,
}

/// What a reader wants beside the value: `()` for nothing, which costs nothing, or the [`Terms`].
pub(crate) trait Detail {
    fn of(terms: impl FnOnce() -> Terms) -> Self;
}

impl Detail for () {
    #[inline]
    fn of(_: impl FnOnce() -> Terms) {}
}

impl Detail for Terms {
    fn of(terms: impl FnOnce() -> Terms) -> Self {
        terms()
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Reads a key as an access. It counts a hit; a miss is for the caller to count.
    #[inline]
    pub(crate) fn read<D: Detail>(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> Option<((V, D), Freshness)> {
        if self.lifetimes.is_timed() {
            return self.read_timed(hash, is);
        }
        self.hit(
            hash,
            |table| {
                Some((
                    table.find(hash, |record| is(&record.key))?,
                    Freshness::Fresh,
                ))
            },
            copy,
        )
    }

    /// Apart, so that a cache which keeps no time has none of this in its callers' code.
    #[inline(never)]
    fn read_timed<D: Detail>(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
    ) -> Option<((V, D), Freshness)> {
        match &self.rules.expiry {
            None => self.timed_hit(hash, is, copy),
            Some(expiry) => self.hit_and_ask(hash, is, &**expiry),
        }
    }

    #[inline]
    fn timed_hit<T>(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        take: impl Fn(&Found<'_, K, V>) -> T,
    ) -> Option<(T, Freshness)> {
        let now = self.clock().now();
        self.hit(
            hash,
            |table| {
                let (bucket, found) = table.locate(hash, |record| is(&record.key))?;
                if !self.trusts_live(&found, now) {
                    return None;
                }
                let freshness = match table.horizons().is_clear(bucket, now) {
                    true => Freshness::Fresh,
                    false => self.consult_times(&found, now)?,
                };
                Some((found, freshness))
            },
            take,
        )
    }

    #[inline]
    fn hit<T>(
        &self,
        hash: KeyHash,
        find: impl Fn(&Table<K, V>) -> Option<(Found<'_, K, V>, Freshness)>,
        take: impl Fn(&Found<'_, K, V>) -> T,
    ) -> Option<(T, Freshness)> {
        let local = self.local();
        let (taken, note) = self.store.view(
            local.row,
            hash,
            #[inline(always)]
            |table| {
                table.prefetch(hash);
                let (found, freshness) = find(table)?;
                let hits = local.counters.hits.bump();
                let is_routine = !hits.is_multiple_of(HITS_BETWEEN_REPORTS)
                    && self.stamps.is_current(&found.record.stamp)
                    && freshness == Freshness::Fresh;
                let note = (!is_routine).then(|| self.note_hit(local, found.record, freshness));
                Some((take(&found), note))
            },
        )?;
        Some((
            taken,
            note.map_or(Freshness::Fresh, |note| self.follow_up(note)),
        ))
    }

    /// Records a hit that is the first of its epoch, or that there is more to do about.
    #[inline(never)]
    fn note_hit(&self, local: &Local, record: &Record<K, V>, mut freshness: Freshness) -> Note {
        let mut must_report = local
            .counters
            .hits
            .get()
            .is_multiple_of(HITS_BETWEEN_REPORTS);
        if !self.stamps.is_current(&record.stamp) {
            if record.stamp.is_marked() {
                freshness = Freshness::DueForRefresh;
            }
            must_report |=
                self.stamps.record(&record.stamp, &local.reads, record.id()) != Offer::Taken;
        }
        Note {
            freshness,
            must_report,
        }
    }

    #[inline]
    fn follow_up(&self, note: Note) -> Freshness {
        if note.must_report {
            self.report_reads();
        }
        note.freshness
    }

    /// Notes a hit in an entry's times, unless it has expired.
    #[inline]
    fn consult_times(&self, found: &Found<'_, K, V>, now: Tick) -> Option<Freshness> {
        let times = found.times()?;
        let schedule = times.schedule();
        if !schedule.is_live(now) {
            return None;
        }
        self.lifetimes.touch(times, now);
        Some(match now >= schedule.refresh {
            true => Freshness::DueForRefresh,
            false => Freshness::Fresh,
        })
    }

    /// A hit whose new deadline is the user's to choose.
    #[inline(never)]
    fn hit_and_ask<D: Detail>(
        &self,
        hash: KeyHash,
        is: impl Fn(&K) -> bool,
        expiry: &dyn Expiry<K, V>,
    ) -> Option<((V, D), Freshness)> {
        let ((value, key, id, mut terms), freshness) = self.timed_hit(hash, is, |found| {
            (
                found.value().clone(),
                found.shared_key(),
                found.record.id(),
                found.terms(),
            )
        })?;
        if let Some(key) = key.as_ref().filter(|_| !self.is_not_found(&value)) {
            // Read after the deadline, so that another hit's extension does not look like too much.
            let now = self.lifetimes.now();
            let written = terms.schedule.written;
            let is = |found: &Found<'_, K, V>| {
                found.record.id() == id && found.terms().schedule.written == written
            };
            let remaining = terms.schedule.remaining(now);
            let wanted = expiry.after_read(key, &value, remaining);
            if wanted != remaining {
                let expires = now + wanted.into();
                if wanted > remaining {
                    self.postpone(hash, is, expires)
                } else {
                    self.hasten(hash, id, is, expires)
                }
                terms.schedule.expires = expires;
            }
        }
        discard(key);
        Some(((value, D::of(|| terms)), freshness))
    }

    /// The entry's timer is left to fire early, and is set again then.
    fn postpone(&self, hash: KeyHash, is: impl Fn(&Found<'_, K, V>) -> bool, expires: Tick) {
        self.store.view(self.local().row, hash, |table| {
            if let Some(found) = table.find_where(hash, &is)
                && let Some(times) = found.times()
            {
                times.postpone(match found.warrant() {
                    Some(Warrant::Until(deadline)) => expires.min(deadline),
                    _ => expires,
                });
            }
        });
    }

    fn hasten(
        &self,
        hash: KeyHash,
        id: EntryId,
        is: impl Fn(&Found<'_, K, V>) -> bool,
        expires: Tick,
    ) {
        let mut stripe = self.store.stripe(hash).write();
        let duty = match stripe.table.times_mut(hash, is) {
            Some(times) => self.log(Event::Retime(
                id,
                times.hasten(expires) + self.lifetimes.grace(),
            )),
            None => Duty::NONE,
        };
        drop(stripe);
        self.discharge(duty);
    }

    /// Spares most hits on a due entry from making a key and taking the write lock.
    pub(crate) fn refresh_state(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Refresh {
        let stripe = self.store.stripe(hash).read();
        if stripe.flights.is_loading(hash, &is) {
            Refresh::Running
        } else if self.is_refresh_barred(&stripe, hash, &is) {
            Refresh::Barred
        } else {
            Refresh::Wanted
        }
    }

    #[inline]
    pub(crate) fn get_if_present(&self, hash: KeyHash, is: impl Fn(&K) -> bool) -> Option<V> {
        let Some(((value, ()), _)) = self.read(hash, is) else {
            self.counters().misses.bump();
            return None;
        };
        Some(value)
    }
}

#[inline]
fn copy<K, V: Clone, D: Detail>(found: &Found<'_, K, V>) -> (V, D) {
    (found.value().clone(), D::of(|| found.terms()))
}
