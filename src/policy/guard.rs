//! Keeps score against LRU, so that the default policy can tell when it is falling behind.
//!
//! A miss that LRU would have hit raises a balance, and a hit that LRU might have missed lowers
//! it. A lead is kept as credit, so that a short burst of recency does not cost main its entries.

use super::epoch::ShortEpoch;
use super::recency::Recency;
use crate::types::Weight;

/// What a hit that LRU might have missed takes off the balance, where a miss adds one. It is more,
/// as such a hit may stand for others in its epoch that went unrecorded.
const HIT_CREDIT: i64 = 2;
/// A balance of up to this part of a full cache's entries is noise, and is called the slack.
const SLACK_DIVISOR: i64 = 32;
/// The least slack, so that a few misses do not move a tiny cache.
const MIN_SLACK: i64 = 8;
/// The highest balance, in slacks: low, so that the widening stops soon after it has worked.
const MAX_SLACKS: i64 = 4;

/// How the policy compares with LRU, as an evicted key comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Standing {
    /// LRU has lately had more hits, by more than the slack.
    pub(super) is_behind: bool,
    /// LRU would surely have hit this key.
    pub(super) lru_hit: bool,
}

pub(super) struct Guard {
    pub(super) recency: Recency,
    balance: i64,
}

impl Guard {
    pub(super) fn new(recency: Recency) -> Self {
        Self {
            recency,
            balance: 0,
        }
    }

    /// Follows a new capacity, at which the old score means nothing.
    pub(super) fn resize(&mut self, capacity: u64) {
        self.recency.resize(capacity);
        self.balance = 0;
    }

    /// Scores a recorded hit on an entry that was last used in the epoch `used`.
    #[inline]
    pub(super) fn note_hit(&mut self, used: ShortEpoch, weight: Weight) {
        if !self.recency.renew(used, weight) {
            // The limit on credit is applied at the next return, to keep hits cheap.
            self.balance = self.balance.saturating_sub(HIT_CREDIT);
        }
    }

    /// Scores a miss on an evicted key. Credit is limited to the entries of a full cache.
    #[inline]
    pub(super) fn note_return(
        &mut self,
        used: ShortEpoch,
        weight: Weight,
        full_count: u64,
    ) -> Standing {
        let has_expired = self.recency.has_expired(used);
        let lru_hit = self.recency.renew(used, weight) && !has_expired;
        let entries = i64::try_from(full_count).unwrap_or(i64::MAX);
        let slack = MIN_SLACK.max(entries / SLACK_DIVISOR);
        self.balance = (self.balance.max(-entries) + i64::from(lru_hit)).min(MAX_SLACKS * slack);
        Standing {
            is_behind: self.balance > slack,
            lru_hit,
        }
    }

    /// Whether we are at least level with LRU, with no use of the slack.
    #[inline]
    pub(super) fn is_level(&self) -> bool {
        self.balance <= 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HELD: ShortEpoch = ShortEpoch(0);
    const DROPPED: ShortEpoch = ShortEpoch(1);

    fn guard() -> Guard {
        Guard::new(Recency::new(1_000, Weight(0), HELD))
    }

    fn misses_until_behind(guard: &mut Guard) -> Option<usize> {
        (1..9_999).find(|_| guard.note_return(HELD, Weight::ONE, 1_000).is_behind)
    }

    #[test]
    fn a_lead_is_kept_as_credit_up_to_a_full_cache() {
        for (hits, misses) in [(0, 32), (100, 232), (900, 1_032)] {
            let mut guard = guard();
            (0..hits).for_each(|_| guard.note_hit(DROPPED, Weight::ONE));
            assert_eq!(misses_until_behind(&mut guard), Some(misses));
        }
    }

    #[test]
    fn a_long_time_behind_is_soon_made_up() {
        let mut guard = guard();
        (0..5_000).for_each(|_| _ = guard.note_return(HELD, Weight::ONE, 1_000));
        assert!(!guard.is_level());
        (0..62).for_each(|_| guard.note_hit(DROPPED, Weight::ONE));
        assert!(guard.is_level());
    }
}
