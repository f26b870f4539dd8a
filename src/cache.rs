//! The synchronous handle, on which the other two are built.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use crate::builder::{Builder, ForCache};
use crate::config::{Config, ConfigError};
use crate::core::Core;
use crate::error::{Error, LoadError};
use crate::hasher::DefaultHashBuilder;
use crate::key::Key;
use crate::key_state::KeyState;
use crate::load::{LoadContext, in_caller};
use crate::sizing::Sizing;
use crate::stats::Stats;
use crate::store::Order;
use crate::types::{CacheKey, CacheValue, KeyHash};
use crate::values::{Entry, Op};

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
#[doc(alias = "SegmentedCache")]
pub struct Cache<K, V, S = DefaultHashBuilder> {
    pub(crate) context: Arc<LoadContext<K, V>>,
    pub(crate) hasher: Arc<S>,
    pub(crate) owner: Arc<Owner>,
}

/// What only handles hold. Loads hold the context too, so its count cannot say when the last handle goes.
pub(crate) struct Owner(Box<dyn Fn() + Send + Sync>);

impl Owner {
    pub(crate) fn of<K: CacheKey, V: CacheValue>(context: Arc<LoadContext<K, V>>) -> Arc<Self> {
        Arc::new(Self(Box::new(move || context.shut_down())))
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        (self.0)();
    }
}

impl<K, V> Cache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Starts building a cache.
    #[doc(alias("new", "newBuilder"))]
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
        KeyHash::of(key, &*self.hasher)
    }

    pub(crate) fn hash_all<M>(
        &self,
        keys: impl IntoIterator<Item: Key<K, M>>,
    ) -> Vec<(KeyHash, K)> {
        keys.into_iter()
            .map(|key| (self.hash(&key), key.into_key()))
            .collect()
    }

    /// The key's value, if it has a live one. This counts as an access, and as a hit or a miss.
    ///
    /// It never loads, waits or starts a refresh.
    ///
    /// ```
    /// let cache = cortado::Cache::<String, u32>::builder().max_capacity(10).build()?;
    /// cache.insert("tea".to_owned(), 3);
    /// assert_eq!(cache.get_if_present("tea"), Some(3)); // a `&str` finds a `String`
    /// assert_eq!(cache.get_if_present("milk"), None);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias("get", "getIfPresent", "getAllPresent"))]
    #[inline]
    pub fn get_if_present<M>(&self, key: impl Key<K, M>) -> Option<V> {
        self.core()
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
    #[doc(alias("getIfPresentQuietly", "getEntryIfPresentQuietly", "ageOf", "weightOf"))]
    pub fn peek<M>(&self, key: impl Key<K, M>) -> Option<Entry<V>> {
        self.core()
            .peek(self.hash(&key), |stored| key.matches(stored))
    }

    /// Whether [`get_if_present`](Self::get_if_present) would give a value. It clones nothing, and
    /// does not count as an access or in the stats.
    ///
    /// ```
    /// let cache = cortado::Cache::<String, u32>::builder().max_capacity(10).build()?;
    /// cache.insert("tea".to_owned(), 3);
    /// assert!(cache.contains_key("tea"));
    /// assert!(!cache.contains_key("milk"));
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias = "containsKey")]
    pub fn contains_key<M>(&self, key: impl Key<K, M>) -> bool {
        self.core()
            .contains_key(self.hash(&key), |stored| key.matches(stored))
    }

    /// Stores a value. A load of the key that is already running will not overwrite it.
    #[doc(alias("put", "putAll"))]
    #[inline]
    pub fn insert(&self, key: K, value: V) {
        self.core().insert(self.hash(&key), key, value);
    }

    /// Stores a value unless the key has a live one, which it then returns and leaves as it is.
    /// That counts as an access, though not in the stats.
    ///
    /// ```
    /// # let cache = cortado::Cache::<&str, u32>::builder().max_capacity(10).build()?;
    /// assert_eq!(cache.insert_if_absent("tea", 3), None);
    /// assert_eq!(cache.insert_if_absent("tea", 9), Some(3));
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias("or_insert", "or_default", "putIfAbsent"))]
    pub fn insert_if_absent(&self, key: K, value: V) -> Option<V> {
        self.core().insert_if_absent(self.hash(&key), key, value)
    }

    /// Changes a key atomically, from its present value, and returns its value afterwards.
    ///
    /// `decide` runs with no lock held, and runs again if the key may have changed. If it panics,
    /// the key is invalidated. Keeping a value counts as an access, though not in the stats.
    ///
    /// ```
    /// use cortado::{Cache, Op};
    ///
    /// let visits = Cache::<&str, u32>::builder().max_capacity(10).build()?;
    /// let count = |old: Option<&u32>| Op::Put(old.map_or(1, |n| n + 1));
    /// visits.compute("home", count);
    /// assert_eq!(visits.compute("home", count), Some(2));
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias("and_compute_with", "and_upsert_with", "computeIfPresent", "merge"))]
    pub fn compute<M>(
        &self,
        key: impl Key<K, M>,
        decide: impl FnMut(Option<&V>) -> Op<V>,
    ) -> Option<V> {
        self.core().compute(self.hash(&key), key.into_key(), decide)
    }

    /// The key's value, loaded on this thread if it has none. Threads that miss the same key block
    /// until that one load ends. It needs no runtime, has no timeout and starts no refresh.
    ///
    /// It never waits for an async load, which might need this very thread: it then loads for
    /// itself and stores nothing. Async callers do wait for this load, for as long as it takes; once
    /// it is a second past `load_timeout`, new ones start their own.
    ///
    /// # Errors
    ///
    /// The load's error. If `load` panics, so does this call, and those waiting get an error.
    ///
    /// ```
    /// let numbers = cortado::Cache::<String, u32>::builder().max_capacity(10).build()?;
    /// assert_eq!(numbers.get_with_blocking("42", |text| Ok(text.parse()?))?, 42);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(alias = "computeIfAbsent")]
    pub fn get_with_blocking<M>(
        &self,
        key: impl Key<K, M>,
        load: impl FnOnce(K) -> Result<V, LoadError>,
    ) -> Result<V, Error> {
        in_caller::get_blocking(&self.context, self.hash(&key), key, load)
    }

    /// Removes a key, and returns its value if that was live.
    ///
    /// Once this returns, no load that began earlier can store its result, and no later caller
    /// joins one. So change the origin first and invalidate second, and no later read is stale.
    ///
    /// ```
    /// # let cache = cortado::Cache::<&str, u32>::builder().max_capacity(10).build()?;
    /// cache.insert("tea", 3);
    /// assert_eq!(cache.invalidate("tea"), Some(3));
    /// assert_eq!(cache.invalidate("tea"), None);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias = "remove")]
    pub fn invalidate<M>(&self, key: impl Key<K, M>) -> Option<V> {
        self.core().invalidate(self.hash(&key), key)
    }

    /// Removes every key in one instant, and fences every running load as
    /// [`invalidate`](Self::invalidate) does.
    ///
    /// An async cache's task then drops the old values and notifies. In a cache with no task,
    /// this call does.
    #[doc(alias("invalidateAll", "clear"))]
    pub fn invalidate_all(&self) {
        self.core().invalidate_all();
    }

    /// Invalidates each entry that `matches` picks. It looks at every entry, on this thread.
    ///
    /// A value that is still loading cannot be tested, so every running load is fenced.
    ///
    /// A closure cannot be sent, so with a Redis tier this clears the other instances and every
    /// shared value. Prefer [`invalidate_tag`](Self::invalidate_tag) there.
    ///
    /// ```
    /// let cache = cortado::Cache::builder().max_capacity(10).build()?;
    /// (0..4).for_each(|n| cache.insert(n, n * n));
    /// cache.invalidate_if(|_, square| *square > 1);
    /// assert_eq!(cache.len(), 2);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias("invalidate_entries_if", "removeIf"))]
    pub fn invalidate_if(&self, matches: impl FnMut(&K, &V) -> bool) {
        self.core().invalidate_if(matches);
    }

    /// Invalidates every key that has this [tag](Builder::tags), and fences only their loads. Its
    /// cost follows the number of those keys, of running loads and of keys in back-off, not the size
    /// of the cache.
    ///
    /// ```
    /// let rows = cortado::Cache::<(&str, u32), u8>::builder()
    ///     .max_capacity(100)
    ///     .tags(|(tenant, _)| vec![tenant.to_string()])
    ///     .build()?;
    /// rows.insert(("acme", 1), 0);
    /// rows.insert(("zenith", 1), 0);
    /// rows.invalidate_tag("acme");
    /// assert_eq!(rows.len(), 1);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn invalidate_tag(&self, tag: &str) {
        self.core().invalidate_tag(tag);
    }

    /// Clones of the live entries, in no order and without counting as accesses.
    ///
    /// No lock is held between items, so the loop may change the cache. A key that is there
    /// throughout appears exactly once, with the value that it has when its turn comes.
    ///
    /// ```
    /// # let cache = cortado::Cache::<&str, u32>::builder().max_capacity(10).build()?;
    /// cache.insert("tea", 3);
    /// cache.insert("milk", 4);
    /// assert_eq!(cache.iter().map(|(_, count)| count).sum::<u32>(), 7);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias = "asMap")]
    pub fn iter(&self) -> impl Iterator<Item = (K, V)> {
        self.core().entries().map(|(key, entry)| (key, entry.value))
    }

    /// Up to `count` entries, starting with the one most likely to be kept.
    ///
    /// Entries that are never evicted for size, as in an unbounded cache, come last in no order.
    ///
    /// ```
    /// use cortado::{Cache, EvictionPolicy};
    ///
    /// let cache = Cache::builder().max_capacity(10).eviction_policy(EvictionPolicy::Lru).build()?;
    /// cache.insert("old", 1);
    /// cache.insert("new", 2);
    /// assert_eq!(cache.hottest(1)[0].0, "new");
    /// assert_eq!(cache.coldest(1)[0].0, "old");
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn hottest(&self, count: usize) -> Vec<(K, Entry<V>)> {
        self.core().ranked(Order::Hottest, count)
    }

    /// As [`hottest`](Self::hottest), starting with the next to be evicted.
    pub fn coldest(&self, count: usize) -> Vec<(K, Entry<V>)> {
        self.core().ranked(Order::Coldest, count)
    }

    /// The total weight of the entries that [`len`](Self::len) counts. Without a weigher, each weighs 1.
    #[doc(alias = "weightedSize")]
    pub fn weighted_size(&self) -> u64 {
        self.core().store().sum(|table| table.weight())
    }

    /// The bytes that the cache has allocated: its tables, policy, tags, timers and miniatures. Under a
    /// [`Budget`](crate::Budget) that includes what keys and values point to, which is otherwise unknown.
    ///
    /// It leaves out running loads, and what waits for an async listener or for Redis.
    pub fn memory_used(&self) -> u64 {
        self.core().store().memory_used()
    }

    /// What the recent hit ratio would have been at a quarter, half, once, twice and four times the
    /// capacity. It is empty without [`track_sizing`](crate::Builder::track_sizing) or a budget.
    ///
    /// Equal ratios mean that capacity does not matter there, as when entries expire before it is reached.
    ///
    /// ```
    /// let cache = cortado::Cache::builder().max_capacity(100).track_sizing().build()?;
    /// for key in (0..300).cycle().take(30_000) {
    ///     if cache.get_if_present(&key).is_none() {
    ///         cache.insert(key, ());
    ///     }
    /// }
    /// let advice = cache.sizing();
    /// assert!(advice[2].hit_ratio < 0.35);
    /// assert!(advice[4].capacity == 400 && advice[4].hit_ratio > 0.95);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn sizing(&self) -> Vec<Sizing> {
        self.core()
            .store()
            .sizing()
            .map_or_else(Vec::new, Vec::from)
    }

    /// Changes the capacity, and evicts down to it before it returns.
    ///
    /// # Errors
    ///
    /// If the cache was built as `unbounded`, or with a budget.
    ///
    /// ```
    /// let cache = cortado::Cache::builder().max_capacity(100).build()?;
    /// (0..100).for_each(|n| cache.insert(n, ()));
    /// cache.set_max_capacity(10)?;
    /// assert_eq!(cache.len(), 10);
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias = "setMaximum")]
    pub fn set_max_capacity(&self, max: u64) -> Result<(), ConfigError> {
        let mut changes = Config::default();
        changes.max_capacity = Some(max);
        self.reconfigure(&changes)
    }

    /// Gives new values to options that the cache was built with: all of them, or none.
    ///
    /// Entries already there keep their deadlines until they are next written. Everything else
    /// applies at once, and a lower capacity is reached before this returns.
    ///
    /// # Errors
    ///
    /// If a value is invalid or cannot change, or an option would be switched on or off.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let builder = cortado::Cache::<u8, u8>::builder().max_capacity(10);
    /// let cache = builder.expire_after_write(Duration::from_secs(60)).build()?;
    /// let mut config = cache.config();
    /// config.expire_after_write = Some(Duration::from_secs(5));
    /// cache.reconfigure(&config)?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    #[doc(alias("setExpiresAfter", "setRefreshesAfter"))]
    pub fn reconfigure(&self, config: &Config) -> Result<(), ConfigError> {
        self.context.reconfigure(config)
    }

    /// Does all pending maintenance now: removes what has expired or was cleared, and notifies.
    ///
    /// No cache needs this to stay within its bounds. It is for tests, and for a synchronous cache
    /// that should drop expired values while nothing writes to it. It does not wait for notices
    /// that another thread is delivering; [`settle`](crate::AsyncCache::settle) does.
    #[doc(alias("run_pending_tasks", "cleanUp"))]
    pub fn run_maintenance(&self) {
        self.core().run_maintenance();
    }

    /// Whether a key is fresh, stale, loading or backed off, and its last error. This is no use of it.
    ///
    /// ```
    /// use cortado::ValueState;
    ///
    /// let cache = cortado::Cache::<u8, u8>::builder().max_capacity(10).build()?;
    /// cache.insert(1, 10);
    /// let state = cache.key_state(1);
    /// assert_eq!((state.value, state.is_loading), (ValueState::Fresh, false));
    /// assert!(state.last_error.is_none());
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn key_state<M>(&self, key: impl Key<K, M>) -> KeyState {
        self.core()
            .key_state(self.hash(&key), |stored| key.matches(stored))
    }

    /// Checks the internal structures of a cache that nothing else is using. Not a stable API.
    #[doc(hidden)]
    pub fn check_invariants(&self) -> Result<(), String> {
        self.core().audit()
    }
}

impl<K, V, S> Cache<K, V, S> {
    #[inline]
    pub(crate) fn core(&self) -> &Core<K, V> {
        self.context.core()
    }

    /// The name given to the builder.
    pub fn name(&self) -> Option<&str> {
        self.core().name()
    }

    /// The cache's plain options as they now stand.
    #[doc(alias = "policy")]
    pub fn config(&self) -> Config {
        self.core().config()
    }

    /// Brings a named cache's metrics up to date, such as just before a scrape.
    ///
    /// An async cache's task does this every second or so; a cache with no task, when written to.
    /// Needs the feature `metrics` or `metrics-024`.
    #[cfg(any(feature = "metrics", feature = "metrics-024"))]
    pub fn publish_metrics(&self) {
        self.core().publish_metrics();
    }

    /// The number of entries. It includes those that have expired and are yet to be removed, so it is
    /// exact only after [`run_maintenance`](Self::run_maintenance).
    #[doc(alias("entry_count", "estimatedSize"))]
    pub fn len(&self) -> u64 {
        self.core().store().len()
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
        self.core().stats()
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
            context: self.context.clone(),
            owner: self.owner.clone(),
            hasher: self.hasher.clone(),
        }
    }
}

impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe("Cache", f)
    }
}
