//! The handle that loads on tokio, with a loader given once.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::sync::Arc;

use crate::async_cache::AsyncCache;
use crate::builder::{Builder, ForLoadingCache};
use crate::error::{Error, LoadError};
use crate::hasher::DefaultHashBuilder;
use crate::key::Key;
use crate::loading::{FnLoader, Get, Loader, LoaderSource};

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
pub struct AsyncLoadingCache<K, V, S = DefaultHashBuilder> {
    pub(crate) cache: AsyncCache<K, V, S>,
    pub(crate) loader: Arc<dyn Loader<K, V>>,
}

impl<K, V> AsyncLoadingCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Starts building a cache that loads through `loader`.
    pub fn builder(loader: impl Loader<K, V>) -> Builder<K, V, ForLoadingCache<K, V>> {
        Builder::new(ForLoadingCache(Arc::new(loader)))
    }

    /// Starts building a cache that loads through a function.
    pub fn builder_fn<F, Fut>(load: F) -> Builder<K, V, ForLoadingCache<K, V>>
    where
        F: Fn(K) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<V, LoadError>> + Send + 'static,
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
        Get::new(&self.loads, &self.hasher, key, LoaderSource(&self.loader))
    }

    /// Reloads a key now, or joins its running load, and returns the result. Meanwhile other
    /// callers get the old value. This is not a lookup, so it is neither a hit nor a miss.
    ///
    /// A running load may have read the origin before your last write to it. After a write,
    /// [`invalidate`](crate::Cache::invalidate) first.
    ///
    /// # Errors
    ///
    /// The error, panic or timeout of the load. The old value stays.
    pub async fn refresh<M>(&self, key: impl Key<K, M>) -> Result<V, Error> {
        self.loads
            .reload(self.hash(&key), key, LoaderSource(&self.loader))
            .value()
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
            loader: self.loader.clone(),
        }
    }
}

impl<K, V, S> fmt::Debug for AsyncLoadingCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe("AsyncLoadingCache", f)
    }
}
