//! Stands in for `runtime.rs` in a model: one runtime that every thread is in, and never stops.
//!
//! Each task is a thread of the model, so one that never ends is reported as a deadlock.

pub(super) use shuttle::future::yield_now;
use tokio::runtime::Handle;

use crate::error::ErrorKind;
use crate::sync::block_on;

#[derive(Clone)]
pub(super) struct Runtime;

impl Runtime {
    pub(super) fn is_current(&self) -> bool {
        true
    }

    pub(super) fn enter<T>(&self, run: impl FnOnce() -> T) -> T {
        run()
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        shuttle::thread::spawn(|| block_on(task));
    }
}

/// Lasts for as long as the schedule chooses.
pub(super) async fn sleep(_: std::time::Duration) {
    yield_now().await;
}

/// Only a manual clock works in a model.
pub(super) fn caller_has_timers() -> bool {
    false
}

pub(super) struct Runtimes;

impl Runtimes {
    pub(super) fn new(_chosen: Option<Handle>) -> Self {
        Self
    }

    pub(super) fn find(&self) -> Result<Runtime, ErrorKind> {
        Ok(Runtime)
    }

    pub(super) fn is_chosen(&self) -> bool {
        false
    }

    pub(super) fn remember(&self, _runtime: Option<&Runtime>) {}
}
