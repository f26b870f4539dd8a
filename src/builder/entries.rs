//! The options that look at each entry: its weight, its lifetime, and whether it is dead.

use std::sync::Arc;
use std::time::Duration;

use super::Builder;
use crate::expiry::Expiry;

impl<K, V, H, S> Builder<K, V, H, S> {
    /// Gives each entry a weight, and makes [`max_capacity`](Self::max_capacity) the total weight.
    ///
    /// An entry is weighed when it is written. One of weight 0 is never evicted for size, and one
    /// heavier than the whole cache is refused.
    ///
    /// ```
    /// let pages = cortado::Cache::<String, String>::builder()
    ///     .max_capacity(64 << 20)
    ///     .weigher(|url, body| (url.len() + body.len()) as u64)
    ///     .build()?;
    /// pages.insert("/".to_owned(), "hello".to_owned());
    /// assert_eq!(pages.weighted_size(), 6);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn weigher(mut self, weigh: impl Fn(&K, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.hooks.rules.weigher = Some(Box::new(weigh));
        self
    }

    /// Gives each entry its own lifetime, from each write.
    ///
    /// [`expire_after_write`](Self::expire_after_write) and
    /// [`expire_after_access`](Self::expire_after_access) still apply, and the earliest deadline
    /// wins. It excludes [`expiry`](Self::expiry).
    ///
    /// ```
    /// # use std::time::Duration;
    /// // Each token comes with its own lifetime.
    /// let tokens = cortado::Cache::<u64, (String, Duration)>::builder()
    ///     .max_capacity(1_000)
    ///     .expire_after(|_, (_, lifetime)| *lifetime)
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias("expireAfter", "expireVariably"))]
    pub fn expire_after(
        mut self,
        lifetime: impl Fn(&K, &V) -> Duration + Send + Sync + 'static,
    ) -> Self {
        self.hooks.rules.expire_after = Some(Box::new(lifetime));
        self
    }

    /// Sets each entry's lifetime when it is created, updated and read. The cache then keeps a
    /// second copy of each key, to show at each hit.
    ///
    /// [`expire_after_write`](Self::expire_after_write) and
    /// [`expire_after_access`](Self::expire_after_access) still apply, and the earliest deadline
    /// wins. It excludes [`expire_after`](Self::expire_after).
    pub fn expiry(mut self, expiry: impl Expiry<K, V>) -> Self {
        self.hooks.rules.expiry = Some(Box::new(expiry));
        self
    }

    /// Puts each key in groups, for [`invalidate_tag`](crate::Cache::invalidate_tag). It must give
    /// the same tags for the same key every time.
    pub fn tags(mut self, tags: impl Fn(&K) -> Vec<String> + Send + Sync + 'static) -> Self {
        self.hooks.rules.tags = Some(Box::new(tags));
        self
    }

    /// Removes the entries that `is_dead` picks, with the cause
    /// [`Collected`](crate::RemovalCause::Collected). Use it for keys or values that hold a `Weak`.
    ///
    /// A sweep tests some 30,000 entries a second, and all of them in
    /// [`run_maintenance`](crate::Cache::run_maintenance). Until then a dead entry is still served.
    /// The test sees clones, so to find unshared values use [`weak_values`](Self::weak_values).
    ///
    /// ```
    /// # use std::sync::{Arc, Weak};
    /// let notes = cortado::Cache::<u8, Weak<str>>::builder()
    ///     .unbounded()
    ///     .collect_when(|_, owner| owner.strong_count() == 0)
    ///     .build()?;
    /// let owner = Arc::<str>::from("owner");
    /// notes.insert(1, Arc::downgrade(&owner));
    /// drop(owner);
    /// notes.run_maintenance();
    /// assert!(notes.is_empty());
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias = "weakKeys")]
    pub fn collect_when(
        mut self,
        is_dead: impl Fn(&K, &V) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.hooks.collectors.dead = Some(Box::new(is_dead));
        self
    }

    /// Sheds the coldest entries while `memory_is_short` says so, with the cause
    /// [`Collected`](crate::RemovalCause::Collected).
    ///
    /// It is asked about once a second, and again after every few dozen entries shed. Freed memory
    /// may not show at once, so one shortage leaves at least a quarter of the entries. Entries of
    /// weight 0 are not shed from a bounded cache.
    ///
    /// [`ContainerMemory::is_above`](crate::ContainerMemory::is_above) gives such a function.
    #[doc(alias = "softValues")]
    pub fn soft_values(
        mut self,
        memory_is_short: impl Fn() -> bool + Send + Sync + 'static,
    ) -> Self {
        self.hooks.collectors.short_of_memory = Some(Box::new(memory_is_short));
        self
    }
}

impl<K, T: ?Sized, H, S> Builder<K, Arc<T>, H, S> {
    /// Removes the values that only the cache still holds, in the sweep of
    /// [`collect_when`](Self::collect_when).
    ///
    /// ```
    /// # use std::sync::Arc;
    /// let open = cortado::Cache::<u8, Arc<str>>::builder().unbounded().weak_values().build()?;
    /// let document = Arc::<str>::from("text");
    /// open.insert(1, document.clone());
    /// drop(document);
    /// open.run_maintenance();
    /// assert!(open.is_empty());
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias = "weakValues")]
    pub fn weak_values(mut self) -> Self {
        self.hooks.collectors.unshared = Some(|value| Arc::strong_count(value) == 1);
        self
    }
}

impl<K, T, H, S> Builder<K, Option<T>, H, S> {
    /// The lifetime of `None`, in place of the one that other values have. Caching that a key does
    /// not exist spares the origin, and a short lifetime lets a new row show soon.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let users = cortado::Cache::<u64, Option<String>>::builder()
    ///     .max_capacity(1_000)
    ///     .expire_after_write(Duration::from_secs(600))
    ///     .expire_not_found_after(Duration::from_secs(30))
    ///     .build()?;
    /// users.insert(404, None);
    /// assert!(users.peek(404).unwrap().expires_in.unwrap() <= Duration::from_secs(30));
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn expire_not_found_after(mut self, lifetime: Duration) -> Self {
        self.config.expire_not_found_after = Some(lifetime);
        self.hooks.rules.is_not_found = Some(Option::is_none);
        self
    }
}
