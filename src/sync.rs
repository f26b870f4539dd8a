//! The one source of locks, atomics and per-thread state, so that a model checker can stand in.

pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
pub(crate) use std::thread_local;

pub(crate) use parking_lot::{Mutex, MutexGuard, RwLock};

/// One `T` for each thread that asks, all of which any thread can list.
pub(crate) type PerThread<T> = ::thread_local::ThreadLocal<T>;

/// How many threads can run at once.
pub(crate) fn cores() -> usize {
    // Asking reads several files on Linux, which would dominate building a cache.
    static CORES: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
    *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}
