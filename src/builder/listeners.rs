//! The options that hear of removals.

use super::{Builder, OnTokio};
use crate::values::RemovalCause;

impl<K, V, H, S> Builder<K, V, H, S> {
    /// Calls `listener` once for every value that leaves, except when the cache itself is dropped.
    ///
    /// It runs with no lock held, on whichever thread removed the value, and may call the cache.
    /// A slow listener slows writers down. If it panics, it is still called for later values.
    #[doc(alias = "removalListener")]
    pub fn removal_listener(
        mut self,
        listener: impl Fn(K, V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.hooks.listeners.removal = Some(Box::new(listener));
        self
    }

    /// As [`removal_listener`](Self::removal_listener), but only for the values that the cache
    /// itself [evicted](RemovalCause::was_evicted). A cache may have both.
    #[doc(alias = "evictionListener")]
    pub fn eviction_listener(
        mut self,
        listener: impl Fn(K, V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.hooks.listeners.eviction = Some(Box::new(listener));
        self
    }
}

impl<K, V, H: OnTokio, S> Builder<K, V, H, S> {
    /// As [`removal_listener`](Self::removal_listener), for a listener that returns a future.
    ///
    /// The futures run in a task, one at a time and in order, and never slow a writer down. Up to
    /// 65,536 notices wait their turn. More are dropped, counted in
    /// [`Stats::dropped_notices`](crate::Stats::dropped_notices), and logged.
    /// [`settle`](crate::AsyncCache::settle) waits for the listener, so the listener must not await it.
    ///
    /// ```
    /// # async fn audit(_: u64, _: cortado::RemovalCause) {}
    /// let sessions = cortado::AsyncCache::<u64, String>::builder()
    ///     .max_capacity(1_000)
    ///     .async_removal_listener(|id, _, cause| async move { audit(id, cause).await })
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias = "async_eviction_listener")]
    pub fn async_removal_listener<Fut>(
        mut self,
        listener: impl Fn(K, V, RemovalCause) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.hooks.listeners.asynchronous = Some(Box::new(move |key, value, cause| {
            Box::pin(listener(key, value, cause))
        }));
        self
    }
}
