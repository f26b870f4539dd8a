//! How long an entry may be served while other instances' invalidations could be going unheard.
//!
//! An entry is trusted for a grace from the later of two moments: when its load began, and when
//! the cache last knew that it had heard everything. Readers check that themselves, so it holds
//! whatever becomes of the task that listens. Each entry gets a different share of the grace, so
//! that they do not all return to the origin together.

use super::store::StripeLock;
use super::table::Found;
use super::write_log::Event;
use super::{CacheKey, CacheValue, Engine};
use crate::policy::KeyHash;
use crate::sync::{AtomicU64, Ordering};
use crate::time::{Span, Tick};

/// The most by which an entry's grace is shortened.
const SPREAD: f64 = 0.5;

/// Why an entry is believed.
#[derive(Clone, Copy, Debug)]
pub(super) enum Warrant {
    /// It was current then, and every invalidation since can still be heard.
    Since(Tick),
    /// An invalidation of it may have been lost for good. Its expiry is no later than this.
    Until(Tick),
}

pub(super) struct Trust {
    /// Before this no entry has outlived its grace, so a hit need not look at its warrant.
    safe_until: AtomicU64,
    /// When the cache last knew that it had heard every invalidation.
    vouched: AtomicU64,
    grace: Span,
}

impl Trust {
    /// With a grace of for ever, as in a cache that has no peers, nothing is ever doubted.
    pub(super) fn new(grace: Span) -> Self {
        Self {
            safe_until: AtomicU64::new((Tick::ZERO + grace.shortened(SPREAD)).0),
            vouched: AtomicU64::new(0),
            grace,
        }
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Whether an entry may be served: it has not expired, and is not doubted.
    #[inline]
    pub(super) fn serves(&self, found: &Found<'_, K, V>, now: Tick) -> bool {
        found.terms().is_live(now) && self.trusts_live(found, now)
    }

    /// Whether an entry that has not expired is trusted.
    #[inline]
    pub(super) fn trusts_live(&self, found: &Found<'_, K, V>, now: Tick) -> bool {
        now.0 < self.trust.safe_until.load(Ordering::Acquire) || now < self.trusted_until(found)
    }

    #[cold]
    pub(super) fn trusted_until(&self, found: &Found<'_, K, V>) -> Tick {
        match found.warrant() {
            Some(Warrant::Since(loaded)) => {
                let vouched = Tick(self.trust.vouched.load(Ordering::Acquire));
                self.grace_from(
                    loaded.max(vouched),
                    KeyHash(found.record.id().slot.0.into()),
                )
            }
            Some(Warrant::Until(deadline)) => deadline,
            None => Tick::NEVER,
        }
    }

    /// Whether a load has run for so long, with nothing heard, that its result may be out of date.
    pub(super) fn outlasts_grace(&self, began: Tick) -> bool {
        let vouched = Tick(self.trust.vouched.load(Ordering::Acquire));
        self.fleet.is_some() && self.lifetimes.now() >= began.max(vouched) + self.trust.grace
    }

    /// The end of a grace that begins at `start`. `entry` picks its share.
    pub(super) fn grace_from(&self, start: Tick, entry: KeyHash) -> Tick {
        start + (self.trust.grace).shortened(SPREAD * self.luck(entry, Tick::ZERO))
    }

    /// The moment from which a load or write that begins now is current.
    #[inline]
    pub(super) fn outset(&self) -> Tick {
        match self.fleet.is_some() || self.settings.stale_if_slow().is_some() {
            true => self.lifetimes.now(),
            false => Tick::ZERO,
        }
    }
}

#[cfg_attr(not(feature = "redis"), allow(dead_code))]
impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Notes that every invalidation made before `moment` has been applied.
    pub(crate) fn vouch(&self, moment: Tick) {
        let safe_until = moment + self.trust.grace.shortened(SPREAD);
        (self.trust.vouched).fetch_max(moment.0, Ordering::Release);
        (self.trust.safe_until).fetch_max(safe_until.0, Ordering::Release);
    }

    /// Notes that invalidations were lost: fences every load, and makes each entry's present grace
    /// its last. It does one stripe, and returns whether there is such a stripe.
    pub(crate) fn doubt_stripe(&self, index: usize) -> bool {
        let stripe = self.store.stripes().nth(index);
        stripe.map(|stripe| self.doubt(stripe)).is_some()
    }

    fn doubt(&self, lock: &StripeLock<K, V>) {
        let mut stripe = lock.write();
        stripe.flights.fence_all();
        let table = &mut *stripe.table;
        let deadlines: Vec<_> = (table.iter())
            .map(|found| (found.record.id(), self.trusted_until(&found)))
            .collect();
        let timers: Vec<_> = (deadlines.into_iter())
            .filter_map(|(id, deadline)| Some((id, table.end_trust(id.slot, deadline)?)))
            .collect();
        table.survey();
        drop(stripe);
        for (id, expires) in timers {
            self.discharge(self.log(Event::Retime(id, expires + self.lifetimes.grace())));
        }
    }
}
