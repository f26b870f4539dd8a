//! The calls whose loader may borrow, and has its own error type.

use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::ops::ControlFlow;
use std::sync::Arc;

use crate::error::{Error, TryError};
use crate::hints::LoadFn;
use crate::key::Key;
use crate::load::patient::{self, NoValue, Sharing};
use crate::load::single::{self, look_for_fresh};
use crate::load::{ContextClosure, LoadContext, SendLoad};
use crate::types::KeyHash;
use crate::values::Found;

/// One key of a cache, from [`AsyncCache::entry`](crate::AsyncCache::entry). Each method gives the
/// key's value, and loads it if it has none.
///
/// | Method | The load runs | The error is |
/// | --- | --- | --- |
/// | [`or_load`](Self::or_load) | in the caller | yours, by value |
/// | [`or_load_optional`](Self::or_load_optional) | in the caller, and may find nothing | yours, by value |
/// | [`or_load_shared`](Self::or_load_shared) | in the caller | yours, in an `Arc` |
/// | [`or_spawn`](Self::or_spawn) | in the cache's task | yours in an `Arc`, or the cache's |
///
/// All of them share loads with every other call, store nothing that a write has overtaken, and
/// allocate nothing on a hit.
///
/// # Loads that run in the caller
///
/// - They never fail for the cache's own reasons. They wait for a permit, but are not refused, timed
///   out or backed off, so give the call a deadline. On a cycle or a closed cache they load without
///   storing.
/// - When a refresh is due, one caller runs it and waits, while the others get the old value. If it
///   fails or panics, that caller gets the old value too. None starts while the queue for permits stands.
/// - They never answer with an expired value, since the cache cannot tell what the error means.
/// - Others may be waiting for the call, so keep polling it or drop it. If it is dropped, one of them
///   loads instead.
/// - Any other panic of the loader, or of your code that the call runs, goes on to the caller.
///
/// Do not load through an open transaction: its uncommitted or older rows would be cached for all.
#[doc(alias("OwnedKeyEntrySelector", "RefKeyEntrySelector"))]
#[must_use = "a lookup does nothing until one of its methods is awaited"]
pub struct Lookup<'a, K, V, Q, M> {
    cx: &'a Arc<LoadContext<K, V>>,
    hash: KeyHash,
    key: Q,
    marker: PhantomData<fn() -> M>,
}

impl<'a, K, V, Q, M> Lookup<'a, K, V, Q, M>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Key<K, M>,
{
    #[inline]
    pub(crate) fn new(cx: &'a Arc<LoadContext<K, V>>, hash: KeyHash, key: Q) -> Self {
        Self {
            cx,
            hash,
            key,
            marker: PhantomData,
        }
    }

    /// The key's value, loaded in this caller if it has none. The loader may borrow, and need not be
    /// `Send`.
    ///
    /// # Errors
    ///
    /// The error of this call's own loader. After another caller's error, this one loads for itself.
    ///
    /// ```
    /// struct NotFound;
    ///
    /// struct Users {
    ///     rows: Vec<String>,
    ///     names: cortado::AsyncCache<usize, String>,
    /// }
    ///
    /// impl Users {
    ///     async fn fetch(&self, id: usize) -> Result<String, NotFound> {
    ///         self.rows.get(id).cloned().ok_or(NotFound)
    ///     }
    ///
    ///     async fn name(&self, id: usize) -> Result<String, NotFound> {
    ///         Ok(self.names.entry(id).or_load(|id| self.fetch(id)).await?.value)
    ///     }
    /// }
    /// ```
    #[doc(alias = "or_insert_with")]
    #[inline]
    pub async fn or_load<E, Fut>(self, load: impl LoadFn<K, Fut>) -> Result<Found<V>, E>
    where
        Fut: Future<Output = Result<V, E>>,
    {
        let due = match look_for_fresh(self.cx, self.hash, |stored| self.key.matches(stored)) {
            Ok(found) => return Ok(found),
            Err(due) => due,
        };
        let sharing = Sharing {
            give: |_| NoValue::Private,
            take: |_| None,
        };
        let loading = match patient::find(self.cx, (self.hash, self.key), due, (load, sharing)) {
            ControlFlow::Break(found) => return Ok(found),
            ControlFlow::Continue(loading) => loading,
        };
        loading.await
    }

    /// As [`or_load`](Self::or_load), for a key that may have no value. `None` is not stored, removes
    /// an old value, and is no failure. Other callers of this who share the load get `None` too.
    ///
    /// # Errors
    ///
    /// The error of this call's own loader.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let users = cortado::AsyncCache::<u64, String>::builder().max_capacity(10).build()?;
    /// # async fn find_user(_: u64) -> std::io::Result<Option<String>> { Ok(None) }
    /// assert_eq!(users.entry(7).or_load_optional(find_user).await?, None);
    /// assert!(users.is_empty());
    /// # Ok(()) }
    /// ```
    #[doc(alias("or_optionally_insert_with", "optionally_get_with"))]
    #[inline]
    pub async fn or_load_optional<E, Fut>(
        self,
        load: impl LoadFn<K, Fut>,
    ) -> Result<Option<Found<V>>, E>
    where
        Fut: Future<Output = Result<Option<V>, E>>,
    {
        let due = match look_for_fresh(self.cx, self.hash, |stored| self.key.matches(stored)) {
            Ok(found) => return Ok(Some(found)),
            Err(due) => due,
        };
        // The error is `None` for a key that has no value.
        let load = |key| async { load(key).await.map_err(Some)?.ok_or(None) };
        let sharing = Sharing::<Option<E>> {
            give: |error| error.as_ref().map_or(NoValue::Absent, |_| NoValue::Private),
            take: |error| error.is_left_out().then_some(None),
        };
        let loading = match patient::find(self.cx, (self.hash, self.key), due, (load, sharing)) {
            ControlFlow::Break(found) => return Ok(Some(found)),
            ControlFlow::Continue(loading) => loading,
        };
        match loading.await {
            Ok(found) => Ok(Some(found)),
            Err(error) => error.map_or(Ok(None), Err),
        }
    }

    /// As [`or_load`](Self::or_load), but callers who share a load share its error too.
    ///
    /// # Errors
    ///
    /// The error of the load. After an error of another type, this caller loads for itself.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let users = cortado::AsyncCache::<u64, String>::builder().max_capacity(10).build()?;
    /// let failed = users.entry(7).or_load_shared(|_| async { Err(503) }).await;
    /// assert_eq!(failed, Err(std::sync::Arc::new(503)));
    /// # Ok(()) }
    /// ```
    #[doc(alias("or_try_insert_with", "try_get_with"))]
    #[inline]
    pub async fn or_load_shared<E, Fut>(self, load: impl LoadFn<K, Fut>) -> Result<Found<V>, Arc<E>>
    where
        Fut: Future<Output = Result<V, E>>,
        E: Send + Sync + 'static,
    {
        let due = match look_for_fresh(self.cx, self.hash, |stored| self.key.matches(stored)) {
            Ok(found) => return Ok(found),
            Err(due) => due,
        };
        let load = |key| async { load(key).await.map_err(Arc::new) };
        let sharing = Sharing::<Arc<E>> {
            give: |error| NoValue::Shared(Error::typed(error.clone())),
            take: Error::downcast_shared,
        };
        let loading = match patient::find(self.cx, (self.hash, self.key), due, (load, sharing)) {
            ControlFlow::Break(found) => return Ok(found),
            ControlFlow::Continue(loading) => loading,
        };
        loading.await
    }

    /// The key's value, from a load that the cache owns, as [`get_with`](crate::AsyncCache::get_with)
    /// has it: the load outlives its callers, refreshes in the background, has a timeout, and may be
    /// refused or answered with a stale value.
    ///
    /// `context` is cloned only to load, and the loader borrows the clone.
    ///
    /// # Errors
    ///
    /// The loader's error, which callers who share the load share; or the cache's own.
    ///
    /// ```
    /// use cortado::TryError;
    ///
    /// #[derive(Clone, Copy)]
    /// enum Refused { NotFound, Unavailable }
    ///
    /// #[derive(Clone)]
    /// struct Users {
    ///     rows: std::sync::Arc<[String]>,
    ///     names: cortado::AsyncCache<usize, String>,
    /// }
    ///
    /// impl Users {
    ///     async fn fetch(&self, id: usize) -> Result<String, Refused> {
    ///         self.rows.get(id).cloned().ok_or(Refused::NotFound)
    ///     }
    ///
    ///     async fn name(&self, id: usize) -> Result<String, Refused> {
    ///         match self.names.entry(id).or_spawn(self, Self::fetch).await {
    ///             Ok(found) => Ok(found.value),
    ///             Err(TryError::Load(error)) => Err(*error),
    ///             Err(TryError::Cache(_)) => Err(Refused::Unavailable),
    ///         }
    ///     }
    /// }
    /// ```
    #[inline]
    pub async fn or_spawn<C, E, F>(self, context: &C, load: F) -> Result<Found<V>, TryError<Arc<E>>>
    where
        C: Clone + Send + Sync + 'static,
        E: Send + Sync + 'static,
        F: AsyncFnOnce(&C, K) -> Result<V, E>
            + for<'b> SendLoad<'b, C, K, Result<V, E>>
            + Send
            + 'static,
    {
        let due = match look_for_fresh(self.cx, self.hash, |stored| self.key.matches(stored)) {
            Ok(found) => return Ok(found),
            Err(due) => due,
        };
        let loader = ContextClosure {
            context,
            load,
            error: PhantomData::<fn() -> E>,
        };
        let loading = match single::find(self.cx, (self.hash, self.key), loader, due) {
            ControlFlow::Break(found) => return found.map_err(TryError::of),
            ControlFlow::Continue(loading) => loading,
        };
        loading.await.map_err(TryError::of)
    }
}

impl<K, V, Q, M> fmt::Debug for Lookup<'_, K, V, Q, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lookup").finish_non_exhaustive()
    }
}
