//! The ways in which one call can load its key.

use std::sync::Arc;

use futures_util::TryFutureExt;

use super::call::LoadFuture;
use super::loader::Origin;
use crate::engine::{CacheKey, CacheValue, Loaded};
use crate::error::{ErrorKind, LoadError};
use crate::values::Reload;

pub(crate) trait Source<K, V> {
    /// Whether `start` has a use for the old value, which costs a clone.
    const WANTS_OLD: bool;

    /// Whether `start` runs users' code, which may begin a request before its future is polled.
    const STARTS_EAGERLY: bool = true;

    fn start(self, key: K, old: Option<V>) -> LoadFuture<Loaded<V>>;

    /// The loader whose batches this load can join.
    #[inline]
    fn bulk_origin(&self) -> Option<&Arc<Origin<K, V>>> {
        None
    }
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

/// The closure of `get_entry_with`.
pub(crate) struct EntrySource<F>(pub(crate) F);

impl<K, V: CacheValue, F, Fut> Source<K, V> for EntrySource<F>
where
    F: FnOnce(K, Option<V>) -> Fut,
    Fut: Future<Output = Result<Reload<V>, LoadError>> + Send + 'static,
{
    const WANTS_OLD: bool = true;

    fn start(self, key: K, old: Option<V>) -> LoadFuture<Loaded<V>> {
        let reload = (self.0)(key, old.clone());
        Box::pin(async move { resolve(reload.await?, old) })
    }
}

impl<K: CacheKey, V: CacheValue> Source<K, V> for &Arc<Origin<K, V>> {
    const WANTS_OLD: bool = true;
    const STARTS_EAGERLY: bool = false;

    fn bulk_origin(&self) -> Option<&Arc<Origin<K, V>>> {
        self.loads_in_bulk.then_some(self)
    }

    fn start(self, key: K, old: Option<V>) -> LoadFuture<Loaded<V>> {
        let origin = self.clone();
        Box::pin(async move {
            match old {
                Some(old) => resolve(origin.loader.reload(&key, &old).await?, Some(old)),
                None => origin.loader.load(&key).await.map(Loaded::New),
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
