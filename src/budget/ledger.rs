//! Who has how many of a budget's bytes, and who is entitled to them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::division::{self, Need};
use crate::sizing::{SCALES, Shared};
use crate::sync::{AtomicU64, Ordering};

/// A member keeps room to grow by this fraction of what it uses, or of an equal share.
const HEADROOM_DIVISOR: u64 = 16;
/// A member asks at least so many times in writing all that it has, or one with little could never get
/// more. One that cannot grow asks less often, as it must measure itself each time.
const LEAST_STEPS: u64 = 16;
const STEPS_WHEN_FULL: u64 = 8;
/// A member with no floor of its own gets this fraction of the budget, or a quarter of an equal share
/// if that is less. It needs some room to show that it could use more.
const FLOOR_DIVISOR: u64 = 64;
/// A round comes once the members have missed as many bytes as the budget has, and at least so many times.
const LEAST_MISSES: u64 = 1_024;
/// One member alone brings a round about with this many misses for each of its entries, so that a small
/// one which wakes up need not wait for large ones to turn over.
const MISSES_PER_OWN_ENTRY: u64 = 4;
/// However many bytes were missed in a round, this part of the earlier lookups still counts.
const LEAST_KEPT: f64 = 0.125;

/// A cache, as its budget sees it.
pub(crate) trait Member: Send + Sync {
    /// Measures itself, and takes the capacity that its limit allows. It runs no code of users'.
    fn regulate(&self);
    /// Does one slice of shrinking, and says whether more remains.
    fn shrink_some(&self) -> bool;
    fn memory_used(&self) -> u64;
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct MemberId(u64);

/// In bytes.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    pub(crate) floor: Option<u64>,
    pub(crate) ceiling: Option<u64>,
}

/// What a member last measured.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) bytes: u64,
    /// The part that is charged to no entry.
    pub(crate) uncharged: u64,
    pub(crate) entries: u64,
    /// The weight that it may hold.
    pub(crate) capacity: u64,
}

/// The loads that have ended since the last round.
#[derive(Default)]
pub(super) struct LoadTimes {
    micros: AtomicU64,
    count: AtomicU64,
}

impl LoadTimes {
    pub(super) fn add(&self, took: Duration) {
        self.micros
            .fetch_add(took.as_micros() as u64, Ordering::Relaxed);
        self.count.fetch_add(1, Ordering::Relaxed);
    }
}

pub(super) struct Account {
    pub(super) member: Option<Weak<dyn Member>>,
    simulation: Arc<Shared>,
    load_times: Arc<LoadTimes>,
    bounds: Bounds,
    usage: Usage,
    target: u64,
    limit: u64,
    pub(super) claim: u64,
    pub(super) must_shrink: bool,
    /// Whether it last asked for more in vain.
    was_refused: bool,
    /// Since the last round.
    misses: u64,
    /// Its recent lookups.
    lookups: f64,
    /// The microseconds and the number of its recent loads.
    loads: (f64, f64),
}

impl Account {
    fn beyond_target(&self) -> u64 {
        self.limit.saturating_sub(self.target)
    }
}

/// The answer to a member that is about to set its capacity.
pub(super) struct Grant {
    /// What it may use now.
    pub(super) bytes: u64,
    /// What it may write before it must ask again.
    pub(super) step: u64,
}

#[derive(Default)]
pub(super) struct Ledger {
    pub(super) bytes: u64,
    pub(super) accounts: BTreeMap<MemberId, Account>,
    last_id: MemberId,
    /// Since the last round.
    missed_bytes: f64,
    /// The members that were last asked to measure themselves, and to shrink.
    measured: MemberId,
    shrunk: MemberId,
}

impl Ledger {
    pub(super) fn new(bytes: u64) -> Self {
        Self {
            bytes,
            ..Self::default()
        }
    }

    /// The newcomer is entitled to an equal share, which the others give in proportion.
    pub(super) fn join(
        &mut self,
        bounds: Bounds,
        simulation: Arc<Shared>,
        load_times: Arc<LoadTimes>,
    ) -> MemberId {
        let count = self.accounts.len() as u64 + 1;
        self.accounts
            .values_mut()
            .for_each(|account| account.target -= account.target / count);
        let account = Account {
            member: None,
            simulation,
            load_times,
            bounds,
            usage: Usage::default(),
            target: self.bytes / count,
            limit: 0,
            claim: 0,
            must_shrink: false,
            was_refused: false,
            misses: 0,
            lookups: 0.0,
            loads: (0.0, 0.0),
        };
        self.last_id.0 += 1;
        self.accounts.insert(self.last_id, account);
        self.scale_targets();
        self.last_id
    }

    pub(super) fn leave(&mut self, id: MemberId) {
        self.accounts.remove(&id);
        self.scale_targets();
    }

    /// Every member must then be made to shrink.
    pub(super) fn set_bytes(&mut self, bytes: u64) {
        self.bytes = bytes;
        self.scale_targets();
        let given: u128 = self
            .accounts
            .values()
            .map(|account| u128::from(account.limit))
            .sum();
        let excess = given.saturating_sub(bytes.into()) as u64;
        let (nobody, givers) = (MemberId::default(), &mut Vec::new());
        let excess = excess - self.take(nobody, excess, givers, self.unused());
        self.take(nobody, excess, givers, Account::beyond_target);
    }

    pub(super) fn members(&self) -> Vec<Weak<dyn Member>> {
        self.accounts
            .values()
            .filter_map(|account| account.member.clone())
            .collect()
    }

    /// Books what a member may use, until it reports its claim.
    pub(super) fn grant(&mut self, id: MemberId, usage: Usage) -> Option<Grant> {
        let (unclaimed, headroom) = (
            self.bytes.saturating_sub(self.sum(|account| account.claim)),
            self.headroom(usage),
        );
        let account = self.accounts.get_mut(&id)?;
        let bytes = account.limit.min(account.claim.saturating_add(unclaimed));
        (account.usage, account.claim) = (usage, account.claim.max(bytes));
        let step = match account.was_refused {
            true => bytes / STEPS_WHEN_FULL,
            false => (headroom / 4).min(bytes / LEAST_STEPS),
        };
        Some(Grant { bytes, step })
    }

    /// Raises the limit of a member that is nearly full and is about to store `weight` more. Returns the
    /// members that must then measure themselves.
    pub(super) fn ask(&mut self, id: MemberId, usage: Usage, weight: u64) -> Vec<Weak<dyn Member>> {
        let (bytes, headroom, unused) = (self.bytes, self.headroom(usage), self.unused());
        let Some(own) = self.accounts.get_mut(&id) else {
            return Vec::new();
        };
        (own.usage, own.was_refused) = (usage, false);
        self.hold_round_if_due(id, weight);
        let Account {
            limit,
            target,
            bounds,
            ..
        } = self.accounts[&id];
        let most = bounds.ceiling.unwrap_or(bytes).min(bytes);
        let others = self.accounts.iter().filter(|(other, _)| **other != id);
        let kept = others
            .map(|(_, other)| other.limit - unused(other))
            .fold(0, u64::saturating_add);
        // Nothing is taken for an entry that would be refused all the same.
        let fits = weight.saturating_add(usage.uncharged)
            < bytes.saturating_sub(kept).max(target).min(most);
        let needed = usage.bytes.saturating_add(if fits { weight } else { 0 });
        if needed.saturating_add(headroom / 2) <= limit {
            return Vec::new();
        }
        let wanted = needed
            .saturating_add(headroom)
            .min(most)
            .saturating_sub(limit);
        let entitled = target.saturating_sub(limit).min(wanted);
        let (mut got, mut givers) = (
            wanted.min(bytes.saturating_sub(self.sum(|account| account.limit))),
            Vec::new(),
        );
        got += self.take(id, wanted - got, &mut givers, unused);
        got += self.take(
            id,
            entitled.saturating_sub(got),
            &mut givers,
            Account::beyond_target,
        );
        self.accounts
            .entry(id)
            .and_modify(|own| (own.limit, own.was_refused) = (own.limit + got, got == 0));
        if got < wanted {
            // A member that is not written to does not say when its entries have expired.
            self.measured = self.next_after(self.measured, |_| true).unwrap_or_default();
            givers.extend(Some(self.measured).filter(|&other| other != id));
        }
        givers
            .iter()
            .filter_map(|giver| self.accounts.get(giver)?.member.clone())
            .collect()
    }

    /// The members that must shrink, in turn.
    pub(super) fn next_to_shrink(&mut self) -> Option<Weak<dyn Member>> {
        self.shrunk = self.next_after(self.shrunk, |account| account.must_shrink)?;
        self.accounts.get(&self.shrunk)?.member.clone()
    }

    fn next_after(&self, last: MemberId, is_wanted: fn(&Account) -> bool) -> Option<MemberId> {
        let later = self.accounts.range(MemberId(last.0 + 1)..);
        later
            .chain(&self.accounts)
            .find(|(_, account)| is_wanted(account))
            .map(|(id, _)| *id)
    }

    /// Takes up to `wanted` from the others' limits, first from whoever has most to `spare`.
    fn take(
        &mut self,
        taker: MemberId,
        wanted: u64,
        givers: &mut Vec<MemberId>,
        spare: impl Fn(&Account) -> u64,
    ) -> u64 {
        let mut left = wanted;
        while left > 0
            && let others = self.accounts.iter_mut().filter(|(id, _)| **id != taker)
            && let Some((id, giver)) = others.max_by_key(|(_, other)| spare(other))
            && let amount @ 1.. = spare(giver).min(left)
        {
            (giver.limit, left) = (giver.limit - amount, left - amount);
            givers.push(*id);
        }
        wanted - left
    }

    /// The part of a member's limit that it neither uses nor is about to.
    fn unused(&self) -> impl Fn(&Account) -> u64 + Copy + use<> {
        let least_headroom = self.headroom(Usage::default());
        move |Account { limit, usage, .. }| {
            let headroom = least_headroom.max(usage.bytes / HEADROOM_DIVISOR);
            limit.saturating_sub(usage.bytes.saturating_add(headroom))
        }
    }

    fn headroom(&self, usage: Usage) -> u64 {
        usage.bytes.max(self.equal_share() / 2) / HEADROOM_DIVISOR
    }

    fn equal_share(&self) -> u64 {
        self.bytes / self.accounts.len().max(1) as u64
    }

    fn sum(&self, figure: fn(&Account) -> u64) -> u64 {
        self.accounts
            .values()
            .map(figure)
            .fold(0, u64::saturating_add)
    }

    fn hold_round_if_due(&mut self, id: MemberId, weight: u64) {
        let Some(own) = self.accounts.get_mut(&id) else {
            return;
        };
        let (misses, Usage { bytes, entries, .. }) = (own.simulation.take_misses(), own.usage);
        own.misses += misses;
        let is_urgent = own.misses >= LEAST_MISSES.max(MISSES_PER_OWN_ENTRY * entries);
        self.missed_bytes += misses as f64 * bytes.checked_div(entries).unwrap_or(weight) as f64;
        let turnover = self.missed_bytes / self.bytes.max(1) as f64;
        if is_urgent || (turnover >= 1.0 && self.sum(|account| account.misses) >= LEAST_MISSES) {
            self.missed_bytes = 0.0;
            self.hold_round(0.5_f64.powf(turnover).max(LEAST_KEPT));
        }
    }

    /// Moves each target halfway from the member's limit to its best share. The part `kept` of what is
    /// known counts in the next round too.
    fn hold_round(&mut self, kept: f64) {
        for account in self.accounts.values_mut() {
            let take = |count: &AtomicU64| count.swap(0, Ordering::Relaxed) as f64;
            let (LoadTimes { micros, count }, (time, loads)) =
                (&*account.load_times, account.loads);
            // A member that has not loaded lately keeps its mean.
            if let new @ 1.0.. = take(count) {
                account.loads = (time * kept + take(micros), loads * kept + new);
            }
            account.misses = 0;
        }
        let mean = |account: &Account| {
            Some(account.loads)
                .filter(|(_, loads)| *loads > 0.0)
                .map(|(time, loads)| (time / loads).max(1.0))
        };
        let timed = Vec::from_iter(self.accounts.values().filter_map(mean));
        let usual = timed.iter().sum::<f64>().max(1.0) / timed.len().max(1) as f64;
        let mut needs = self.needs();
        for (need, account) in needs.iter_mut().zip(self.accounts.values_mut()) {
            let demand = account.simulation.take_demand();
            account.lookups = account.lookups * kept + demand.lookups;
            let all_missed = account.lookups * mean(account).unwrap_or(usual);
            need.costs = demand.extra_misses.map(|share| share * all_missed);
            let overhead = account.limit.saturating_sub(account.usage.capacity) as f64;
            need.sizes = demand
                .capacities
                .map_or(need.sizes, |all| all.map(|capacity| capacity + overhead));
        }
        let best = division::best(&needs, self.bytes as f64);
        let halfway = best
            .iter()
            .zip(&needs)
            .map(|(best, need)| best.midpoint(need.limit));
        self.set_targets(halfway.collect(), &needs);
    }

    /// Makes the targets add up to the budget again.
    fn scale_targets(&mut self) {
        let (needs, equal) = (self.needs(), self.equal_share() as f64);
        let total: f64 = self
            .accounts
            .values()
            .map(|account| account.target as f64)
            .sum();
        let scaled = |account: &Account| {
            if total > 0.0 {
                account.target as f64 * (self.bytes as f64 / total)
            } else {
                equal
            }
        };
        self.set_targets(self.accounts.values().map(scaled).collect(), &needs);
    }

    fn set_targets(&mut self, mut targets: Vec<f64>, needs: &[Need]) {
        division::fit(&mut targets, needs, self.bytes as f64);
        (self.accounts.values_mut().zip(targets))
            .for_each(|(account, target)| account.target = target as u64);
    }

    /// With no costs.
    fn needs(&self) -> Vec<Need> {
        let equal = self.equal_share();
        let least = (self.bytes / FLOOR_DIVISOR).min(equal / 4);
        let need = |account: &Account| Need {
            floor: account
                .bounds
                .floor
                .unwrap_or(0)
                .max(least.saturating_add(account.usage.uncharged).min(equal))
                as f64,
            ceiling: account.bounds.ceiling.unwrap_or(self.bytes) as f64,
            limit: account.limit as f64,
            sizes: SCALES.map(|scale| scale * account.limit as f64),
            costs: Default::default(),
        };
        self.accounts.values().map(need).collect()
    }
}
