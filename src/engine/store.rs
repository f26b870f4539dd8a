//! The table, split into stripes that each have their own lock.
//!
//! A lock-free table reads a little faster when small, but it misses and writes at half the speed,
//! and cannot promise when a removed value is dropped.

use std::hash::{BuildHasher, Hash};

use crossbeam_utils::CachePadded;

use super::columns::Layout;
use super::flights::Flights;
use super::lease::{Lender, Row, Seats};
use super::slots::Position;
use super::table::Table;
use crate::policy::{Address, Bound, KeyHash};
use crate::sync::{RwLock, RwLockWriteGuard, Size, cores};

/// Enough that two threads seldom want the same stripe.
const STRIPES_PER_CORE: usize = Size::Stripes.or(8);
/// A stripe of this size grows in tens of microseconds, and holds nobody up for longer.
const ENTRIES_PER_STRIPE: u64 = 2_048;
/// Keeps an empty cache to 64 KiB, however large its capacity.
const MAX_STRIPES: usize = 256;
/// A stripe's table uses the low bits of a hash and the top seven, so stripes use neither.
const STRIPE_SHIFT: u32 = 40;
/// `initial_capacity` is a hint, and is not followed into gigabytes.
const MAX_RESERVED: usize = 1 << 24;

/// Hashes a stored key again, when its table grows.
pub(crate) type Rehash<K> = Box<dyn Fn(&K) -> KeyHash + Send + Sync>;

/// Hashes a key so that all 64 bits are usable, even if the hasher fills only some.
#[inline]
pub(crate) fn hash_key(hasher: &impl BuildHasher, key: &impl Hash) -> KeyHash {
    // 2^64 divided by the golden ratio.
    let product = u128::from(hasher.hash_one(key)) * 0x9E37_79B9_7F4A_7C15;
    KeyHash(product as u64 ^ (product >> 64) as u64)
}

/// The entries and running loads of the keys that share a lock.
#[repr(C)] // The table's header shares a cache line with the lock word.
pub(super) struct Stripe<K, V> {
    pub(super) table: Lender<Table<K, V>>,
    pub(super) flights: Flights<K, V>,
}

impl<K, V> Drop for Stripe<K, V> {
    fn drop(&mut self) {
        // The remains contain a panic in any one key's or value's `Drop`.
        drop(self.table.clear());
    }
}

pub(super) type StripeGuard<'a, K, V> = RwLockWriteGuard<'a, Stripe<K, V>>;
pub(super) type StripeLock<K, V> = RwLock<Stripe<K, V>>;

pub(super) struct Store<K, V> {
    stripes: Box<[CachePadded<StripeLock<K, V>>]>,
    seats: Seats<Table<K, V>>,
    pub(super) rehash: Rehash<K>,
}

impl<K, V> Store<K, V> {
    pub(super) fn new(
        bound: Bound,
        initial: Option<usize>,
        layout: Layout,
        rehash: Rehash<K>,
    ) -> Self {
        let most = match bound {
            Bound::Entries(entries) => entries,
            _ => u64::MAX,
        };
        let for_size = (most / ENTRIES_PER_STRIPE).min(MAX_STRIPES as u64) as usize;
        let count = for_size
            .max(cores().saturating_mul(STRIPES_PER_CORE))
            .min(MAX_STRIPES)
            .next_power_of_two();
        let reserved = (initial.unwrap_or(0).min(MAX_RESERVED) as u64).min(most) as usize;
        let seats = Seats::new(count);
        let stripe = |stripe| {
            let empty = || {
                Table::new(
                    Position {
                        stripe,
                        bits: count.ilog2(),
                    },
                    layout,
                )
            };
            let mut table = empty();
            table.reserve(reserved.div_ceil(count), &rehash);
            let table = Lender::new(table, empty(), stripe as usize, &seats);
            CachePadded::new(RwLock::new(Stripe {
                table,
                flights: Flights::default(),
            }))
        };
        Self {
            stripes: (0..count as u32).map(stripe).collect(),
            seats,
            rehash,
        }
    }

    #[inline]
    pub(super) fn stripe(&self, hash: KeyHash) -> &StripeLock<K, V> {
        &self.stripes[self.index(hash)]
    }

    #[inline]
    fn index(&self, hash: KeyHash) -> usize {
        (hash.0 >> STRIPE_SHIFT) as usize & (self.stripes.len() - 1)
    }

    #[inline]
    pub(super) fn share_a_stripe(&self, one: KeyHash, other: KeyHash) -> bool {
        self.index(one) == self.index(other)
    }

    /// Puts those of each stripe together, if there are enough for that to be likely to pay.
    pub(super) fn group_by_stripe(&self, addresses: &mut Vec<Address>) {
        let count = addresses.len();
        if count < self.stripes.len() {
            return;
        }
        // A counting sort, through the vector's second half.
        let mut starts = [0_u16; MAX_STRIPES];
        addresses.extend_from_within(..);
        let (sorted, unsorted) = addresses.split_at_mut(count);
        for address in &*unsorted {
            starts[self.index(address.hash)] += 1;
        }
        let mut total = 0;
        for start in &mut starts[..self.stripes.len()] {
            total += std::mem::replace(start, total);
        }
        for address in &*unsorted {
            let place = &mut starts[self.index(address.hash)];
            sorted[usize::from(*place)] = *address;
            *place += 1;
        }
        addresses.truncate(count);
    }

    /// Prepares for this thread's reads.
    pub(super) fn enrol(&self) -> Row {
        self.seats.enrol()
    }

    /// Reads the table that a key is in: through this thread's lease if it has one.
    #[inline]
    pub(super) fn view<T>(
        &self,
        row: Row,
        hash: KeyHash,
        read: impl FnOnce(&Table<K, V>) -> T,
    ) -> T {
        let index = self.index(hash);
        if let Some(lease) = self.seats.lease(row, index)
            && let Some(table) = &*lease
        {
            return read(table);
        }
        let stripe = self.stripes[index].read();
        let result = read(&stripe.table);
        if stripe.table.note_read(row) {
            drop(stripe);
            self.lend(index);
        }
        result
    }

    #[cold]
    fn lend(&self, index: usize) {
        self.stripes[index].write().table.lend();
    }

    /// Every stripe, in the order in which several must be locked.
    pub(super) fn stripes(&self) -> impl Iterator<Item = &StripeLock<K, V>> {
        self.stripes.iter().map(|stripe| &**stripe)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn neighbouring_keys_reach_every_stripe() {
        let hasher = foldhash::fast::FixedState::with_seed(1);
        let stripe = |key| (hash_key(&hasher, &key).0 >> STRIPE_SHIFT) as usize % MAX_STRIPES;
        let reached: BTreeSet<_> = (0..32 * MAX_STRIPES).map(stripe).collect();
        assert_eq!(reached.len(), MAX_STRIPES);
    }
}
