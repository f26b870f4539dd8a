//! The handle that loads on tokio, with a loader given once.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use crate::async_cache::AsyncCache;
use crate::builder::{Builder, ForLoadingCache};
use crate::error::{Error, LoadError};
use crate::hasher::DefaultHashBuilder;
use crate::hints::FailsWithLoadError;
use crate::key::Key;
use crate::load::keep_fresh::keep_fresh;
use crate::load::{CacheLoader, FnLoader, Get, KeepFresh, Loader, bulk, single};
use crate::values::{Entry, Status};

/// An [`AsyncCache`] that knows how to load its keys. Clones are cheap, and share one cache.
///
/// ```
/// use cortado::AsyncLoadingCache;
///
/// # async fn fetch_rate(_: &str) -> std::io::Result<f64> { Ok(1.25) }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let rates = AsyncLoadingCache::builder_fn(|pair: String| async move { Ok(fetch_rate(&pair).await?) })
///     .max_capacity(1_000)
///     .build()?;
/// assert_eq!(rates.get("EUR/USD").await?, 1.25);
/// # Ok(()) }
/// ```
#[doc(alias = "LoadingCache")]
pub struct AsyncLoadingCache<K, V, S = DefaultHashBuilder> {
    pub(crate) cache: AsyncCache<K, V, S>,
    pub(crate) origin: Arc<CacheLoader<K, V>>,
}

impl<K, V> AsyncLoadingCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Starts building a cache that loads through `loader`.
    pub fn builder(loader: impl Loader<K, V>) -> Builder<K, V, ForLoadingCache<K, V>> {
        Builder::new(ForLoadingCache(Arc::new(CacheLoader::new(loader))))
    }

    /// Starts building a cache that loads through a function.
    pub fn builder_fn<F, Fut>(load: F) -> Builder<K, V, ForLoadingCache<K, V>>
    where
        F: Fn(K) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<V, LoadError>> + FailsWithLoadError + Send + 'static,
    {
        Self::builder(FnLoader(load))
    }
}

impl<K, V, S> AsyncLoadingCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// The key's value, loaded if it has none, as [`get_with`](AsyncCache::get_with) would.
    ///
    /// # Errors
    ///
    /// The error, panic or timeout of the load.
    #[inline]
    pub fn get<Q: Key<K, M>, M>(&self, key: Q) -> Get<'_, K, V, Q, M, S> {
        Get::new(&self.context, &self.hasher, key, &self.origin)
    }

    /// As [`get`](Self::get), but says how old the value is and how it was found.
    ///
    /// # Errors
    ///
    /// The error, panic or timeout of the load.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let squares = cortado::AsyncLoadingCache::builder_fn(|n: u32| async move { Ok(n * n) })
    ///     .max_capacity(10)
    ///     .build()?;
    /// assert_eq!(squares.get_entry(3).await?.1, cortado::Status::Loaded);
    /// let (entry, status) = squares.get_entry(3).await?;
    /// assert_eq!((entry.value, status), (9, cortado::Status::Hit));
    /// # Ok(()) }
    /// ```
    pub async fn get_entry<M>(&self, key: impl Key<K, M>) -> Result<(Entry<V>, Status), Error> {
        single::get_entry(&self.context, self.hash(&key), key, &self.origin).await
    }

    /// The values of many keys, as [`get_all_with`](AsyncCache::get_all_with) would give them
    /// through [`Loader::load_all`]. A loader without that loads the keys side by side.
    ///
    /// # Errors
    ///
    /// The first failure among the loads that the keys needed. The others still store their values.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let squares = cortado::AsyncLoadingCache::builder_fn(|n: u32| async move { Ok(n * n) })
    ///     .max_capacity(10)
    ///     .build()?;
    /// let found = squares.get_all([2, 3]).await?;
    /// assert_eq!((found[&2], found[&3]), (4, 9));
    /// # Ok(()) }
    /// ```
    #[doc(alias = "getAll")]
    pub async fn get_all<M>(
        &self,
        keys: impl IntoIterator<Item: Key<K, M>>,
    ) -> Result<HashMap<K, V>, Error> {
        bulk::get_all(&self.context, self.hash_all(keys), &self.origin).await
    }

    /// Reloads a key now, or joins its running load, and returns the result. Meanwhile other
    /// callers get the old value. This is not a lookup, so it is neither a hit nor a miss.
    ///
    /// A running load may have read the origin before your last write to it. After a write,
    /// [`invalidate`](crate::Cache::invalidate) or [`mark_stale`](AsyncCache::mark_stale) first.
    ///
    /// # Errors
    ///
    /// The error, panic or timeout of the load. The old value stays.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let squares = cortado::AsyncLoadingCache::builder_fn(|n: u32| async move { Ok(n * n) })
    ///     .max_capacity(10)
    ///     .build()?;
    /// squares.insert(3, 0);
    /// assert_eq!(squares.refresh(3).await?, 9);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "refreshAll")]
    pub async fn refresh<M>(&self, key: impl Key<K, M>) -> Result<V, Error> {
        single::reload(&self.context, self.hash(&key), key, &self.origin).await
    }

    /// Loads a key now, and again `every` so often while the guard lives, whether or not it is read.
    ///
    /// Each reload is a [`refresh`](Self::refresh), so it waits for a permit and has a timeout. The
    /// interval counts from its end. One that fails is logged and leaves the old value, and none starts
    /// while the key is backed off. The reloads stop with the cache, or with the runtime of this call.
    ///
    /// # Errors
    ///
    /// The error, panic or timeout of the first load. Nothing is then reloaded.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let settings = cortado::AsyncLoadingCache::builder_fn(|name: String| async move { Ok(name.len()) })
    ///     .max_capacity(10)
    ///     .build()?;
    /// let _flags = settings.keep_fresh("flags", Duration::from_secs(10)).await?;
    /// assert_eq!(settings.get_if_present("flags"), Some(5));
    /// # Ok(()) }
    /// ```
    pub async fn keep_fresh<M>(
        &self,
        key: impl Key<K, M>,
        every: Duration,
    ) -> Result<KeepFresh, Error> {
        keep_fresh(
            &self.context,
            (self.hash(&key), key.into_key()),
            &self.origin,
            every,
        )
        .await
    }
}

impl<K, V, S> Deref for AsyncLoadingCache<K, V, S> {
    type Target = AsyncCache<K, V, S>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}

impl<K, V, S> Clone for AsyncLoadingCache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            cache: self.cache.clone(),
            origin: self.origin.clone(),
        }
    }
}

impl<K, V, S> fmt::Debug for AsyncLoadingCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe("AsyncLoadingCache", f)
    }
}
