//! Makes the database as slow as a busy one, so that a small machine can overload it.
//!
//! It has slots of its own, so the database can do the same whatever limit the cache is given.

use std::{
    ops::{Add, Sub},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tokio::{sync::Semaphore, time::Instant};

/// How many queries run at once: the `max_concurrent_loads` of `defaults.toml`.
pub const SLOTS: u32 = 8;
/// Added to each query. It is long beside the scheduling delays of a busy machine.
pub const DELAY: Duration = Duration::from_millis(125);
/// Queries a second, if the SQL itself took no time.
pub const NOMINAL_CAPACITY: u32 = SLOTS * 1_000 / DELAY.as_millis() as u32;

pub struct Throttle {
    slots: Semaphore,
    finished: AtomicU64,
    busy_micros: AtomicU64,
}

/// The queries that ran to their end, and the time for which they held slots.
#[derive(Clone, Copy, Default)]
pub struct Finished {
    pub queries: u64,
    pub busy: Duration,
}

impl Default for Throttle {
    fn default() -> Self {
        Self {
            slots: Semaphore::new(SLOTS as usize),
            finished: AtomicU64::new(0),
            busy_micros: AtomicU64::new(0),
        }
    }
}

impl Throttle {
    /// A query that is dropped frees its slot at once, and is not counted as finished.
    pub async fn run<T>(&self, query: impl Future<Output = T>) -> T {
        let _slot = self.slots.acquire().await;
        let start = Instant::now();
        tokio::time::sleep(DELAY).await;
        let output = query.await;
        let micros = start.elapsed().as_micros() as u64;
        self.busy_micros.fetch_add(micros, Relaxed);
        self.finished.fetch_add(1, Relaxed);
        output
    }

    pub fn finished(&self) -> Finished {
        Finished {
            queries: self.finished.load(Relaxed),
            busy: Duration::from_micros(self.busy_micros.load(Relaxed)),
        }
    }
}

impl Finished {
    /// Queries a second with every slot in use, at the speed that these ran.
    pub fn capacity(self) -> f64 {
        if self.queries == 0 || self.busy.is_zero() {
            return NOMINAL_CAPACITY.into();
        }
        f64::from(SLOTS) * self.queries as f64 / self.busy.as_secs_f64()
    }
}

impl Add for Finished {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            queries: self.queries + other.queries,
            busy: self.busy + other.busy,
        }
    }
}

impl Sub for Finished {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            queries: self.queries.saturating_sub(earlier.queries),
            busy: self.busy.saturating_sub(earlier.busy),
        }
    }
}
