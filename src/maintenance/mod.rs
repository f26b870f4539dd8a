//! The work that goes by the clock, and not by a write: expiry, reclaiming, the sweep and metrics.
//!
//! An async cache's task runs each job when the store's schedule says so. With no task, writers do.

mod allocator;
#[cfg(feature = "_coherence")]
mod invalidated;
mod jobs;
mod reporter;
mod sweep;

#[cfg(feature = "_coherence")]
pub(crate) use self::allocator::merge_freed_memory;
pub(crate) use self::jobs::{CatchUp, Maintenance};
pub(crate) use self::reporter::Reporter;
pub(crate) use self::sweep::{Collectors, Sweep};
