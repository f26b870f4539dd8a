//! Stand-ins that let `shuttle` choose who runs next, in the shapes of the real things.
//!
//! `Arc` stays the standard one, so threads do not switch at its counts. Every ordering acts as
//! `SeqCst`.

use std::sync::PoisonError;
use std::time::Duration;

pub(crate) use shuttle::future::block_on;
pub(crate) use shuttle::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, fence};
pub(crate) use shuttle::sync::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};
pub(crate) use shuttle::thread_local;

pub(crate) type TryLock<T> = Mutex<T>;
pub(crate) type Locked<'a, T> = MutexGuard<'a, T>;

/// More threads and tasks than any model starts.
const MAX_THREADS: usize = 32;

/// Declares statics that each schedule starts afresh.
macro_rules! global {
    ($($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;)*) => {
        shuttle::lazy_static! { $($(#[$doc])* static ref $name: $type = $value;)* }
    };
}
pub(crate) use global;

/// A model has no real time, so the limit never passes.
pub(crate) fn block_on_for<T>(_: Option<Duration>, future: impl Future<Output = T>) -> Option<T> {
    Some(block_on(future))
}

pub(crate) fn cores() -> usize {
    super::cores::pretended_cores().map_or(1, usize::from)
}

/// Lets another thread run here. Unlike a yield, it does not lower this one's priority.
fn switch() {
    shuttle::thread::sleep(Duration::ZERO);
}

pub(crate) fn spin_until<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    loop {
        match attempt() {
            Some(value) => return value,
            None => shuttle::thread::yield_now(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Mutex<T>(shuttle::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) struct RwLock<T>(shuttle::sync::RwLock<T>);

impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(shuttle::sync::RwLock::new(value))
    }

    pub(crate) fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) fn read_promptly<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    lock.read()
}

pub(crate) struct OnceLock<T>(std::sync::OnceLock<T>);

impl<T> OnceLock<T> {
    pub(crate) fn new() -> Self {
        Self(std::sync::OnceLock::new())
    }

    pub(crate) fn get(&self) -> Option<&T> {
        switch();
        self.0.get()
    }

    pub(crate) fn set(&self, value: T) -> Result<(), T> {
        switch();
        self.0.set(value)
    }

    /// `make` runs outside the real lock, on which a switch would block the whole model.
    pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| {
            let value = make();
            self.0.get_or_init(|| value)
        })
    }

    pub(crate) fn take(&mut self) -> Option<T> {
        self.0.take()
    }
}

pub(crate) struct PerThread<T>([std::sync::OnceLock<Box<T>>; MAX_THREADS]);

impl<T> PerThread<T> {
    pub(crate) fn new() -> Self {
        Self(Default::default())
    }

    fn own(&self) -> &std::sync::OnceLock<Box<T>> {
        &self.0[usize::from(shuttle::current::me())]
    }

    pub(crate) fn get(&self) -> Option<&T> {
        self.own().get().map(Box::as_ref)
    }

    pub(crate) fn get_or(&self, make: impl FnOnce() -> T) -> &T {
        self.own().get_or_init(|| Box::new(make()))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter_map(|one| one.get().map(Box::as_ref))
    }
}

/// Tokio's own, which needs no runtime, with a switch before each step.
#[derive(Default)]
pub(crate) struct Notify(tokio::sync::Notify);

impl Notify {
    pub(crate) fn new() -> Self {
        Self::default()
    }

    pub(crate) fn notify_one(&self) {
        switch();
        self.0.notify_one();
    }

    pub(crate) fn notify_waiters(&self) {
        switch();
        self.0.notify_waiters();
    }

    pub(crate) fn notified(&self) -> impl Future<Output = ()> {
        switch();
        let notified = self.0.notified();
        async {
            switch();
            notified.await;
        }
    }
}
