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

use super::batch::CacheLoader;
use super::context::LoadContext;
use super::single::{Looked, Miss, Step, after_lookup, look};
use super::source::{KeyLoader, ValueClosure};
use crate::core::Freshness;
use crate::error::{Error, LoadError};
use crate::hasher::DefaultHashBuilder;
use crate::key::Key;
use crate::types::{CacheKey, CacheValue, KeyHash};

struct Fetch<'a, K, V, S, Q, M, L> {
    cx: &'a Arc<LoadContext<K, V>>,
    hasher: &'a S,
    arguments: Option<(Q, L)>,
    waiting: UsuallyNone<Box<Miss<K, V, L>>>,
    marker: PhantomData<fn() -> M>,
}

/// An `Option` that is nearly always empty. Dropping it then is one test in place, and no call.
struct UsuallyNone<T>(Option<ManuallyDrop<T>>);

impl<T> Drop for UsuallyNone<T> {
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
    fn new(cx: &'a Arc<LoadContext<K, V>>, hasher: &'a S, key: Q, loader: L) -> Self {
        Self {
            cx,
            hasher,
            arguments: Some((key, loader)),
            waiting: UsuallyNone(None),
            marker: PhantomData,
        }
    }
}

impl<K: CacheKey, V: CacheValue, S: BuildHasher, Q: Key<K, M>, M, L: KeyLoader<K, V>>
    Fetch<'_, K, V, S, Q, M, L>
{
    #[inline]
    fn poll(&mut self, task: &mut Context<'_>) -> Poll<Result<V, Error>> {
        let Some((key, loader)) = self.arguments.take() else {
            return self.poll_waiting(task);
        };
        let hash = KeyHash::of(&key, self.hasher);
        match look(self.cx, hash, &key) {
            Ok(Some(((value, ()), Freshness::Fresh))) => Poll::Ready(Ok(value)),
            lookup => self.poll_miss(task, hash, key, loader, lookup),
        }
    }

    /// All that a plain hit does not need, kept out of the caller's own code.
    #[inline(never)]
    fn poll_miss(
        &mut self,
        task: &mut Context<'_>,
        hash: KeyHash,
        key: Q,
        loader: L,
        lookup: Looked<V, ()>,
    ) -> Poll<Result<V, Error>> {
        match after_lookup(self.cx, (hash, key), loader, lookup) {
            Step::Done(done) => Poll::Ready(done.map(|(value, (), _)| value)),
            Step::Missed(mut miss) => {
                let polled = miss.poll(self.cx, task);
                if polled.is_pending() {
                    self.waiting.0 = Some(ManuallyDrop::new(Box::new(miss)));
                }
                polled.map_ok(|(answer, _)| answer.value)
            }
        }
    }

    #[inline(never)]
    fn poll_waiting(&mut self, task: &mut Context<'_>) -> Poll<Result<V, Error>> {
        let Some(miss) = &mut self.waiting.0 else {
            return Poll::Pending;
        };
        let reply = std::task::ready!(miss.poll(self.cx, task));
        self.waiting = UsuallyNone(None);
        Poll::Ready(reply.map(|(answer, _)| answer.value))
    }
}

/// The future of [`AsyncCache::get_with`](crate::AsyncCache::get_with).
#[must_use = "a future does nothing until it is awaited"]
pub struct GetWith<'a, K, V, Q, M, F, S = DefaultHashBuilder>(
    Fetch<'a, K, V, S, Q, M, ValueClosure<F>>,
);

impl<'a, K, V, Q, M, F, S> GetWith<'a, K, V, Q, M, F, S> {
    #[inline]
    pub(crate) fn new(cx: &'a Arc<LoadContext<K, V>>, hasher: &'a S, key: Q, load: F) -> Self {
        Self(Fetch::new(cx, hasher, key, ValueClosure(load)))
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
    Fetch<'a, K, V, S, Q, M, &'a Arc<CacheLoader<K, V>>>,
);

impl<'a, K, V, Q, M, S> Get<'a, K, V, Q, M, S> {
    #[inline]
    pub(crate) fn new(
        cx: &'a Arc<LoadContext<K, V>>,
        hasher: &'a S,
        key: Q,
        loader: &'a Arc<CacheLoader<K, V>>,
    ) -> Self {
        Self(Fetch::new(cx, hasher, key, loader))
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
