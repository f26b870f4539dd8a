//! Stands in for `handle.rs` in a model: one runtime that every thread is in, and never stops.
//!
//! Each task is a thread of the model, so one that never ends is reported as a deadlock.

pub(crate) use shuttle::future::yield_now;
use tokio::runtime::Handle;

use crate::error::ErrorKind;
use crate::sync::block_on;

#[derive(Clone)]
pub(crate) struct Runtime;

impl Runtime {
    pub(crate) fn is_current(&self) -> bool {
        true
    }

    pub(crate) fn enter<T>(&self, run: impl FnOnce() -> T) -> T {
        run()
    }

    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        shuttle::thread::spawn(|| block_on(task));
    }
}

/// Lasts for as long as the schedule chooses.
pub(crate) async fn sleep(_: std::time::Duration) {
    yield_now().await;
}

/// Only a manual clock works in a model.
pub(crate) fn caller_has_timers() -> bool {
    false
}

pub(crate) fn is_in_task_with_timers() -> bool {
    true
}

pub(crate) struct Runtimes;

impl Runtimes {
    pub(crate) fn new(_chosen: Option<Handle>) -> Self {
        Self
    }

    pub(crate) fn find(&self) -> Result<Runtime, ErrorKind> {
        Ok(Runtime)
    }

    pub(crate) fn is_chosen(&self) -> bool {
        false
    }

    pub(crate) fn remember(&self, _runtime: Option<&Runtime>) {}
}
