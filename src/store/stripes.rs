//! A cache's stripes, each made when it is first written to.
//!
//! A lock-free table reads a little faster when small, but it misses and writes at half the speed,
//! and cannot promise when a removed value is dropped.

use crossbeam_utils::CachePadded;

use super::read_biased::{ReadBiased, ReaderRow, Readers};
use super::stripe::Stripe;
use super::table::{Layout, Position, Table};
use crate::sync::{
    OnceLock, Ordering, RwLock, RwLockReadGuard, RwLockWriteGuard, Size, cores, fence,
    read_promptly,
};
use crate::types::KeyHash;

/// Enough that two threads seldom want the same stripe.
const STRIPES_PER_CORE: usize = Size::Stripes.or(8);
/// A stripe of this size grows in tens of microseconds, and holds nobody up for longer.
const ENTRIES_PER_STRIPE: u64 = 2_048;
/// Each costs about a kilobyte once used, and every thread has a reader slot for each.
pub(super) const MAX_STRIPES: usize = Size::MaxStripes.or(256);
/// A stripe's table uses the low bits of a hash and the top seven, so stripes use neither.
const STRIPE_SHIFT: u32 = 40;
/// `initial_capacity` is a hint, and is not followed into gigabytes.
const MAX_RESERVED: usize = 1 << 24;

/// Hashes a stored key again.
pub(crate) type Rehash<K> = Box<dyn Fn(&K) -> KeyHash + Send + Sync>;

pub(super) type StripeGuard<'a, K, V> = RwLockWriteGuard<'a, Stripe<K, V>>;
type StripeLock<K, V> = Box<CachePadded<RwLock<Stripe<K, V>>>>;

pub(super) struct Stripes<K, V> {
    locks: Box<[OnceLock<StripeLock<K, V>>]>,
    readers: Readers<Table<K, V>>,
    layout: Layout,
    /// The entries that each table always has room for.
    reserved: usize,
}

impl<K, V> Stripes<K, V> {
    pub(super) fn new(most_entries: u64, initial_entries: usize, layout: Layout) -> Self {
        let for_size = (most_entries / ENTRIES_PER_STRIPE).min(MAX_STRIPES as u64) as usize;
        let for_cores = cores().saturating_mul(STRIPES_PER_CORE);
        let count = for_size.max(for_cores).min(MAX_STRIPES).next_power_of_two();
        let reserved = (initial_entries.min(MAX_RESERVED) as u64).min(most_entries) as usize;
        let stripes = Self {
            locks: (0..count).map(|_| OnceLock::new()).collect(),
            readers: Readers::new(count),
            layout,
            reserved: reserved.div_ceil(count),
        };
        if reserved > 0 {
            (0..count).for_each(|index| _ = stripes.make(index));
        }
        stripes
    }

    #[inline]
    pub(super) fn count(&self) -> usize {
        self.locks.len()
    }

    pub(super) fn layout(&self) -> Layout {
        self.layout
    }

    /// What they take when empty. Each has a second table, for when it is biased.
    pub(super) fn bytes(&self) -> usize {
        let each = size_of::<CachePadded<RwLock<Stripe<K, V>>>>() + size_of::<Table<K, V>>();
        size_of_val(&*self.locks) + self.readers.bytes() + self.indices().count() * each
    }

    pub(super) fn reserved(&self) -> usize {
        self.reserved
    }

    #[inline]
    pub(super) fn index(&self, hash: KeyHash) -> usize {
        (hash.0 >> STRIPE_SHIFT) as usize & (self.count() - 1)
    }

    /// The stripes that exist. One that is missed here sees all that was stored before this call.
    pub(super) fn indices(&self) -> impl Iterator<Item = usize> {
        fence(Ordering::SeqCst);
        (0..self.count()).filter(|&index| self.locks[index].get().is_some())
    }

    #[inline]
    pub(super) fn read(&self, index: usize) -> Option<RwLockReadGuard<'_, Stripe<K, V>>> {
        Some(read_promptly(self.locks.get(index)?.get()?))
    }

    #[inline]
    pub(super) fn write(&self, index: usize) -> StripeGuard<'_, K, V> {
        self.locks[index]
            .get()
            .unwrap_or_else(|| self.make(index))
            .write()
    }

    #[cold]
    fn make(&self, index: usize) -> &StripeLock<K, V> {
        let (stripe, bits) = (index as u32, self.count().ilog2());
        let empty = || Table::new(Position { stripe, bits }, self.layout);
        let lock = self.locks[index].get_or_init(|| {
            let mut table = empty();
            table.reserve(self.reserved);
            Box::new(CachePadded::new(RwLock::new(Stripe {
                table: ReadBiased::new(table, empty(), index, &self.readers),
                flights: Default::default(),
                writes: Default::default(),
                backoffs: Default::default(),
            })))
        });
        fence(Ordering::SeqCst);
        lock
    }

    pub(super) fn register_reader(&self) -> ReaderRow {
        self.readers.register()
    }

    /// Reads a stripe's table: through this thread's reader slot if that is filled.
    #[inline]
    pub(super) fn view<T>(
        &self,
        row: ReaderRow,
        index: usize,
        read: impl FnOnce(&Table<K, V>) -> Option<T>,
    ) -> Option<T> {
        if let Some(slot) = self.readers.lock(row, index)
            && let Some(table) = &*slot
        {
            return read(table);
        }
        let stripe = self.read(index)?;
        let result = read(&stripe.table);
        if stripe.table.note_read(row) {
            drop(stripe);
            self.bias(index);
        }
        result
    }

    #[cold]
    fn bias(&self, index: usize) {
        self.write(index).table.bias();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn neighbouring_keys_reach_every_stripe() {
        let hasher = foldhash::fast::FixedState::with_seed(1);
        let stripes = Stripes::<(), ()>::new(u64::MAX, 0, Layout::default());
        let stripe = |key| stripes.index(KeyHash::of(&key, &hasher));
        let reached: BTreeSet<_> = (0..32 * MAX_STRIPES).map(stripe).collect();
        assert_eq!(reached.len(), MAX_STRIPES);
    }
}
