//! Keeps score against LRU, so that the default policy can tell when it is falling behind.
//!
//! A miss that LRU would have hit raises a balance, and a hit that LRU might have missed lowers
//! it. A lead is kept as credit, so that a short burst of recency does not cost main its entries.

use super::Weight;
use super::epoch::Stamp;
use super::recency::Recency;

/// What a hit that LRU might have missed takes off the balance, where a miss adds one.
const HIT_CREDIT: i64 = 2;
/// The balance that counts as noise is this part of a full cache's entries.
const SLACK_DIVISOR: i64 = 32;
/// The least slack, so that a few misses do not move a tiny cache.
const MIN_SLACK: i64 = 8;
/// The highest balance, in slacks: low, so that a few hits end the widening.
const MAX_SLACKS: i64 = 4;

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
    pub(super) fn note_hit(&mut self, used: Stamp, weight: Weight) {
        if self.recency.is_current(used) {
            return;
        }
        if !self.recency.remove(used, weight) {
            // The limit on credit is applied at the next miss, to keep hits cheap.
            self.balance = self.balance.saturating_sub(HIT_CREDIT);
        }
        self.recency.add(weight);
    }

    /// Scores a miss on an evicted key, and says how that leaves us.
    #[inline]
    pub(super) fn note_return(&mut self, used: Stamp, weight: Weight, full_count: u64) -> Standing {
        let lru_hit = self.recency.remove(used, weight) && !self.recency.has_expired(used);
        let entries = i64::try_from(full_count).unwrap_or(i64::MAX);
        let slack = MIN_SLACK.max(entries / SLACK_DIVISOR);
        self.balance = (self.balance.max(-entries) + i64::from(lru_hit)).min(MAX_SLACKS * slack);
        match (self.balance > slack, lru_hit) {
            (false, _) => Standing::Level,
            (true, false) => Standing::Behind,
            (true, true) => Standing::BehindOnThisKey,
        }
    }
}

/// How the policy compares with LRU, as a key comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// Level with LRU, or ahead.
    Level,
    /// Behind, though LRU might have missed this key too.
    Behind,
    /// Behind, and LRU would have hit this key.
    BehindOnThisKey,
}
