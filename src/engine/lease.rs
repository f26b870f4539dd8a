//! Lets threads read a quiet stripe without touching its lock.
//!
//! A read lock is two locked instructions on a word that all readers share, which is most of the
//! cost of a hit and does not scale. So once a stripe has gone many reads without a write, it lends
//! its table out: each thread keeps a reference in a seat of its own, and a read locks only that.
//! The next write first takes every reference back. The idea is that of BRAVO (Dice and Kogan,
//! 2019); here `Arc::get_mut` proves that no reader is left, so it needs no `unsafe`.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use crate::sync::{
    AtomicBool, AtomicU64, Locked, OnceLock, Ordering, Size, TryLock, cores, spin_until,
};

/// Recalling a lease costs about as much as this many reads save, for each core that holds one.
const QUIET_READS_PER_CORE: usize = 32;
/// Empty seats at the end of a row, so that two threads' seats never share a cache line.
const SPARE_SEATS: usize = 6;
/// Enough that threads seldom share a row, and few enough for a recall to look through.
const ROWS_PER_CORE: usize = Size::SeatRows.or(4);

/// One thread's hold on one stripe.
struct Seat<T> {
    /// Whether `lease` is worth locking. It changes only under the stripe's lock.
    taken: AtomicBool,
    lease: TryLock<Option<Arc<T>>>,
}

/// A leased table, which cannot be recalled until this is dropped.
pub(super) type Lease<'a, T> = Locked<'a, Option<Arc<T>>>;

/// Which row of seats a thread uses. Two threads that share one take the lock when they collide.
#[derive(Clone, Copy)]
pub(super) struct Row(usize);

/// Rows of seats, each with one for every stripe.
pub(super) struct Seats<T> {
    rows: Rows<T>,
    enrolled: AtomicU64,
    stripes: usize,
}

type Rows<T> = Arc<[OnceLock<Box<[Seat<T>]>>]>;

#[inline]
fn seat<T>(rows: &Rows<T>, row: Row, stripe: usize) -> Option<&Seat<T>> {
    rows.get(row.0)?.get()?.get(stripe)
}

impl<T> Seats<T> {
    pub(super) fn new(stripes: usize) -> Self {
        let rows = (0..cores().saturating_mul(ROWS_PER_CORE))
            .map(|_| OnceLock::new())
            .collect();
        Self {
            rows,
            enrolled: AtomicU64::new(0),
            stripes,
        }
    }

    /// Gives a thread its seats, so that no later read has to allocate them.
    pub(super) fn enrol(&self) -> Row {
        let row = self.enrolled.fetch_add(1, Ordering::Relaxed) as usize % self.rows.len();
        let seat = |_| Seat {
            taken: AtomicBool::new(false),
            lease: TryLock::new(None),
        };
        self.rows[row].get_or_init(|| (0..self.stripes + SPARE_SEATS).map(seat).collect());
        Row(row)
    }

    /// A row's lease on a stripe. It is empty if it was recalled just now.
    #[inline]
    pub(super) fn lease(&self, row: Row, stripe: usize) -> Option<Lease<'_, T>> {
        let seat = seat(&self.rows, row, stripe)?;
        if seat.taken.load(Ordering::Relaxed) {
            seat.lease.try_lock()
        } else {
            None
        }
    }
}

/// A stripe's table, which it may lend. Any mutable use recalls it.
#[repr(C)] // What a read needs comes first, in the lock word's cache line.
pub(super) struct Lender<T> {
    lent: bool,
    /// Reads left before the table is lent. Readers race on it, which only delays that.
    patience: AtomicU64,
    /// The table while it is not lent, and otherwise an empty one.
    own: T,
    /// The reverse. It is allocated ahead, as a hit must not allocate.
    shared: Arc<T>,
    full_patience: u64,
    stripe: usize,
    rows: Rows<T>,
}

impl<T> Lender<T> {
    pub(super) fn new(own: T, spare: T, stripe: usize, seats: &Seats<T>) -> Self {
        let full_patience = Size::LeasePatience.or(QUIET_READS_PER_CORE * cores().max(4)) as u64;
        Self {
            lent: false,
            patience: AtomicU64::new(full_patience),
            own,
            shared: Arc::new(spare),
            full_patience,
            stripe,
            rows: seats.rows.clone(),
        }
    }

    /// Notes a read under the stripe's lock, and returns whether it is time to `lend`.
    #[inline]
    pub(super) fn note_read(&self, row: Row) -> bool {
        if self.lent {
            self.grant(row);
            return false;
        }
        let patience = self.patience.load(Ordering::Relaxed);
        self.patience
            .store(patience.saturating_sub(1), Ordering::Relaxed);
        patience == 0
    }

    #[cold]
    fn grant(&self, row: Row) {
        if let Some(seat) = seat(&self.rows, row, self.stripe)
            && let Some(mut lease) = seat.lease.try_lock()
        {
            *lease = Some(self.shared.clone());
            seat.taken.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn lend(&mut self) {
        if !self.lent {
            self.swap();
        }
    }

    /// Waits for the reads under way, as taking a write lock would.
    #[cold]
    fn recall(&mut self) {
        for seat in self
            .rows
            .iter()
            .filter_map(|row| row.get()?.get(self.stripe))
        {
            if seat.taken.load(Ordering::Relaxed) {
                // First, so that a busy reader moves to the lock and leaves its seat free.
                seat.taken.store(false, Ordering::Relaxed);
                *spin_until(|| seat.lease.try_lock()) = None;
            }
        }
        self.swap();
    }

    /// Moves the table between its two places. No seat holds it, so it is ours alone.
    fn swap(&mut self) {
        let shared = Arc::get_mut(&mut self.shared);
        debug_assert!(shared.is_some(), "a lease outlived its recall");
        if let Some(shared) = shared {
            std::mem::swap(&mut self.own, shared);
            self.lent = !self.lent;
        }
    }
}

impl<T> Deref for Lender<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        if self.lent { &self.shared } else { &self.own }
    }
}

impl<T> DerefMut for Lender<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        if self.lent {
            self.recall();
        }
        *self.patience.get_mut() = self.full_patience;
        &mut self.own
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leased(seats: &Seats<u8>, row: Row) -> Option<u8> {
        seats.lease(row, 0)?.as_deref().copied()
    }

    #[test]
    fn a_quiet_table_is_lent_and_a_write_takes_it_back() {
        let seats = Seats::new(1);
        let row = seats.enrol();
        let mut lender = Lender::new(7, 0, 0, &seats);
        let quiet_reads = std::iter::repeat_with(|| lender.note_read(row)).position(|lend| lend);
        assert_eq!(quiet_reads, Some(lender.full_patience as usize));
        lender.lend();
        lender.note_read(row);
        assert_eq!((leased(&seats, row), *lender), (Some(7), 7));

        *lender += 1;
        assert_eq!((leased(&seats, row), *lender), (None, 8));
        assert!(!lender.note_read(row));
    }
}
