//! How the table and the policy name an entry to each other.

use std::hash::{BuildHasher, Hash};

/// A key's hash, well mixed in all 64 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyHash(pub(crate) u64);

impl KeyHash {
    /// Hashes a key so that all 64 bits are usable, even if the hasher fills only some.
    #[inline]
    pub(crate) fn of(key: &impl Hash, hasher: &impl BuildHasher) -> Self {
        // 2^64 divided by the golden ratio.
        let product = u128::from(hasher.hash_one(key)) * 0x9E37_79B9_7F4A_7C15;
        Self(product as u64 ^ (product >> 64) as u64)
    }

    /// A number from 0 to 1 that differs between hashes and salts, and needs no shared state.
    pub(crate) fn random_share(self, salt: u64) -> f64 {
        fastrand::Rng::with_seed(self.0 ^ salt).f64()
    }
}

/// An entry's number, which indexes arrays. Slots are handed out densely from zero, and reused.
/// `u32::MAX` and the 1,023 numbers below it are never handed out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slot(pub(crate) u32);

/// An entry's share of the capacity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Weight(pub(crate) u64);

impl Weight {
    /// What every entry weighs in a cache with no weigher.
    pub(crate) const ONE: Self = Self(1);
}

/// What is needed to find an entry in its table without its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address {
    pub(crate) slot: Slot,
    pub(crate) hash: KeyHash,
}
