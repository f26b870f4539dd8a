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
static RULES: RwLock<Vec<Listed>> = RwLock::new(Vec::new());
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

struct Listed {
    error_type: TypeId,
    /// The type of its function, if that holds no data, and so is the same in every cache.
    stateless: Option<TypeId>,
    rule: Weak<FinalRule>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RuleId(u64);

type Test = Box<dyn Fn(&dyn Any) -> bool + Send + Sync>;

/// The function given to one call of `final_error`.
pub(crate) struct FinalRule {
    id: RuleId,
    test: Test,
}

impl FinalRule {
    /// Caches that are built by the same code share one rule, so an error costs no more for many.
    pub(crate) fn new<E: 'static, F: Fn(&E) -> bool + Send + Sync + 'static>(test: F) -> Arc<Self> {
        let (error_type, stateless) = (
            TypeId::of::<E>(),
            (size_of::<F>() == 0).then(TypeId::of::<F>),
        );
        let rule = Arc::new(Self {
            id: RuleId(NEXT_ID.fetch_add(1, Ordering::Relaxed)),
            test: Box::new(move |error| error.downcast_ref().is_some_and(&test)),
        });
        let mut rules = RULES.write();
        rules.retain(|listed| listed.rule.strong_count() > 0);
        let mut same = rules
            .iter()
            .filter(|listed| stateless.is_some() && listed.stateless == stateless);
        if let Some(same) = same.find_map(|listed| listed.rule.upgrade()) {
            return same;
        }
        rules.push(Listed {
            error_type,
            stateless,
            rule: Arc::downgrade(&rule),
        });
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
            .filter(|listed| listed.error_type == TypeId::of::<E>())
            .filter_map(|listed| listed.rule.upgrade()),
    );
    let matching = rules.iter().filter(|rule| rule.matches(error));
    matching.map(|rule| rule.id).collect()
}
