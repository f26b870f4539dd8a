//! The synchronous handle, on which the other two are built.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use crate::builder::{Builder, ForCache};
use crate::engine::{Engine, hash_key};
use crate::hasher::DefaultHashBuilder;
use crate::key::Key;
use crate::policy::KeyHash;
use crate::stats::Stats;
use crate::values::Entry;

/// A concurrent cache that needs no runtime. Clones are cheap, and share one cache.
///
/// It has no task of its own, so callers who write also evict, expire and notify. An expired value
/// is never returned, but stays in memory until a later write or
/// [`run_maintenance`](Self::run_maintenance). The async handles dereference to this one.
///
/// ```
/// use cortado::Cache;
///
/// let cache = Cache::<String, u32>::builder().max_capacity(1_000).build()?;
/// cache.insert("answer".to_owned(), 42);
/// assert_eq!(cache.get_if_present("answer"), Some(42));
/// assert_eq!(cache.invalidate("answer"), Some(42));
/// assert_eq!(cache.get_if_present("answer"), None);
/// # Ok::<(), cortado::ConfigError>(())
/// ```
pub struct Cache<K, V, S = DefaultHashBuilder> {
    pub(crate) engine: Arc<Engine<K, V>>,
    pub(crate) hasher: Arc<S>,
}

impl<K, V> Cache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Starts building a cache.
    pub fn builder() -> Builder<K, V, ForCache> {
        Builder::new(ForCache)
    }
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    #[inline]
    pub(crate) fn hash(&self, key: &impl Hash) -> KeyHash {
        hash_key(&*self.hasher, key)
    }

    /// The key's value, if it has a live one. This counts as an access, and as a hit or a miss.
    ///
    /// It never loads, waits or starts a refresh.
    #[inline]
    pub fn get_if_present<M>(&self, key: impl Key<K, M>) -> Option<V> {
        self.engine
            .get_if_present(self.hash(&key), |stored| key.matches(stored))
    }

    /// The key's live entry, without counting as an access or in the stats.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let clock = cortado::Clock::manual();
    /// let cache = cortado::Cache::builder()
    ///     .max_capacity(10)
    ///     .expire_after_write(Duration::from_secs(60))
    ///     .clock(clock.clone())
    ///     .build()?;
    /// cache.insert(1, "one");
    /// clock.advance(Duration::from_secs(20));
    /// assert_eq!(cache.peek(1).unwrap().expires_in, Some(Duration::from_secs(40)));
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn peek<M>(&self, key: impl Key<K, M>) -> Option<Entry<V>> {
        self.engine
            .peek(self.hash(&key), |stored| key.matches(stored))
    }

    /// Stores a value. A load of the key that is already running will not overwrite it.
    #[inline]
    pub fn insert(&self, key: K, value: V) {
        self.engine.insert(self.hash(&key), key, value);
    }

    /// Removes a key, and returns its value if that was live.
    ///
    /// Once this returns, no load that began earlier can store its result, and no later caller
    /// joins one. So change the origin first and invalidate second, and no later read is stale.
    pub fn invalidate<M>(&self, key: impl Key<K, M>) -> Option<V> {
        self.engine
            .invalidate(self.hash(&key), |stored| key.matches(stored))
    }

    /// Removes every key in one instant, and fences every running load as
    /// [`invalidate`](Self::invalidate) does.
    ///
    /// An async cache's task then drops the old values and notifies. In a cache with no task,
    /// this call does.
    pub fn invalidate_all(&self) {
        self.engine.invalidate_all();
    }

    /// Does all pending upkeep now: evicts, expires and notifies.
    ///
    /// No cache needs this to stay within its bounds. It is for tests, and for a synchronous cache
    /// that should drop expired values while nothing writes to it. It does not wait for notices
    /// that another thread is delivering; [`settle`](crate::AsyncCache::settle) does.
    pub fn run_maintenance(&self) {
        self.engine.run_maintenance();
    }

    /// Checks the internal structures of a cache that nothing else is using. Not a stable API.
    #[doc(hidden)]
    pub fn check_invariants(&self) -> Result<(), String> {
        self.engine.audit()
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// The name given to the builder.
    pub fn name(&self) -> Option<&str> {
        self.engine.config().name.as_deref()
    }

    /// The number of entries. Until upkeep has run, it includes those about to expire or be
    /// evicted; it is exact after [`run_maintenance`](Self::run_maintenance).
    pub fn len(&self) -> u64 {
        self.engine.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What the cache has done since it was built.
    ///
    /// ```
    /// let cache = cortado::Cache::builder().max_capacity(10).build()?;
    /// cache.insert(1, "one");
    /// cache.get_if_present(1);
    /// cache.get_if_present(2);
    /// assert_eq!(cache.stats().hit_ratio(), 0.5);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// Keys and values stay out, as they may be secret.
    pub(crate) fn describe(&self, handle: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(handle)
            .field("name", &self.name())
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}

impl<K, V, S> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            engine: self.engine.clone(),
            hasher: self.hasher.clone(),
        }
    }
}

impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe("Cache", f)
    }
}
