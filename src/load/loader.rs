//! A loader that is given once, when the cache is built.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::Arc;

use async_trait::async_trait;

use crate::error::LoadError;
use crate::panics::quietly;
use crate::types::{CacheKey, CacheValue};
use crate::values::Reload;

/// Our own, so that the public trait names no other crate's type.
type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

thread_local! {
    static DEFAULT_WAS_CALLED: Cell<bool> = const { Cell::new(false) };
}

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

    /// Fetches the values of several keys in one request. Write it as
    /// `async fn load_all(&self, keys: &[K]) -> Result<Vec<(K, V)>, LoadError>`.
    ///
    /// Pairs may come in any order. A key left out has no value, and one not asked for is ignored.
    /// Unless this is overridden, the cache loads each key on its own, with its own outcome.
    fn load_all<'life0, 'life1, 'async_trait>(
        &'life0 self,
        keys: &'life1 [K],
    ) -> BoxFuture<'async_trait, Result<Vec<(K, V)>, LoadError>>
    where
        'life0: 'async_trait,
        'life1: 'async_trait,
        Self: 'async_trait,
    {
        // Spelt out, since the body of an `async fn` would not run until it is polled.
        DEFAULT_WAS_CALLED.set(true);
        Box::pin(async move {
            let mut values = Vec::new();
            for key in keys {
                values.push((key.clone(), self.load(key).await?));
            }
            Ok(values)
        })
    }

    /// Whether [`load_all`](Self::load_all) fetches its keys in one request. It is asked once.
    ///
    /// By default it is true if `load_all` is overridden, which is found by calling that with no keys
    /// and dropping its future. A loader that wraps another should forward this too.
    fn loads_in_bulk(&self) -> bool {
        // The future is never polled, so an `async fn` override runs none of its code.
        DEFAULT_WAS_CALLED.set(false);
        quietly(|| drop(self.load_all(&[])));
        !DEFAULT_WAS_CALLED.get()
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

    fn load_all<'life0, 'life1, 'async_trait>(
        &'life0 self,
        keys: &'life1 [K],
    ) -> BoxFuture<'async_trait, Result<Vec<(K, V)>, LoadError>>
    where
        'life0: 'async_trait,
        'life1: 'async_trait,
        Self: 'async_trait,
    {
        T::load_all(self, keys)
    }

    fn loads_in_bulk(&self) -> bool {
        T::loads_in_bulk(self)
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
