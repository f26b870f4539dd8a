//! How the engine and the policy name an entry to each other.

use crate::time::Tick;

/// A key's hash, well mixed in all 64 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyHash(pub(crate) u64);

/// An entry's place in the policy's slabs. The engine hands slots out densely from zero, and
/// reuses them. `u32::MAX` and the 1,023 numbers below it are never handed out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot(pub(crate) u32);

/// Counts the writes to a slot, so that news about an earlier value can be told apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Generation(pub(crate) u16);

/// One value's stay in one slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EntryId {
    pub(crate) slot: Slot,
    pub(crate) generation: Generation,
}

/// An entry's share of the capacity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Weight(pub(crate) u64);

impl Weight {
    /// What every entry weighs in a cache with no weigher.
    pub(crate) const ONE: Self = Self(1);
}

/// What the engine needs to find an entry in its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) id: EntryId,
    pub(crate) hash: KeyHash,
}

/// A value was stored, in a new entry or over an old one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Put {
    pub(crate) address: Address,
    pub(crate) weight: Weight,
    /// When the entry is to be removed; `Tick::NEVER` sets no timer.
    pub(crate) deadline: Tick,
}
