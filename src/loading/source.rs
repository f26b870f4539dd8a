//! Where a value comes from: a closure given with the call, or a loader given once.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::TryFutureExt;

use super::call::LoadFuture;
use crate::engine::{CacheKey, CacheValue, Loaded};
use crate::error::{ErrorKind, LoadError};
use crate::values::Reload;

/// Fetches values from their origin, for an [`AsyncLoadingCache`](crate::AsyncLoadingCache).
///
/// ```
/// use cortado::{AsyncLoadingCache, LoadError, Loader, async_trait};
///
/// struct Lengths;
///
/// #[async_trait]
/// impl Loader<String, usize> for Lengths {
///     async fn load(&self, key: &String) -> Result<usize, LoadError> {
///         Ok(key.len())
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let cache = AsyncLoadingCache::builder(Lengths).max_capacity(100).build()?;
/// assert_eq!(cache.get("four").await?, 4);
/// # Ok(()) }
/// ```
#[async_trait]
pub trait Loader<K: Clone + Send + Sync + 'static, V: Send + Sync + 'static>:
    Send + Sync + 'static
{
    /// Fetches the value of a key that has none.
    async fn load(&self, key: &K) -> Result<V, LoadError>;

    /// Fetches the value of a key again. Override it to make a conditional request from `old`.
    async fn reload(&self, key: &K, old: &V) -> Result<Reload<V>, LoadError> {
        let _ = old;
        self.load(key).await.map(Reload::Changed)
    }
}

#[async_trait]
impl<K, V, T> Loader<K, V> for Arc<T>
where
    K: Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
    T: Loader<K, V> + ?Sized,
{
    async fn load(&self, key: &K) -> Result<V, LoadError> {
        T::load(self, key).await
    }

    async fn reload(&self, key: &K, old: &V) -> Result<Reload<V>, LoadError> {
        T::reload(self, key, old).await
    }
}

/// A function as a loader.
pub(crate) struct FnLoader<F>(pub(crate) F);

#[async_trait]
impl<K: CacheKey, V: CacheValue, F, Fut> Loader<K, V> for FnLoader<F>
where
    F: Fn(K) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<V, LoadError>> + Send,
{
    async fn load(&self, key: &K) -> Result<V, LoadError> {
        (self.0)(key.clone()).await
    }
}

/// One call's way to load its key.
pub(crate) trait Source<K, V> {
    /// Whether `start` has a use for the old value, which costs a clone.
    const WANTS_OLD: bool;

    fn start(self, key: K, old: Option<V>) -> LoadFuture<Loaded<V>>;
}

/// The closure of `get_with`.
pub(super) struct ClosureSource<F>(pub(super) F);

impl<K, V: CacheValue, F, Fut> Source<K, V> for ClosureSource<F>
where
    F: FnOnce(K) -> Fut,
    Fut: Future<Output = Result<V, LoadError>> + Send + 'static,
{
    const WANTS_OLD: bool = false;

    #[inline]
    fn start(self, key: K, _: Option<V>) -> LoadFuture<Loaded<V>> {
        Box::pin((self.0)(key).map_ok(Loaded::New))
    }
}

pub(crate) struct LoaderSource<'a, K, V>(pub(crate) &'a Arc<dyn Loader<K, V>>);

impl<K: CacheKey, V: CacheValue> Source<K, V> for LoaderSource<'_, K, V> {
    const WANTS_OLD: bool = true;

    fn start(self, key: K, old: Option<V>) -> LoadFuture<Loaded<V>> {
        let loader = self.0.clone();
        Box::pin(async move {
            match old {
                Some(old) => resolve(loader.reload(&key, &old).await?, Some(old)),
                None => loader.load(&key).await.map(Loaded::New),
            }
        })
    }
}

fn resolve<V>(reload: Reload<V>, old: Option<V>) -> Result<Loaded<V>, LoadError> {
    match reload {
        Reload::Changed(value) => Ok(Loaded::New(value)),
        Reload::Unchanged => old
            .map(Loaded::Same)
            .ok_or_else(|| LoadError::new(ErrorKind::Missing)),
        Reload::Uncached(value) => Ok(Loaded::Uncached(value)),
    }
}
