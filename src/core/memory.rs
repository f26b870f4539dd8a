//! Keeps a budget's member within its limit.
//!
//! A member's capacity is a weight, and an entry weighs what its key and value point to, plus a *charge*
//! for its usual part of the tables and the policy. The true overhead differs from the charges, as tables
//! double and miniatures fill. So the member measures itself as it is written to, and sets its capacity to
//! its limit less that difference.

use super::state::Core;
use crate::budget::{Membership, Settled, Usage};
use crate::store::{Footprint, Store};
use crate::sync::Size;
use crate::types::{CacheKey, CacheValue, Weight};

/// The evictions in one slice of shrinking: about a tenth of a millisecond.
const SLICE: usize = Size::Slice.or(128);
/// A member aims this fraction below its limit, so that small changes of its overhead need no resize.
const MARGIN_DIVISOR: u64 = 128;

/// Whether to count on trimming tables, before any capacity is given up.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trimming {
    Untried,
    Done,
}

fn usage<K, V>(store: &Store<K, V>, footprint: Footprint) -> Usage {
    let bytes = store.bytes_of(footprint);
    Usage {
        bytes,
        uncharged: bytes.saturating_sub(footprint.weight),
        entries: footprint.entries,
        capacity: store.capacity().0,
    }
}

impl<K, V> Core<K, V> {
    #[inline]
    pub(crate) fn membership(&self) -> Option<&Membership> {
        self.membership.as_deref()
    }

    /// Asks the budget for room, now and then, before an entry of this weight is stored. It evicts nothing.
    pub(crate) fn make_room(&self, membership: &Membership, weight: Weight) {
        let written = &self.counters().bytes_since_asking;
        written.add(weight.0);
        if written.get() >= membership.step() || weight > self.store.capacity() {
            written.reset();
            let footprint = self.store.footprint();
            self.store.resample(footprint.entries, footprint.weight);
            membership.ask(usage(&self.store, footprint), weight.0);
            self.regulate();
        }
    }

    pub(crate) fn regulate(&self) {
        self.regulate_after(Trimming::Untried);
    }

    /// Returns whether it must shrink.
    fn regulate_after(&self, trimming: Trimming) -> bool {
        let measure = || {
            let footprint = self.store.footprint();
            let usage = usage(&self.store, footprint);
            ((footprint, usage.bytes), usage)
        };
        let settle = |(footprint, used), allowed| self.settle(footprint, used, allowed, trimming);
        self.membership()
            .is_some_and(|membership| membership.regulate(measure, settle))
    }

    fn settle(&self, footprint: Footprint, used: u64, allowed: u64, trimming: Trimming) -> Settled {
        let (weight, margin, old) = (
            footprint.weight,
            allowed / MARGIN_DIVISOR,
            self.store.capacity().0,
        );
        let claim = |capacity: u64| used.saturating_add(capacity.saturating_sub(weight));
        let can_trim = used > allowed && footprint.is_loose && trimming == Trimming::Untried;
        let fitting = weight.saturating_add(allowed - margin).saturating_sub(used);
        let capacity = if used > allowed && (can_trim || self.store.is_pinned()) {
            // What is vacant will be given back, so no entry is evicted for it.
            old.min(weight).min(allowed)
        } else if claim(old) > allowed || fitting > old.saturating_add(margin) {
            fitting
        } else {
            old
        };
        if capacity != old {
            self.store.follow_capacity(Weight(capacity));
        }
        // Its own writes drop what was cleared faster than they add, but no other member's do.
        let retired = self.store.retired_bytes();
        Settled {
            claim: claim(capacity).max(used.saturating_add(retired)),
            must_shrink: can_trim || weight > capacity || retired > 0,
        }
    }
}

impl<K: CacheKey, V: CacheValue> Core<K, V> {
    /// Does one slice of shrinking to its limit, and says whether more remains.
    pub(crate) fn shrink_some(&self) -> bool {
        (0..SLICE).all(|_| self.store.reclaim_one().is_some())
            || self.store.evict_some(SLICE)
            || self.store.trim_one()
            || self.regulate_after(Trimming::Done)
    }
}
