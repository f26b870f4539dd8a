//! What a policy is told: how much it may hold, and of each entry that is stored.

use crate::types::{Address, Tick, Weight};

/// How much a policy may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bound {
    Unbounded,
    /// This many entries; each weighs one, whatever its [`Put`] says.
    Entries(u64),
    Weight(Weight),
}

impl Bound {
    /// The limit, in the bound's own unit.
    pub(crate) fn capacity(self) -> u64 {
        match self {
            Self::Unbounded => u64::MAX,
            Self::Entries(capacity) | Self::Weight(Weight(capacity)) => capacity,
        }
    }

    /// The same kind of bound, with another limit.
    pub(crate) fn with_capacity(self, capacity: u64) -> Self {
        match self {
            Self::Unbounded => self,
            Self::Entries(_) => Self::Entries(capacity),
            Self::Weight(_) => Self::Weight(Weight(capacity)),
        }
    }
}

/// A value was stored, in a new entry or over an old one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Put {
    pub(crate) address: Address,
    pub(crate) weight: Weight,
    /// When the entry is to be removed; `Tick::NEVER` sets no timer.
    pub(crate) deadline: Tick,
}

/// How much unused memory to give back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Tightness {
    /// Only as much as is not likely to be needed again soon.
    Roomy,
    /// All of it, as a budget wants it.
    Exact,
}
