//! What a failed load leaves behind: a delay before the next, and a stale answer if one is kept.

use super::backoff::{Culprit, Penalty};
use super::lifetimes::{RETRY_LATEST, RETRY_SOONEST};
use super::store::Stripe;
use super::table::Found;
use super::tags::Tags;
use super::waiter::{Answer, Outcome};
use super::write::Aftermath;
use super::write_log::Duty;
use super::{CacheKey, CacheValue, Engine};
use crate::error::{Error, ErrorKind, LoadError, OldValue};
use crate::panics::{contain, discard};
use crate::policy::KeyHash;
use crate::sync::Ordering;
use crate::time::{Span, Tick};

/// How often spent back-off records are looked for, while there are any records.
const PURGE_INTERVAL: Span = Span::from_millis(1_000);
/// The stripes purged in one step.
const STRIPES_PER_PURGE: usize = 8;

/// What a landing could not use, to be dropped with no lock held.
pub(super) struct Leftovers<K, V> {
    pub(super) key: Option<K>,
    pub(super) value: Option<V>,
    error: Option<Error>,
}

impl<K, V> Leftovers<K, V> {
    pub(super) const NONE: Self = Self {
        key: None,
        value: None,
        error: None,
    };

    #[inline]
    pub(super) fn discard(self) {
        discard(self.key);
        discard(self.value);
        discard(self.error);
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// The answer for a key that could not be loaded: its expired value, if that may be served.
    #[cold]
    pub(super) fn stale_or(
        &self,
        stripe: &Stripe<K, V>,
        hash: KeyHash,
        key: &K,
        error: Error,
    ) -> Outcome<V> {
        let stale = self.stale(stripe, hash, key);
        match stale.and_then(|found| contain(|| (found.value().clone(), found.terms())).ok()) {
            Some((value, terms)) => Ok(Answer {
                value,
                terms,
                stands_in_for: Some(error),
            }),
            None => Err(error),
        }
    }

    /// A key's entry, if it has expired and may stand in for a load.
    pub(super) fn stale<'a>(
        &self,
        stripe: &'a Stripe<K, V>,
        hash: KeyHash,
        key: &K,
    ) -> Option<Found<'a, K, V>> {
        let (now, grace) = (self.lifetimes.now(), self.lifetimes.grace());
        stripe.table.get(hash, key).filter(|found| {
            !found.terms().is_live(now)
                && found.terms().schedule.is_kept(now, grace)
                && now < self.trusted_until(found)
        })
    }

    /// A fenced load cannot speak for a value that a write has since stored. But one that is expired
    /// or marked must not outlive the news that the key's old value is wrong.
    #[cold]
    pub(super) fn revoke_doubtful(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        key: &K,
    ) -> Aftermath<K, V> {
        let now = self.lifetimes.now();
        if stripe
            .table
            .get(hash, key)
            .is_some_and(|found| found.is_marked_stale() || !found.terms().is_live(now))
        {
            self.revoke(stripe, hash, key, now)
        } else {
            Aftermath::NONE
        }
    }

    /// Has a failure's effect on its key, which is in `leftovers`.
    #[cold]
    pub(super) fn penalize(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        tags: Tags,
        failure: &LoadError,
        leftovers: &mut Leftovers<K, V>,
    ) -> Aftermath<K, V> {
        let Some(key) = &leftovers.key else {
            return Aftermath::NONE;
        };
        let now = self.lifetimes.now();
        let mut aftermath = match failure.old_value {
            OldValue::Remove => {
                self.note_write();
                self.revoke(stripe, hash, key, now)
            }
            OldValue::Keep => Aftermath::NONE,
        };
        let entry = stripe
            .table
            .get(hash, key)
            .map(|found| (found.record.id(), found.is_marked_stale()));

        let is_the_origins = matches!(
            failure.error.kind(),
            ErrorKind::Load | ErrorKind::Timeout | ErrorKind::Panicked
        );
        let backoff = self.settings.backoff().filter(|_| is_the_origins);
        leftovers.error = backoff.map(|_| failure.error.clone());
        // A marked entry is due whatever its times say, and may have none.
        let for_mark = entry
            .is_some_and(|(_, is_marked)| is_marked)
            .then_some((RETRY_SOONEST, RETRY_LATEST));
        let asked = failure.retry_after.map(Span::from);
        let mut until = asked.map(|delay| now + delay);
        if let Some((min, max)) = backoff.or(for_mark) {
            let now = self.clock().now();
            let penalty = Penalty {
                min,
                max,
                asked,
                luck: self.luck(hash, now),
            };
            let culprit = Culprit {
                hash,
                key: &mut leftovers.key,
                tags,
                entries: stripe.table.len(),
                has_entry: entry.is_some(),
            };
            until = stripe
                .flights
                .backoffs
                .fail(culprit, penalty, &mut leftovers.error, now)
                .or(until);
            aftermath.duty.attend |= self.schedule_purge(now);
        }
        if let Some((id, _)) = entry
            && let Some(times) = stripe
                .table
                .times_mut(hash, |found| found.record.id() == id)
        {
            times.retry_at(until, now);
        }
        aftermath
    }

    /// Sees that a new back-off record is purged. Returns whether the caller must attend to the log.
    fn schedule_purge(&self, now: Tick) -> bool {
        let due = now + PURGE_INTERVAL;
        let was_idle = self.next_purge.fetch_min(due.0, Ordering::SeqCst) == Tick::NEVER.0;
        was_idle && self.log.nudge()
    }

    /// Takes out some spent back-off records if that is due, and returns when it next is.
    pub(super) fn purge_if_due(&self) -> Tick {
        let due = || Tick(self.next_purge.load(Ordering::SeqCst));
        if due() != Tick::NEVER && self.clock().now() >= due() {
            self.purge_step();
        }
        due()
    }

    /// A step of purging for a caller other than the task. Returns whether more remains now.
    pub(crate) fn purge_some(&self) -> bool {
        let more = self.purge_step();
        // The task may have looked while no time was set, and gone to sleep.
        if !more && self.next_purge.load(Ordering::SeqCst) != Tick::NEVER.0 {
            self.discharge(Duty {
                attend: self.log.nudge(),
                ..Duty::NONE
            });
        }
        more
    }

    fn purge_step(&self) -> bool {
        // Cleared first, so that a record made behind our back sets it again.
        if self.next_purge.swap(Tick::NEVER.0, Ordering::SeqCst) == Tick::NEVER.0 {
            return false;
        }
        let now = self.clock().now();
        let (mut next, mut purged) = (Tick::NEVER, 0);
        for lock in self.store.stripes() {
            if lock.read().flights.backoffs.is_due(now) {
                if purged == STRIPES_PER_PURGE {
                    next = now;
                    break;
                }
                purged += 1;
                let spent = lock.write().flights.backoffs.take_spent(now);
                spent.into_iter().for_each(discard);
            }
            if !lock.read().flights.backoffs.is_empty() {
                next = now + PURGE_INTERVAL;
            }
        }
        self.next_purge.fetch_min(next.0, Ordering::SeqCst);
        next == now
    }
}
