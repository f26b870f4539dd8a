//! The options about memory in bytes, and advice on capacity.

use super::Builder;
use crate::budget::Budget;

impl<K, V, H, S> Builder<K, V, H, S> {
    /// Makes the cache a member of `budget`, in place of [`max_capacity`](Self::max_capacity) and
    /// [`weigher`](Self::weigher). It also switches on [`track_sizing`](Self::track_sizing).
    ///
    /// `heap_bytes` gives the bytes that a key and its value point to, such as a `String`'s capacity. The
    /// cache adds its own, and the key's and value's `size_of`. With an [`expiry`](Self::expiry) it holds
    /// each key twice, so count the key's twice. The function is called, and may panic, as a weigher is.
    ///
    /// The crate `get-size2` derives it:
    ///
    /// ```
    /// use cortado::{Budget, Cache};
    /// use get_size2::GetSize;
    ///
    /// #[derive(Clone, GetSize)]
    /// struct User {
    ///     name: String,
    ///     roles: Vec<String>,
    /// }
    ///
    /// let budget = Budget::bytes(256 << 20);
    /// let users = Cache::<String, User>::builder()
    ///     .budget(&budget, |id, user| (id.get_heap_size() + user.get_heap_size()) as u64)
    ///     .build()?;
    ///
    /// let empty = users.memory_used();
    /// users.insert("ada".to_owned(), User { name: "x".repeat(50_000), roles: Vec::new() });
    /// assert!(users.memory_used() > empty + 50_000);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn budget(
        mut self,
        budget: &Budget,
        heap_bytes: impl Fn(&K, &V) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.hooks.budget = Some((budget.clone(), Box::new(heap_bytes)));
        self
    }

    /// The bytes of its [`budget`](Self::budget) that the cache can always have. Others may use them
    /// while it does not. Floors that add up to more than the budget all give way in proportion.
    pub fn budget_floor(mut self, bytes: u64) -> Self {
        self.config.budget_floor = Some(bytes);
        self
    }

    /// The most bytes of its [`budget`](Self::budget) that the cache may have.
    pub fn budget_ceiling(mut self, bytes: u64) -> Self {
        self.config.budget_ceiling = Some(bytes);
        self
    }

    /// Simulates the cache at other capacities, for [`sizing`](crate::Cache::sizing) and the metrics.
    ///
    /// It takes under a megabyte. Several hundred of the cached keys are sampled, and a hit on one of
    /// those may allocate, though it never waits.
    pub fn track_sizing(mut self) -> Self {
        self.config.track_sizing = Some(true);
        self
    }
}
