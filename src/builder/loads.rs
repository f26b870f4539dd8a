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
    #[doc(alias = "refreshAfterWrite")]
    pub fn refresh_after_write(mut self, age: Duration) -> Self {
        self.config.refresh_after_write = Some(age);
        self
    }

    /// As [`refresh_after_write`](Self::refresh_after_write), with an age for each entry.
    pub fn refresh_after(
        mut self,
        age: impl Fn(&K, &V) -> Duration + Send + Sync + 'static,
    ) -> Self {
        self.hooks.rules.refresh_after = Some(Box::new(age));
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

    /// Runs all loads and maintenance on this runtime, which must have timers enabled.
    ///
    /// By default a load runs on its caller's runtime, and maintenance on the first that needs it.
    /// Give one if callers use current-thread runtimes that are only driven now and then: a task
    /// left on such a runtime waits, with its callers, until that runtime runs again or is dropped.
    ///
    /// Tokio can only show that a runtime lacks timers by panicking. The cache catches that panic
    /// and answers [`ErrorKind::NoRuntime`](crate::ErrorKind::NoRuntime), but it is still printed,
    /// and is fatal with `panic = "abort"`.
    #[doc(alias = "executor")]
    pub fn runtime(mut self, runtime: Handle) -> Self {
        self.hooks.runtime = Some(runtime);
        self
    }
}
