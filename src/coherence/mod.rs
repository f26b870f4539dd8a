//! How long entries may be trusted while invalidations come from other instances or a feed, and how
//! this instance's own reach the others.
//!
//! Without a feature that needs it, a stand-in trusts every entry and sends nothing.

mod change;
#[cfg(feature = "feed")]
mod doubts;
#[cfg_attr(not(feature = "_coherence"), path = "alone.rs")]
mod trust;

pub(crate) use self::change::{Change, IfDown};
pub(crate) use self::trust::{Coherence, Validity};
#[cfg(feature = "_coherence")]
pub(crate) use self::trust::{DEFAULT_GRACE, Peers};
