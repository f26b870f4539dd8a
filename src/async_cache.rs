//! The handle that loads on tokio, with a closure given at each call.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;

use crate::builder::{Builder, ForAsyncCache};
use crate::cache::Cache;
use crate::error::LoadError;
use crate::hasher::DefaultHashBuilder;
use crate::key::Key;
use crate::loading::{GetWith, Loads};

/// A read-through cache on tokio. Clones are cheap, and share one cache.
///
/// To all that [`Cache`] does, it adds shared loads, background refresh, and a task that evicts,
/// expires and notifies. It may be built outside a runtime and used from several. When the last
/// handle is dropped, its task ends and its loads are aborted.
///
/// ```
/// use cortado::AsyncCache;
/// use std::time::Duration;
///
/// # async fn fetch_name(id: u64) -> std::io::Result<String> { Ok(format!("user {id}")) }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let names = AsyncCache::<u64, String>::builder()
///     .max_capacity(100_000)
///     .refresh_after_write(Duration::from_secs(30))
///     .expire_after_write(Duration::from_secs(300))
///     .build()?;
///
/// let name = names.get_with(7, |id| async move { Ok(fetch_name(id).await?) }).await?;
/// assert_eq!(name, "user 7");
/// # Ok(()) }
/// ```
pub struct AsyncCache<K, V, S = DefaultHashBuilder> {
    pub(crate) cache: Cache<K, V, S>,
    pub(crate) loads: Loads<K, V>,
}

impl<K, V> AsyncCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Starts building a cache.
    pub fn builder() -> Builder<K, V, ForAsyncCache> {
        Builder::new(ForAsyncCache)
    }
}

impl<K, V, S> AsyncCache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// The key's value, loaded through `load` if it has none.
    ///
    /// `load` is called only on a miss that finds no load running, or to start a refresh that is
    /// due. So clone what its future needs inside the closure, and a hit clones nothing.
    ///
    /// The cache owns the future: it goes on, and its result is stored, even if every caller is
    /// dropped. It may move to a task of its own, so it must not rely on task-locals.
    ///
    /// # Errors
    ///
    /// Every caller who shares a load gets its error, panic or timeout as an [`Error`](crate::Error).
    /// Errors are not cached: the next call loads again.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = cortado::AsyncCache::<String, usize>::builder().max_capacity(10).build()?;
    /// # let pool = std::sync::Arc::new(());
    /// let length = cache
    ///     .get_with("four", |key| {
    ///         let pool = pool.clone();
    ///         async move { /* query `pool` */ Ok(key.len()) }
    ///     })
    ///     .await?;
    /// assert_eq!(length, 4);
    /// # Ok(()) }
    /// ```
    #[inline]
    pub fn get_with<Q, M, F, Fut>(&self, key: Q, load: F) -> GetWith<'_, K, V, Q, M, F, S>
    where
        Q: Key<K, M>,
        F: FnOnce(K) -> Fut,
        Fut: Future<Output = Result<V, LoadError>> + Send + 'static,
    {
        GetWith::new(&self.loads, &self.cache.hasher, key, load)
    }

    /// Waits for the loads, refreshes, upkeep and removal notices begun before the call.
    ///
    /// A loader that awaits this waits for itself, until its
    /// [`load_timeout`](Builder::load_timeout).
    pub async fn settle(&self) {
        self.loads.settle().await;
    }

    /// Refuses new loads with [`ErrorKind::Closed`](crate::ErrorKind::Closed), then
    /// [settles](Self::settle). Hits are still served, but start no refresh.
    ///
    /// A loader that awaits this waits for itself, until its
    /// [`load_timeout`](Builder::load_timeout).
    pub async fn close(&self) {
        self.engine.refuse_loads();
        self.settle().await;
    }
}

impl<K, V, S> Deref for AsyncCache<K, V, S> {
    type Target = Cache<K, V, S>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}

impl<K, V, S> Clone for AsyncCache<K, V, S> {
    fn clone(&self) -> Self {
        Self {
            cache: self.cache.clone(),
            loads: self.loads.clone(),
        }
    }
}

impl<K, V, S> fmt::Debug for AsyncCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe("AsyncCache", f)
    }
}
