//! How long entries may be trusted while invalidations come from other instances, and how this
//! instance's own reach them.
//!
//! Without a feature that needs it, a stand-in trusts every entry and sends nothing.

mod change;
#[cfg_attr(not(feature = "redis"), path = "alone.rs")]
mod trust;

pub(crate) use self::change::{Change, IfDown};
#[cfg(feature = "redis")]
pub(crate) use self::trust::Peers;
pub(crate) use self::trust::{Coherence, Validity};
