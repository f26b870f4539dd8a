//! The options that need a runtime, which only the async handles have.

use std::time::Duration;

use tokio::runtime::Handle;

use super::{Builder, OnTokio};

impl<K, V, H: OnTokio, S> Builder<K, V, H, S> {
    /// Once an entry is this old, the next read that could load it starts a reload in the
    /// background and gets the old value. It must be shorter than
    /// [`expire_after_write`](Self::expire_after_write).
    ///
    /// A failed refresh keeps the old value and its age. The next is not tried until a quarter
    /// of that age has passed again: at least 100 ms, and at most 30 s.
    pub fn refresh_after_write(mut self, age: Duration) -> Self {
        self.config.refresh_after_write = Some(age);
        self
    }

    /// Drops a load that takes longer, and gives its callers
    /// [`ErrorKind::Timeout`](crate::ErrorKind::Timeout).
    ///
    /// The default is 60 seconds, since a hung load would otherwise hold its key for ever.
    pub fn load_timeout(mut self, timeout: Duration) -> Self {
        self.config.load_timeout = Some(timeout);
        self
    }

    /// Runs all loads and upkeep on this runtime, which must have timers enabled.
    ///
    /// By default a load runs on its caller's runtime, and upkeep on the first that needs it.
    pub fn runtime(mut self, runtime: Handle) -> Self {
        self.runtime = Some(runtime);
        self
    }
}
