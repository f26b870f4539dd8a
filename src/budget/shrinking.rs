//! Keeps slices of shrinking from nesting, when a listener writes to a member.

use std::cell::Cell;

use super::ledger::Member;
use crate::sync::thread_local;

thread_local! {
    /// Whether this thread is making some member shrink, and so may be in that one's listener.
    static IS_SHRINKING: Cell<bool> = const { Cell::new(false) };
}

/// Runs a slice of shrinking. The writes of listeners meanwhile begin no other, or slices would nest.
pub(super) fn shrink_some(member: &dyn Member) -> bool {
    let was_shrinking = IS_SHRINKING.with(|flag| flag.replace(true));
    let has_more = member.shrink_some();
    IS_SHRINKING.with(|flag| flag.set(was_shrinking));
    has_more
}

pub(super) fn is_shrinking() -> bool {
    IS_SHRINKING.with(Cell::get)
}
