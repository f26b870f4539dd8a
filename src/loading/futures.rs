//! The named futures of `get_with` and `get`.
//!
//! An `async fn` would store its arguments twice, and the loader's future too. These hold the key
//! and closure until the first poll, and a few words after it.

use std::fmt;
use std::hash::BuildHasher;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::Loads;
use super::fetch::{Look, Step};
use super::loader::Origin;
use super::source::{ClosureSource, Source};
use super::waiting::Waiting;
use crate::engine::{CacheKey, CacheValue, Freshness, hash_key};
use crate::error::{Error, LoadError};
use crate::hasher::DefaultHashBuilder;
use crate::key::Key;
use crate::policy::KeyHash;

struct Fetch<'a, K, V, S, Q, M, L> {
    loads: Loads<'a, K, V>,
    hasher: &'a S,
    request: Option<(Q, L)>,
    waiting: Seldom<Box<Waiting<K, V, L>>>,
    marker: PhantomData<fn() -> M>,
}

/// An `Option` that is nearly always empty. Dropping it then is one test in place, and no call.
struct Seldom<T>(Option<ManuallyDrop<T>>);

impl<T> Drop for Seldom<T> {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn drop_now<T>(value: ManuallyDrop<T>) {
            drop(ManuallyDrop::into_inner(value));
        }
        if let Some(value) = self.0.take() {
            drop_now(value);
        }
    }
}

// The key and closure are only ever moved out, never pinned.
impl<K, V, S, Q, M, L> Unpin for Fetch<'_, K, V, S, Q, M, L> {}

impl<'a, K, V, S, Q, M, L> Fetch<'a, K, V, S, Q, M, L> {
    #[inline]
    fn new(loads: Loads<'a, K, V>, hasher: &'a S, key: Q, source: L) -> Self {
        Self {
            loads,
            hasher,
            request: Some((key, source)),
            waiting: Seldom(None),
            marker: PhantomData,
        }
    }
}

impl<K: CacheKey, V: CacheValue, S: BuildHasher, Q: Key<K, M>, M, L: Source<K, V>>
    Fetch<'_, K, V, S, Q, M, L>
{
    #[inline]
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<V, Error>> {
        let Some((key, source)) = self.request.take() else {
            return self.poll_waiting(cx);
        };
        let hash = hash_key(self.hasher, &key);
        match self.loads.look::<_, ()>(hash, &key) {
            Ok(Some(((value, ()), Freshness::Fresh))) => Poll::Ready(Ok(value)),
            found => self.go_on(cx, hash, key, source, found),
        }
    }

    /// All that a plain hit does not need, kept out of the caller's own code.
    #[inline(never)]
    fn go_on(
        &mut self,
        cx: &mut Context<'_>,
        hash: KeyHash,
        key: Q,
        source: L,
        found: Look<V, ()>,
    ) -> Poll<Result<V, Error>> {
        match self.loads.pursue(hash, key, source, found) {
            Step::Done(fetched) => return Poll::Ready(fetched.map(|(value, (), _)| value)),
            Step::Wait(waiting) => self.waiting.0 = Some(ManuallyDrop::new(waiting)),
        }
        self.poll_waiting(cx)
    }

    #[inline(never)]
    fn poll_waiting(&mut self, cx: &mut Context<'_>) -> Poll<Result<V, Error>> {
        let Some(waiting) = &mut self.waiting.0 else {
            return Poll::Pending;
        };
        let fetched = std::task::ready!(self.loads.poll_waiting(waiting, cx));
        self.waiting = Seldom(None);
        Poll::Ready(fetched.map(|(value, (), _)| value))
    }
}

/// The future of [`AsyncCache::get_with`](crate::AsyncCache::get_with).
#[must_use = "a future does nothing until it is awaited"]
pub struct GetWith<'a, K, V, Q, M, F, S = DefaultHashBuilder>(
    Fetch<'a, K, V, S, Q, M, ClosureSource<F>>,
);

impl<'a, K, V, Q, M, F, S> GetWith<'a, K, V, Q, M, F, S> {
    #[inline]
    pub(crate) fn new(loads: Loads<'a, K, V>, hasher: &'a S, key: Q, load: F) -> Self {
        Self(Fetch::new(loads, hasher, key, ClosureSource(load)))
    }
}

impl<K, V, Q, M, F, S, Fut> Future for GetWith<'_, K, V, Q, M, F, S>
where
    K: std::hash::Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Key<K, M>,
    F: FnOnce(K) -> Fut,
    Fut: Future<Output = Result<V, LoadError>> + Send + 'static,
    S: BuildHasher,
{
    type Output = Result<V, Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().0.poll(cx)
    }
}

impl<K, V, Q, M, F, S> fmt::Debug for GetWith<'_, K, V, Q, M, F, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GetWith").finish_non_exhaustive()
    }
}

/// The future of [`AsyncLoadingCache::get`](crate::AsyncLoadingCache::get).
#[must_use = "a future does nothing until it is awaited"]
pub struct Get<'a, K, V, Q, M, S = DefaultHashBuilder>(
    Fetch<'a, K, V, S, Q, M, &'a Arc<Origin<K, V>>>,
);

impl<'a, K, V, Q, M, S> Get<'a, K, V, Q, M, S> {
    #[inline]
    pub(crate) fn new(
        loads: Loads<'a, K, V>,
        hasher: &'a S,
        key: Q,
        loader: &'a Arc<Origin<K, V>>,
    ) -> Self {
        Self(Fetch::new(loads, hasher, key, loader))
    }
}

impl<K, V, Q, M, S> Future for Get<'_, K, V, Q, M, S>
where
    K: std::hash::Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Key<K, M>,
    S: BuildHasher,
{
    type Output = Result<V, Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().0.poll(cx)
    }
}

impl<K, V, Q, M, S> fmt::Debug for Get<'_, K, V, Q, M, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Get").finish_non_exhaustive()
    }
}
