//! Users' rules for which errors are an origin's answer, and no outage.
//!
//! A rule takes the loader's own error type, which need not be a `std::error::Error`. Safe Rust cannot
//! get such a type back out of a boxed error. So the rules are asked before the error is boxed, when it
//! is not yet known which cache it is for: every live rule for its type is asked, and the error keeps
//! the ids of those that it matched.

use std::any::{Any, TypeId};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::RwLock;

use crate::panics::contain;

/// Every rule in the process. No users' code runs under this lock.
static RULES: RwLock<Vec<(TypeId, Weak<FinalRule>)>> = RwLock::new(Vec::new());
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RuleId(u64);

type Test = Box<dyn Fn(&dyn Any) -> bool + Send + Sync>;

/// The function given to one call of `final_error`.
pub(crate) struct FinalRule {
    id: RuleId,
    test: Test,
}

impl FinalRule {
    pub(crate) fn new<E: 'static>(test: impl Fn(&E) -> bool + Send + Sync + 'static) -> Arc<Self> {
        let rule = Arc::new(Self {
            id: RuleId(NEXT_ID.fetch_add(1, Ordering::Relaxed)),
            test: Box::new(move |error| error.downcast_ref().is_some_and(&test)),
        });
        let mut rules = RULES.write();
        rules.retain(|(_, rule)| rule.strong_count() > 0);
        rules.push((TypeId::of::<E>(), Arc::downgrade(&rule)));
        rule
    }

    pub(super) fn id(&self) -> RuleId {
        self.id
    }

    /// A rule that panics does not match.
    pub(super) fn matches(&self, error: &dyn Any) -> bool {
        contain(|| (self.test)(error)).unwrap_or(false)
    }
}

/// The rules that match a loader's own error.
pub(super) fn rules_matching<E: 'static>(error: &E) -> Vec<RuleId> {
    let rules = Vec::from_iter(
        (RULES.read().iter())
            .filter(|(error_type, _)| *error_type == TypeId::of::<E>())
            .filter_map(|(_, rule)| rule.upgrade()),
    );
    let matching = rules.iter().filter(|rule| rule.matches(error));
    matching.map(|rule| rule.id).collect()
}
