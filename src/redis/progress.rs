//! Timeouts that mean "nothing has happened", and not "this has taken long".
//!
//! A wait behind our own calls says nothing against the server, and nor does a runtime that is too busy
//! to read the reply. So a timeout watches a count of progress, in several short sleeps. Each of those
//! ends only after the runtime has had a turn at its other work.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::sync::{AtomicU64, Ordering};

/// How many sleeps make up one timeout.
const STEPS: u32 = 8;
/// Tokio's timers are no finer.
const SHORTEST_STEP: Duration = Duration::from_millis(1);

/// A count that grows whenever something is heard from a server. Its clones are the same count.
#[derive(Clone, Default)]
pub(super) struct Progress(Arc<AtomicU64>);

impl Progress {
    pub(super) fn note(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn count(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

pub(super) fn step_of(timeout: Duration) -> Duration {
    (timeout / STEPS).max(SHORTEST_STEP)
}

/// Ready once `progress` has given the same answer for all of `timeout`.
pub(super) async fn silence<T: PartialEq>(timeout: Duration, mut progress: impl FnMut() -> T) {
    let (step, mut seen, mut silent) = (step_of(timeout), progress(), Duration::ZERO);
    while silent < timeout {
        sleep(step).await;
        let last = std::mem::replace(&mut seen, progress());
        silent = if last == seen {
            silent.saturating_add(step)
        } else {
            Duration::ZERO
        };
    }
}
