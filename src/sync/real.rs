//! The locks, atomics and per-thread state of an ordinary build.

use std::pin::pin;
pub(crate) use std::sync::OnceLock;
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, fence};
use std::task::{Context, Poll, Wake, Waker};
pub(crate) use std::thread_local;
use std::time::{Duration, Instant};

use super::cores::pretended_cores;

pub(crate) use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
pub(crate) use tokio::sync::Notify;
pub(crate) use try_lock::{Locked, TryLock};

/// Each takes some tens of nanoseconds.
const READ_SPINS: u32 = 64;

/// One `T` for each thread that asks, all of which any thread can list.
pub(crate) type PerThread<T> = ::thread_local::ThreadLocal<T>;

/// Declares statics that the whole process shares.
macro_rules! global {
    ($($item:item)*) => { $($item)* };
}
pub(crate) use global;

/// How many threads can run at once.
pub(crate) fn cores() -> usize {
    // Asking reads several files on Linux, which would dominate building a cache.
    static CORES: OnceLock<usize> = OnceLock::new();
    *CORES.get_or_init(|| {
        pretended_cores()
            .or(std::thread::available_parallelism().ok())
            .map_or(1, usize::from)
    })
}

/// Retries until another thread leaves a short critical section. If that thread has lost its core,
/// this one sleeps, so that no priority can keep it from running.
pub(crate) fn spin_until<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let backoff = crossbeam_utils::Backoff::new();
    loop {
        match attempt() {
            Some(value) => return value,
            None if backoff.is_completed() => std::thread::sleep(Duration::from_micros(20)),
            None => backoff.snooze(),
        }
    }
}

/// Takes a read lock. A writer holds one for less time than it takes to give up the core, which the
/// lock would do almost at once. So this first spins, for a microsecond or two.
#[inline]
pub(crate) fn read_promptly<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    #[cold]
    fn wait<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
        let mut attempts = (0..READ_SPINS).map(|_| {
            std::hint::spin_loop();
            lock.try_read()
        });
        attempts
            .find_map(|guard| guard)
            .unwrap_or_else(|| lock.read())
    }
    lock.try_read().unwrap_or_else(|| wait(lock))
}

/// Parks this thread until a future that needs no runtime is ready.
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    loop {
        if let Some(value) = block_on_for(None, &mut future) {
            return value;
        }
    }
}

/// The same, but it gives up after `limit`.
pub(crate) fn block_on_for<T>(
    limit: Option<Duration>,
    future: impl Future<Output = T>,
) -> Option<T> {
    struct Unpark(std::thread::Thread);
    impl Wake for Unpark {
        fn wake(self: std::sync::Arc<Self>) {
            self.0.unpark();
        }
    }
    let waker = Waker::from(std::sync::Arc::new(Unpark(std::thread::current())));
    let (mut future, began) = (pin!(future), Instant::now());
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(value);
        }
        match limit {
            Some(limit) => std::thread::park_timeout(limit.checked_sub(began.elapsed())?),
            None => std::thread::park(),
        }
    }
}
