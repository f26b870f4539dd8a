//! The options that protect an origin, and that keep a service up while its origin is down.

use std::time::Duration;

use super::{Builder, ForLoadingCache, OnTokio};

impl<K, V, H: OnTokio, S> Builder<K, V, H, S> {
    /// Keeps an expired value this much longer, to answer with only if its load fails, panics,
    /// times out or is refused. An invalidated value is never served.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let prices = cortado::AsyncCache::<u64, u32>::builder()
    ///     .max_capacity(100_000)
    ///     .expire_after_write(Duration::from_secs(60))
    ///     .stale_if_error(Duration::from_secs(3_600))
    ///     .failure_backoff(Duration::from_secs(1), Duration::from_secs(30))
    ///     .max_concurrent_loads(32)
    ///     .max_queued_loads(1_000)
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn stale_if_error(mut self, grace: Duration) -> Self {
        self.config.stale_if_error = Some(grace);
        self
    }

    /// Answers with the value that [`stale_if_error`](Self::stale_if_error) keeps as soon as its
    /// load is this old, as [`Status::Stale`](crate::Status::Stale). The load goes on, and stores
    /// its result. A caller whose key has no stale value waits for the load.
    ///
    /// A caller who runs the load itself differs: `get_with_inline` drops the load when it answers,
    /// and `get_with_blocking` cannot be interrupted.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let prices = cortado::AsyncCache::<u64, u32>::builder()
    ///     .max_capacity(100_000)
    ///     .expire_after_write(Duration::from_secs(60))
    ///     .stale_if_error(Duration::from_secs(3_600))
    ///     .stale_if_slow(Duration::from_millis(200)) // for requests with a deadline of 300 ms
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn stale_if_slow(mut self, wait: Duration) -> Self {
        self.config.stale_if_slow = Some(wait);
        self
    }

    /// Leaves a key alone after its load fails, panics or times out: for `min` at first, then
    /// doubling with jitter up to `max`. Meanwhile callers get the stale value or the last error.
    ///
    /// A success, or any write or invalidation of the key, ends its back-off.
    pub fn failure_backoff(mut self, min: Duration, max: Duration) -> Self {
        self.config.failure_backoff_min = Some(min);
        self.config.failure_backoff_max = Some(max);
        self
    }

    /// The most loads that run at once: set it to what the origin can take. Others queue, and their
    /// time there counts toward [`load_timeout`](Self::load_timeout).
    ///
    /// Waiting callers go before refreshes. Once the queue stands, the newest caller goes first,
    /// and if it keeps growing, the old ones get a stale value or
    /// [`ErrorKind::Overloaded`](crate::ErrorKind::Overloaded). So under any overload the origin
    /// works for callers who are still there.
    ///
    /// A bulk call is one load. A load that a loader waits for runs on that loader's permit.
    /// `get_with_blocking` and `write_with` are not limited.
    pub fn max_concurrent_loads(mut self, max: usize) -> Self {
        self.config.max_concurrent_loads = Some(max);
        self
    }

    /// The most loads that queue for [`max_concurrent_loads`](Self::max_concurrent_loads). Past
    /// it, a miss gets [`ErrorKind::Overloaded`](crate::ErrorKind::Overloaded) at once. By default
    /// there is no limit.
    pub fn max_queued_loads(mut self, max: usize) -> Self {
        self.config.max_queued_loads = Some(max);
        self
    }
}

impl<K, V, S> Builder<K, V, ForLoadingCache<K, V>, S> {
    /// Gathers single misses and due refreshes into calls of
    /// [`Loader::load_all`](crate::Loader::load_all), each of up to `max_keys` keys and sent at most
    /// `max_wait` after its first. It does nothing for a loader with no `load_all` of its own.
    pub fn batch_loads(mut self, max_keys: usize, max_wait: Duration) -> Self {
        self.config.batch_max_keys = Some(max_keys);
        self.config.batch_max_wait = Some(max_wait);
        self
    }
}
