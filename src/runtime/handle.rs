//! Finds the tokio runtime that a cache's tasks run on.
//!
//! A cache belongs to no runtime unless it is given one. Each load runs where its caller does, so
//! a cache in a `static` outlives any of them. Callers outside a runtime borrow the last one known.

use std::cell::Cell;
use std::time::Duration;

use tokio::runtime::{Handle, Id};
pub(crate) use tokio::task::yield_now;
pub(crate) use tokio::time::sleep;

use crate::error::ErrorKind;
use crate::panics::contain;
use crate::sync::{Mutex, thread_local};

thread_local! {
    /// The last runtime that this thread asked about, and whether it has timers.
    static PROBED: Cell<Option<(Id, bool)>> = const { Cell::new(None) };
}

/// A runtime that can run loads.
#[derive(Clone)]
pub(crate) struct Runtime {
    handle: Handle,
    is_current: bool,
}

impl Runtime {
    /// Whether the calling thread is in this runtime, and so may poll its futures.
    #[inline]
    pub(crate) fn is_current(&self) -> bool {
        self.is_current
    }

    /// Runs code that may ask tokio for the current runtime.
    #[inline]
    pub(crate) fn enter<T>(&self, run: impl FnOnce() -> T) -> T {
        let _entered = (!self.is_current).then(|| self.handle.enter());
        run()
    }

    /// A runtime that has shut down drops the task at once, or later, and never polls it.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        drop(self.handle.spawn(task));
    }

    /// Tokio has no way to ask but to make a timer and see whether that panics.
    #[inline]
    fn has_timers(&self) -> bool {
        let id = self.handle.id();
        PROBED.with(|probed| match probed.get() {
            Some((known, answer)) if known == id => answer,
            _ => {
                let answer =
                    contain(|| self.enter(|| drop(tokio::time::sleep(Duration::ZERO)))).is_ok();
                probed.set(Some((id, answer)));
                answer
            }
        })
    }
}

pub(crate) fn caller_has_timers() -> bool {
    Handle::try_current().is_ok_and(|handle| {
        Runtime {
            handle,
            is_current: true,
        }
        .has_timers()
    })
}

/// Whether this thread is in a task, and the last runtime that it asked about had timers.
#[inline]
pub(crate) fn is_in_task_with_timers() -> bool {
    matches!(PROBED.with(Cell::get), Some((_, true))) && tokio::task::try_id().is_some()
}

pub(crate) struct Runtimes {
    chosen: Option<Handle>,
    /// Where the cache was built or its task last ran, until that is known to have stopped.
    last_known: Mutex<Option<Handle>>,
}

impl Runtimes {
    pub(crate) fn new(chosen: Option<Handle>) -> Self {
        Self {
            chosen,
            last_known: Mutex::new(Handle::try_current().ok()),
        }
    }

    #[inline]
    pub(crate) fn find(&self) -> Result<Runtime, ErrorKind> {
        let runtime = match (&self.chosen, Handle::try_current()) {
            (None, Ok(handle)) => Runtime {
                handle,
                is_current: true,
            },
            (Some(chosen), Ok(handle)) if chosen.id() == handle.id() => Runtime {
                handle,
                is_current: true,
            },
            (Some(chosen), _) => Runtime {
                handle: chosen.clone(),
                is_current: false,
            },
            (None, Err(_)) => {
                let handle = self.last_known.lock().clone().ok_or(ErrorKind::NoRuntime)?;
                Runtime {
                    handle,
                    is_current: false,
                }
            }
        };
        if runtime.has_timers() {
            Ok(runtime)
        } else {
            Err(ErrorKind::NoRuntime)
        }
    }

    pub(crate) fn is_chosen(&self) -> bool {
        self.chosen.is_some()
    }

    pub(crate) fn remember(&self, runtime: Option<&Runtime>) {
        let old = std::mem::replace(
            &mut *self.last_known.lock(),
            runtime.map(|runtime| runtime.handle.clone()),
        );
        drop(old);
    }
}
