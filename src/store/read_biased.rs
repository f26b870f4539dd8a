//! Lets threads read a quiet stripe without touching its lock.
//!
//! A read lock is two locked instructions on a word that all readers share, which is most of the
//! cost of a hit and does not scale. So once a stripe has gone many reads without a write, it becomes
//! *biased* toward readers: each thread keeps a reference to its table in a *reader slot* of its
//! own, and a read locks only that. The next write first *revokes* the bias, by emptying every
//! slot. The idea is that of BRAVO (Dice and Kogan, 2019); here `Arc::get_mut` proves that no reader
//! is left, so it needs no `unsafe`.
//!
//! A slot is filled only under the stripe's read lock, and the bias changes only under its write
//! lock. So a revocation, which holds that lock, cannot miss a slot.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crate::sync::{
    AtomicBool, AtomicU64, Locked, OnceLock, Ordering, Size, TryLock, cores, spin_until,
};

/// A bias begins after so many reads with no write: about what its revocation will cost...
const QUIET_READS: usize = 16;
/// ...with this many more for each reader that the last one had to visit.
const QUIET_READS_PER_READER: usize = 4;
/// Empty slots at the end of a row, so that two threads' slots never share a cache line.
const SPARE_SLOTS: usize = 6;
/// Enough that threads seldom share a row, and few enough for a revocation to look through.
const ROWS_PER_CORE: usize = Size::ReaderRows.or(4);

/// One thread's reference to one stripe's table.
struct ReaderSlot<T> {
    /// Whether `table` is worth locking.
    is_filled: AtomicBool,
    table: TryLock<Option<Arc<T>>>,
}

/// Which row of slots a thread uses. Two threads that share one take the lock when they collide.
#[derive(Clone, Copy)]
pub(super) struct ReaderRow(usize);

type SlotRows<T> = Arc<[OnceLock<Box<[ReaderSlot<T>]>>]>;

/// SlotRows of slots, each with one for every stripe.
pub(super) struct Readers<T> {
    rows: SlotRows<T>,
    registered: AtomicU64,
    stripes: usize,
}

#[inline]
fn slot<T>(rows: &SlotRows<T>, row: ReaderRow, stripe: usize) -> Option<&ReaderSlot<T>> {
    rows.get(row.0)?.get()?.get(stripe)
}

fn quiet_reads(readers: usize) -> u64 {
    Size::QuietReads.or(QUIET_READS + QUIET_READS_PER_READER * readers) as u64
}

impl<T> Readers<T> {
    pub(super) fn new(stripes: usize) -> Self {
        let rows = (0..cores().saturating_mul(ROWS_PER_CORE)).map(|_| OnceLock::new());
        Self {
            rows: rows.collect(),
            registered: AtomicU64::new(0),
            stripes,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        let made = self.rows.iter().filter_map(OnceLock::get);
        size_of_val(&*self.rows) + made.map(|row| size_of_val(&**row)).sum::<usize>()
    }

    /// Gives a thread its slots, so that no later read has to allocate them.
    pub(super) fn register(&self) -> ReaderRow {
        let row = self.registered.fetch_add(1, Ordering::Relaxed) as usize % self.rows.len();
        let empty = |_| ReaderSlot {
            is_filled: AtomicBool::new(false),
            table: TryLock::new(None),
        };
        self.rows[row].get_or_init(|| (0..self.stripes + SPARE_SLOTS).map(empty).collect());
        ReaderRow(row)
    }

    /// A row's reference to a stripe's table, which a revocation waits for. It is empty if one has
    /// just happened.
    #[inline]
    pub(super) fn lock(&self, row: ReaderRow, stripe: usize) -> Option<Locked<'_, Option<Arc<T>>>> {
        let slot = slot(&self.rows, row, stripe)?;
        slot.is_filled
            .load(Ordering::Relaxed)
            .then(|| slot.table.try_lock())?
    }
}

/// A stripe's table. Any mutable use revokes its bias.
#[repr(C)] // What a read needs comes first, in the lock word's cache line.
pub(super) struct ReadBiased<T> {
    is_biased: bool,
    /// Reads left before it becomes biased. Readers race on it, which only delays that.
    reads_left: AtomicU64,
    /// The table while there is no bias, and otherwise an empty one.
    own: T,
    /// The reverse. It is allocated ahead, as a hit must not allocate.
    shared: Arc<T>,
    quiet_reads: u64,
    stripe: usize,
    rows: SlotRows<T>,
}

impl<T> ReadBiased<T> {
    pub(super) fn new(own: T, spare: T, stripe: usize, readers: &Readers<T>) -> Self {
        let quiet_reads = quiet_reads(0);
        Self {
            is_biased: false,
            reads_left: AtomicU64::new(quiet_reads),
            own,
            shared: Arc::new(spare),
            quiet_reads,
            stripe,
            rows: readers.rows.clone(),
        }
    }

    /// Notes a read under the stripe's lock, and returns whether it is time to call `bias`.
    #[inline]
    pub(super) fn note_read(&self, row: ReaderRow) -> bool {
        if self.is_biased {
            self.fill(row);
            return false;
        }
        let left = self.reads_left.load(Ordering::Relaxed);
        self.reads_left
            .store(left.saturating_sub(1), Ordering::Relaxed);
        left == 0
    }

    #[cold]
    fn fill(&self, row: ReaderRow) {
        if let Some(slot) = slot(&self.rows, row, self.stripe)
            && let Some(mut table) = slot.table.try_lock()
        {
            *table = Some(self.shared.clone());
            slot.is_filled.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn bias(&mut self) {
        if !self.is_biased {
            self.swap();
        }
    }

    /// Waits for the reads under way, as taking a write lock would.
    #[cold]
    fn revoke(&mut self) {
        let mut readers = 0;
        for slot in self
            .rows
            .iter()
            .filter_map(|row| row.get()?.get(self.stripe))
        {
            if slot.is_filled.load(Ordering::Relaxed) {
                // First, so that a busy reader moves to the lock and leaves its slot free.
                slot.is_filled.store(false, Ordering::Relaxed);
                *spin_until(|| slot.table.try_lock()) = None;
                readers += 1;
            }
        }
        self.quiet_reads = quiet_reads(readers);
        self.swap();
    }

    /// Moves the table between its two places.
    fn swap(&mut self) {
        // Going on would send writes to the empty table, where no reader sees them.
        let shared = Arc::get_mut(&mut self.shared).expect("every reader slot is empty");
        std::mem::swap(&mut self.own, shared);
        self.is_biased = !self.is_biased;
    }
}

impl<T> Deref for ReadBiased<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        if self.is_biased {
            &self.shared
        } else {
            &self.own
        }
    }
}

impl<T> DerefMut for ReadBiased<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        if self.is_biased {
            self.revoke();
        }
        *self.reads_left.get_mut() = self.quiet_reads;
        &mut self.own
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_slot(readers: &Readers<u8>, row: ReaderRow) -> Option<u8> {
        readers.lock(row, 0)?.as_deref().copied()
    }

    #[test]
    fn a_quiet_table_becomes_biased_and_a_write_revokes_that() {
        let readers = Readers::new(1);
        let row = readers.register();
        let mut table = ReadBiased::new(7, 0, 0, &readers);
        let quiet_reads = std::iter::repeat_with(|| table.note_read(row)).position(|due| due);
        assert_eq!(quiet_reads, Some(table.quiet_reads as usize));
        table.bias();
        table.note_read(row);
        assert_eq!((in_slot(&readers, row), *table), (Some(7), 7));

        *table += 1;
        assert_eq!((in_slot(&readers, row), *table), (None, 8));
        assert!(!table.note_read(row));
    }
}
