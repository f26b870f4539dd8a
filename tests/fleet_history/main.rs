//! Several caches share a real Redis and one origin, and what they did together is checked.
//!
//! ```sh
//! cargo test --all-features --test fleet_history
//! FLEET_TRACE=keys.txt.gz cargo test --all-features --test fleet_history trace -- --ignored
//! ```
//!
//! `HISTORY_SEED` decides each caller's operations and the faults, but not how they interleave.

#[allow(
    dead_code,
    reason = "the rules for one cache's maintenance do not apply"
)]
#[path = "../history/check.rs"]
mod check;
#[allow(dead_code, reason = "values that cross Redis have no notices to count")]
#[path = "../history/record.rs"]
mod record;
#[path = "../fleet/support/mod.rs"]
mod support;

mod bad_histories;
mod caller;
mod faults;
mod fleet;
mod healthy;
mod history;
mod loads;
mod origin;
mod tiers;
