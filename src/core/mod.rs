//! The synchronous cache behind every handle: threads, but no runtime and no loads.

mod inspect;
mod memory;
mod read;
#[cfg(feature = "_coherence")]
mod remote;
mod restore_gate;
mod rules;
mod state;
mod write;

pub(crate) use self::read::{Detail, Freshness};
pub(crate) use self::rules::{Rule, Rules};
pub(crate) use self::state::{Core, CoreOptions};
