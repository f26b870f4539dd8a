//! Moves capacity between shards.

use super::set::{ShardGuard, Shards};
use crate::policy::LOAN_DIVISOR;
use crate::sync::Ordering;

/// A shard compares itself with another each time this fraction of its entries has been evicted.
const COMPARE_DIVISOR: u32 = 4;
/// A lender has more entries than the borrower by this fraction, and by this many: more than chance.
const IMBALANCE: u32 = 8;

impl Shards {
    /// Gives a stripe's shard some of another's spare capacity.
    pub(crate) fn take_spare(&self, stripe: usize) {
        // Each starts from its own place, so that they do not all go to one.
        let in_turn = (1..=self.count()).map(|turn| (stripe + turn) % self.count());
        let bits = u64::BITS as usize;
        let is_listed = |&index: &usize| {
            self.spare[index / bits].load(Ordering::SeqCst) >> (index % bits) & 1 == 1
        };
        let listed = { in_turn }.find(is_listed);
        if let Some((mut own, mut other)) = listed.and_then(|other| self.lock_pair(stripe, other))
            && let excess @ 1.. = own.policy.excess()
        {
            let spare = other.policy.spare();
            transfer(&mut other, &mut own, excess.max(spare / 2).min(spare));
        }
    }

    /// Gives a stripe's shard capacity that another is using, if that is fair or needed. Returns that
    /// other, which must then evict.
    pub(crate) fn borrow(&self, stripe: usize) -> Option<usize> {
        let other = {
            let mut own = self.lock(stripe)?;
            own.evictions_left = own.len() / COMPARE_DIVISOR + 1;
            own.next_lender += 1;
            (own.next_lender - 1) % self.count()
        };
        let (mut own, mut lender) = self.lock_pair(stripe, other)?;
        let (excess, share) = (own.policy.excess(), lender.policy.share());
        let (entries, more) = (own.policy.queued(), lender.policy.queued());
        let amount = if more > entries.saturating_add(entries / IMBALANCE + IMBALANCE)
            && excess <= share.div_ceil(LOAN_DIVISOR)
        {
            // The next write tries the same lender.
            (own.evictions_left, own.next_lender) = (0, other);
            excess
        } else if own.policy.wants_loan() {
            // A little from each in turn, so that all give their coldest entries.
            excess.min(share / LOAN_DIVISOR + 1)
        } else {
            return None;
        };
        transfer(&mut lender, &mut own, amount.min(share));
        Some(other)
    }

    /// A stripe's shard and another, locked in order, unless they are the same or have just changed.
    fn lock_pair(&self, stripe: usize, other: usize) -> Option<(ShardGuard<'_>, ShardGuard<'_>)> {
        let own = stripe % self.count();
        let (own, other) = match own.cmp(&other) {
            std::cmp::Ordering::Less => (self.lock_index(own), self.lock_index(other)),
            std::cmp::Ordering::Equal => return None,
            std::cmp::Ordering::Greater => {
                let other = self.lock_index(other);
                (self.lock_index(own), other)
            }
        };
        let is_in_use = other.numbering.owns(other.numbering.index);
        (own.numbering.owns(stripe) && is_in_use).then_some((own, other))
    }
}

fn transfer(from: &mut ShardGuard<'_>, to: &mut ShardGuard<'_>, amount: u64) {
    let (less, more) = (from.policy.share() - amount, to.policy.share() + amount);
    from.policy.set_share(less);
    to.policy.set_share(more);
    to.has_freed = true;
}
