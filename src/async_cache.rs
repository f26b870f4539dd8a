//! The handle that loads on tokio, with a closure given at each call.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::{ControlFlow, Deref};
use std::time::Duration;

use crate::builder::{Builder, ForAsyncCache};
use crate::cache::Cache;
use crate::coherence::IfDown;
use crate::error::{Error, LoadError};
use crate::hasher::DefaultHashBuilder;
use crate::hints::{FailsWithLoadError, LoadFn};
use crate::key::Key;
use crate::load::{EntryClosure, GetWith, bulk, in_caller, settle, single, write_through};
use crate::lookup::Lookup;
use crate::values::{Entry, Op, Reload, Status};

/// A read-through cache on tokio. Clones are cheap, and share one cache.
///
/// To all that [`Cache`] does, it adds shared loads, background refresh, and a task that removes
/// expired entries. It may be built outside a runtime and used from several. When the last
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
}

impl<K, V> AsyncCache<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Starts building a cache.
    #[doc(alias("new", "buildAsync"))]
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
    /// dropped. It may move to a task of its own, which has the caller's task-locals only through
    /// [`wrap_loads`](Builder::wrap_loads).
    ///
    /// With values shared through Redis, a miss calls `load` only once Redis has said that the
    /// origin is needed; a caller who is not polled within a second of that loses its turn. For a
    /// refresh, or if the caller is dropped, it is called at once, and its future may go unpolled.
    ///
    /// # Errors
    ///
    /// Every caller who shares a load gets its error, panic or timeout as an [`Error`].
    /// The next call loads again, unless the cache has a [`failure_backoff`](Builder::failure_backoff).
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
    #[doc(alias = "get_with_by_ref")]
    #[inline]
    pub fn get_with<Q, M, F, Fut>(&self, key: Q, load: F) -> GetWith<'_, K, V, Q, M, F, S>
    where
        Q: Key<K, M>,
        F: LoadFn<K, Fut>,
        Fut: Future<Output = Result<V, LoadError>> + FailsWithLoadError + Send + 'static,
    {
        GetWith::new(&self.context, &self.cache.hasher, key, load)
    }

    /// Names a key, for a loader that borrows or has its own error type. See [`Lookup`].
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let ports = cortado::AsyncCache::<String, u16>::builder().max_capacity(10).build()?;
    /// let file = String::from("8080");
    /// let port = ports.entry("http").or_load(|_| async { file.parse() }).await?;
    /// assert_eq!((port.value, port.status), (8080, cortado::Status::Loaded));
    /// # Ok(()) }
    /// ```
    #[doc(alias(
        "entry_by_ref",
        "try_get_with",
        "try_get_with_by_ref",
        "optionally_get_with",
        "optionally_get_with_by_ref"
    ))]
    #[inline]
    pub fn entry<Q: Key<K, M>, M>(&self, key: Q) -> Lookup<'_, K, V, Q, M> {
        Lookup::new(&self.context, self.hash(&key), key)
    }

    /// As [`get_with`](Self::get_with), for a future that borrows. The caller drives it, and it never
    /// starts a refresh: [`Lookup::or_load`] does.
    ///
    /// Do not load through an open transaction: its uncommitted or older rows would be cached for all.
    ///
    /// Others may be waiting for this call, so keep polling it or drop it. If it is dropped, one
    /// of them loads instead.
    ///
    /// # Errors
    ///
    /// The error, panic or timeout of the load.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = cortado::AsyncCache::<u8, usize>::builder().max_capacity(10).build()?;
    /// let local = String::from("borrowed");
    /// assert_eq!(cache.get_with_inline(1, async { Ok(local.len()) }).await?, 8);
    /// # Ok(()) }
    /// ```
    pub async fn get_with_inline<M>(
        &self,
        key: impl Key<K, M>,
        load: impl Future<Output = Result<V, LoadError>> + FailsWithLoadError,
    ) -> Result<V, Error> {
        let missed = match in_caller::get_inline(&self.context, self.hash(&key), key, load)? {
            ControlFlow::Break(value) => return Ok(value),
            ControlFlow::Continue(missed) => missed,
        };
        missed.await
    }

    /// As [`get_with`](Self::get_with), but says how old the value is and how it was found.
    ///
    /// In a refresh, `load` is given the old value, so that it can make a conditional request.
    ///
    /// # Errors
    ///
    /// The error, panic or timeout of the load.
    ///
    /// ```
    /// use cortado::{Reload, Status};
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = cortado::AsyncCache::<u8, u32>::builder().max_capacity(10).build()?;
    ///
    /// let version = 3;
    /// let load = move |_, old| async move {
    ///     Ok(if old == Some(version) { Reload::Unchanged } else { Reload::Changed(version) })
    /// };
    /// let (entry, status) = cache.get_entry_with(1, load).await?;
    /// assert_eq!((entry.value, status), (3, Status::Loaded));
    /// # Ok(()) }
    /// ```
    pub async fn get_entry_with<M, Fut>(
        &self,
        key: impl Key<K, M>,
        load: impl FnOnce(K, Option<V>) -> Fut,
    ) -> Result<(Entry<V>, Status), Error>
    where
        Fut: Future<Output = Result<Reload<V>, LoadError>> + FailsWithLoadError + Send + 'static,
    {
        single::get_entry(&self.context, self.hash(&key), key, EntryClosure(load)).await
    }

    /// The values of many keys. `load` is called at most once, for those that are neither cached
    /// nor loading, together with those due for refresh.
    ///
    /// A key that `load` leaves out is absent from the map and from the cache. A key that it was
    /// not asked for is ignored.
    ///
    /// With values shared through Redis, `load` is called once Redis has said which keys need the
    /// origin, so keep polling this call or drop it. After a second it loses its turn.
    ///
    /// # Errors
    ///
    /// The first failure among the loads that the keys needed. The others still store their values.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cache = cortado::AsyncCache::<u32, u32>::builder().max_capacity(10).build()?;
    /// cache.insert(1, 1);
    /// let squares = cache
    ///     .get_all_with([1, 2, 3], |missing| async move {
    ///         assert_eq!(missing, [2, 3]);
    ///         Ok(missing.into_iter().map(|n| (n, n * n)).collect())
    ///     })
    ///     .await?;
    /// assert_eq!(squares[&3], 9);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "getAll")]
    pub async fn get_all_with<M, Fut>(
        &self,
        keys: impl IntoIterator<Item: Key<K, M>>,
        load: impl FnOnce(Vec<K>) -> Fut,
    ) -> Result<HashMap<K, V>, Error>
    where
        Fut: Future<Output = Result<Vec<(K, V)>, LoadError>> + FailsWithLoadError + Send + 'static,
    {
        bulk::get_all_with(&self.context, self.hash_all(keys), load).await
    }

    /// Changes the origin through `write`, then the cache by the [`Op`] that it returns.
    ///
    /// The writes of one key run one at a time, in the order in which they were first polled, and
    /// finish even if the caller or the cache is dropped. `write` is called at once, and its future
    /// is first polled at its turn, from when [`load_timeout`](Builder::load_timeout) counts.
    /// Meanwhile readers get the old value, and no load of the key is stored.
    ///
    /// If the write fails, or an `insert` or invalidation of the key overlaps it, the origin's
    /// state is unknown, so the key is invalidated instead.
    ///
    /// With a Redis tier it then waits for its [`flush`](Self::flush). If Redis is away it still
    /// succeeds, and the other instances are told later.
    ///
    /// # Errors
    ///
    /// The error, panic or timeout of the write; or `Closed`, without running it.
    ///
    /// ```
    /// use cortado::Op;
    /// # async fn save_price(_: u32, _: u32) -> std::io::Result<()> { Ok(()) }
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices = cortado::AsyncCache::<u32, u32>::builder().max_capacity(10).build()?;
    ///
    /// prices
    ///     .write_with(7, |id| async move {
    ///         save_price(id, 499).await?;
    ///         Ok(Op::Put(499))
    ///     })
    ///     .await?;
    /// assert_eq!(prices.get_if_present(7), Some(499));
    /// # Ok(()) }
    /// ```
    #[doc(alias("and_try_compute_with", "CacheWriter"))]
    pub async fn write_with<M, Fut>(
        &self,
        key: impl Key<K, M>,
        write: impl LoadFn<K, Fut>,
    ) -> Result<(), Error>
    where
        Fut: Future<Output = Result<Op<V>, LoadError>> + FailsWithLoadError + Send + 'static,
    {
        write_through::write_through(&self.context, self.hash(&key), key, write).await
    }

    /// Keeps serving a key's value, but has the next read that could load it start a refresh.
    ///
    /// As with [`invalidate`](Cache::invalidate), no load that began earlier can store its result.
    /// Use it in place of that where a moment of the old value is better than a wait.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices = cortado::AsyncCache::<u32, u32>::builder().max_capacity(10).build()?;
    /// prices.insert(7, 499);
    /// prices.mark_stale(7);
    /// assert_eq!(prices.get_with(7, |_| async { Ok(450) }).await?, 499);
    /// prices.settle().await;
    /// assert_eq!(prices.get_if_present(7), Some(450));
    /// # Ok(()) }
    /// ```
    pub fn mark_stale<M>(&self, key: impl Key<K, M>) {
        self.core().mark_stale(self.hash(&key), key);
    }

    /// Waits until Redis has every invalidation that this cache made before the call. The other
    /// instances apply them moments later. With no Redis tier it returns at once.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let products = cortado::AsyncCache::<u32, u32>::builder().max_capacity(10).build()?;
    /// products.invalidate(7);
    /// products.flush().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Unavailable`](crate::ErrorKind::Unavailable) once Redis has made no progress for
    /// the tier's call timeout.
    /// The invalidations stay queued, and are sent when Redis is back.
    pub async fn flush(&self) -> Result<(), Error> {
        settle::flush(&self.context, IfDown::Wait).await
    }

    /// Waits until the cache has applied every change that its feed's source committed before the call.
    /// With no feed it returns at once. Needs the feature `feed`.
    ///
    /// If some entries may have missed a change for good, it clears the cache. Those are entries from
    /// before a gap or the feed's first answer, or from a snapshot, that are still within their grace.
    /// For the same reason, no snapshot can be restored afterwards.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let users = cortado::AsyncCache::<i64, String>::builder().max_capacity(10).build()?;
    /// // Commit a transaction, here or anywhere, and then:
    /// users.catch_up().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Unavailable`](crate::ErrorKind::Unavailable), with the cause, after
    /// [`feed_catch_up_timeout`](Builder::feed_catch_up_timeout). A cache on a Redis tier gets it at
    /// once, as other instances may be holding invalidations back.
    #[cfg(feature = "feed")]
    pub async fn catch_up(&self) -> Result<(), Error> {
        settle::catch_up(&self.context).await
    }

    /// Waits for the loads, refreshes, writes, maintenance and removal notices begun before the call.
    ///
    /// A loader that awaits this waits for itself, until its
    /// [`load_timeout`](Builder::load_timeout).
    pub async fn settle(&self) {
        settle::settle(&self.context).await;
    }

    /// Refuses new loads with [`ErrorKind::Closed`](crate::ErrorKind::Closed), then
    /// [settles](Self::settle) and [flushes](Self::flush). Hits are still served, but start no
    /// refresh. The flush goes on while Redis answers. [`close_within`](Self::close_within) has a
    /// deadline, and says whether all was sent.
    ///
    /// A loader that awaits this waits for itself, until its
    /// [`load_timeout`](Builder::load_timeout).
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices = cortado::AsyncCache::<u32, u32>::builder().max_capacity(10).build()?;
    /// prices.insert(7, 499);
    /// prices.close().await;
    /// assert_eq!(prices.get_with(7, |_| async { Ok(0) }).await?, 499);
    /// let refused = prices.get_with(8, |_| async { Ok(0) }).await.unwrap_err();
    /// assert_eq!(refused.kind(), cortado::ErrorKind::Closed);
    /// # Ok(()) }
    /// ```
    pub async fn close(&self) {
        self.context.close();
        self.settle().await;
        if let Err(error) = self.flush().await {
            log::warn!(
                "cache {:?}: closing: {error}",
                self.name().unwrap_or_default()
            );
        }
    }

    /// As [`close`](Self::close), but it takes at most `limit`, and keeps trying until then if Redis is away.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::Unavailable`](crate::ErrorKind::Unavailable) if Redis lacks some invalidations, so
    /// that other instances may go on serving old values. Otherwise
    /// [`ErrorKind::Timeout`](crate::ErrorKind::Timeout) if loads, writes or notices are unfinished.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let prices = cortado::AsyncCache::<u32, u32>::builder().max_capacity(10).build()?;
    /// prices.invalidate(7);
    /// prices.close_within(std::time::Duration::from_secs(5)).await?;
    /// # Ok(()) }
    /// ```
    pub async fn close_within(&self, limit: Duration) -> Result<(), Error> {
        self.context.close();
        settle::finish_within(&self.context, limit).await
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
        }
    }
}

impl<K, V, S> fmt::Debug for AsyncCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.describe("AsyncCache", f)
    }
}
