//! The kinds of loader that a call for one key can bring.

use std::marker::PhantomData;
use std::sync::Arc;

use futures_util::TryFutureExt;

use super::batch::CacheLoader;
use super::call::{LoadResult, Loaded, LoaderFuture, Rows};
use crate::error::{Error, ErrorKind, LoadError};
use crate::panics::Contained;
use crate::types::{CacheKey, CacheValue};
use crate::values::Reload;

pub(crate) trait KeyLoader<K, V> {
    /// Whether `start` has a use for the old value, which costs a clone.
    const WANTS_OLD: bool;

    /// Whether `start` runs users' code, which may begin a request before its future is polled.
    const STARTS_EAGERLY: bool = true;

    fn start(self, key: K, old: Option<V>) -> LoaderFuture<K, V>;

    /// Whether its caller takes this error from a load that it joined. If not, it loads for itself.
    fn shares(error: &Error) -> bool {
        !error.is_typed()
    }

    /// The loader whose batches this load can join.
    #[inline]
    fn bulk_loader(&self) -> Option<&Arc<CacheLoader<K, V>>> {
        None
    }
}

/// The closure of `get_with`.
pub(super) struct ValueClosure<F>(pub(super) F);

impl<K: CacheKey, V: CacheValue, F, Fut> KeyLoader<K, V> for ValueClosure<F>
where
    F: FnOnce(K) -> Fut,
    Fut: Future<Output = Result<V, LoadError>> + Send + 'static,
{
    const WANTS_OLD: bool = false;

    #[inline]
    fn start(self, key: K, _: Option<V>) -> LoaderFuture<K, V> {
        Box::pin((self.0)(key).map_ok(|value| Rows::One(Loaded::New(value))))
    }
}

/// The closure of `get_entry_with`.
pub(crate) struct EntryClosure<F>(pub(crate) F);

impl<K: CacheKey, V: CacheValue, F, Fut> KeyLoader<K, V> for EntryClosure<F>
where
    F: FnOnce(K, Option<V>) -> Fut,
    Fut: Future<Output = Result<Reload<V>, LoadError>> + Send + 'static,
{
    const WANTS_OLD: bool = true;

    fn start(self, key: K, old: Option<V>) -> LoaderFuture<K, V> {
        let old = Contained::new(old);
        let reload = (self.0)(key, (*old).clone());
        Box::pin(async move { resolve(reload.await?, old) })
    }
}

/// Says that the future of a loader for [`Lookup::or_spawn`](crate::Lookup::or_spawn) is `Send`, for
/// every borrow of its context. Every such function and async closure implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a loader that can run on another task",
    note = "write `async |context, key| ...`, or name an `async fn(&Context, Key)`",
    note = "its future must be `Send`; `or_load` takes one that is not"
)]
pub trait SendLoad<'a, C: 'a, K, T>: FnOnce(&'a C, K) -> Self::Fut {
    /// The loader's future.
    type Fut: Future<Output = T> + Send;
}

impl<'a, C: 'a, K, T, F, Fut> SendLoad<'a, C, K, T> for F
where
    F: FnOnce(&'a C, K) -> Fut,
    Fut: Future<Output = T> + Send,
{
    type Fut = Fut;
}

/// The context and closure of `or_spawn`, whose error is an `E`.
pub(crate) struct ContextClosure<'a, C, F, E> {
    pub(crate) context: &'a C,
    pub(crate) load: F,
    pub(crate) error: PhantomData<fn() -> E>,
}

impl<K: CacheKey, V: CacheValue, C, F, E> KeyLoader<K, V> for ContextClosure<'_, C, F, E>
where
    C: Clone + Send + Sync + 'static,
    E: Send + Sync + 'static,
    F: for<'a> SendLoad<'a, C, K, Result<V, E>> + Send + 'static,
{
    const WANTS_OLD: bool = false;
    const STARTS_EAGERLY: bool = false;

    fn start(self, key: K, _: Option<V>) -> LoaderFuture<K, V> {
        let (context, load) = (self.context.clone(), self.load);
        Box::pin(async move {
            match load(&context, key).await {
                Ok(value) => Ok(Rows::One(Loaded::New(value))),
                Err(error) => Err(LoadError::of(Error::typed(Arc::new(error)))),
            }
        })
    }

    fn shares(error: &Error) -> bool {
        error.kind() != ErrorKind::Load || error.downcast_shared::<E>().is_some()
    }
}

impl<K: CacheKey, V: CacheValue> KeyLoader<K, V> for &Arc<CacheLoader<K, V>> {
    const WANTS_OLD: bool = true;
    const STARTS_EAGERLY: bool = false;

    fn bulk_loader(&self) -> Option<&Arc<CacheLoader<K, V>>> {
        self.loads_in_bulk().then_some(self)
    }

    fn start(self, key: K, old: Option<V>) -> LoaderFuture<K, V> {
        let (origin, key, old) = (self.clone(), Contained::new(key), Contained::new(old));
        Box::pin(async move {
            match &*old {
                Some(value) => {
                    let reload = origin.loader().reload(&key, value).await?;
                    resolve(reload, old)
                }
                None => Ok(Rows::One(Loaded::New(origin.loader().load(&key).await?))),
            }
        })
    }
}

fn resolve<K, V>(reload: Reload<V>, mut old: Contained<Option<V>>) -> LoadResult<K, V> {
    Ok(Rows::One(match reload {
        Reload::Changed(value) => Loaded::New(value),
        Reload::Unchanged => Loaded::Same(
            old.take()
                .ok_or_else(|| LoadError::new(ErrorKind::Missing))?,
        ),
        Reload::Uncached(value) => Loaded::Uncached(value),
    }))
}
