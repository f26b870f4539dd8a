//! The entries and loads of the keys that share a lock.

use super::loads::{Backoffs, Flights, WriteQueues};
use super::read_biased::ReadBiased;
use super::table::{Footprint, Table};

/// Outside the store it can only be read. A transaction is the way to change it.
#[repr(C)] // The table's header shares a cache line with the lock word.
pub(crate) struct Stripe<K, V> {
    pub(super) table: ReadBiased<Table<K, V>>,
    pub(super) flights: Flights<K, V>,
    pub(super) writes: WriteQueues<K>,
    pub(super) backoffs: Backoffs<K>,
}

impl<K, V> Stripe<K, V> {
    pub(super) fn footprint(&self) -> Footprint {
        let mut total = self.table.footprint();
        total += Footprint::of(self.flights.bytes() + self.backoffs.bytes());
        total
    }

    #[inline]
    pub(crate) fn table(&self) -> &Table<K, V> {
        &self.table
    }

    #[inline]
    pub(crate) fn flights(&self) -> &Flights<K, V> {
        &self.flights
    }

    #[inline]
    pub(crate) fn writes(&self) -> &WriteQueues<K> {
        &self.writes
    }

    #[inline]
    pub(crate) fn backoffs(&self) -> &Backoffs<K> {
        &self.backoffs
    }
}
