//! One cache's place in a budget.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::handle::Budget;
use super::ledger::{Bounds, LoadTimes, Member, MemberId, Usage};
use super::shrinking::{is_shrinking, shrink_some};
use crate::sizing::Shared;
use crate::sync::{AtomicU64, Mutex, Ordering, Size};

/// Measuring a cache takes microseconds, so even the smallest writes this much in between.
const LEAST_STEP: u64 = Size::BudgetStep.or(2_048) as u64;

pub(crate) struct Membership {
    budget: Budget,
    id: MemberId,
    load_times: Arc<LoadTimes>,
    step: AtomicU64,
    /// Held from a measurement to the report of its claim, so that no older one comes later.
    regulating: Mutex<()>,
}

/// How a member stands once it has set its capacity.
pub(crate) struct Settled {
    pub(crate) claim: u64,
    pub(crate) must_shrink: bool,
}

impl Membership {
    pub(crate) fn new(budget: Budget, bounds: Bounds, simulation: Arc<Shared>) -> Self {
        let load_times = Arc::<LoadTimes>::default();
        let id = budget.ledger().join(bounds, simulation, load_times.clone());
        Self {
            budget,
            id,
            load_times,
            step: AtomicU64::new(0),
            regulating: Mutex::new(()),
        }
    }

    /// Gives the budget its way back to the cache, once that exists.
    pub(crate) fn attach(&self, member: Weak<dyn Member>) {
        (self.budget.ledger().accounts.entry(self.id))
            .and_modify(|account| account.member = Some(member));
    }

    pub(crate) fn leave(&self) {
        self.budget.ledger().leave(self.id);
    }

    /// The bytes that a thread may write between two calls of [`Self::ask`].
    #[inline]
    pub(crate) fn step(&self) -> u64 {
        self.step.load(Ordering::Relaxed)
    }

    pub(crate) fn note_load(&self, took: Duration) {
        self.load_times.add(took);
    }

    /// Asks for a higher limit, if that is needed to store `weight` more. It runs no code of users'.
    pub(crate) fn ask(&self, usage: Usage, weight: u64) {
        let givers = self.budget.ledger().ask(self.id, usage, weight);
        givers
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|giver| giver.regulate());
    }

    /// Shows `settle` what `measure` found and the bytes that the member may use, and books the result.
    /// Returns whether it must shrink.
    pub(crate) fn regulate<M>(
        &self,
        measure: impl FnOnce() -> (M, Usage),
        settle: impl FnOnce(M, u64) -> Settled,
    ) -> bool {
        let _alone = self.regulating.lock();
        let (measured, usage) = measure();
        let Some(grant) = self.budget.ledger().grant(self.id, usage) else {
            return false;
        };
        self.step
            .store(grant.step.max(LEAST_STEP), Ordering::Relaxed);
        let Settled { claim, must_shrink } = settle(measured, grant.bytes);
        let mut ledger = self.budget.ledger();
        (ledger.accounts.entry(self.id))
            .and_modify(|account| (account.claim, account.must_shrink) = (claim, must_shrink));
        if must_shrink {
            self.budget.has_work().store(true, Ordering::Relaxed);
        }
        must_shrink
    }

    /// A writer's part of the budget's work, which may run any member's listener. It holds no lock.
    #[inline]
    pub(crate) fn after_write(&self) {
        if self.budget.has_work().load(Ordering::Relaxed) {
            self.shrink_some();
        }
    }

    /// Does one slice of some member's shrinking, and says whether there was any.
    pub(crate) fn shrink_some(&self) -> bool {
        if is_shrinking() {
            return false;
        }
        let next = {
            let mut ledger = self.budget.ledger();
            let next = ledger.next_to_shrink();
            if next.is_none() {
                self.budget.has_work().store(false, Ordering::Relaxed);
            }
            next
        };
        next.and_then(|next| next.upgrade())
            .map(|member| shrink_some(&*member))
            .is_some()
    }
}
