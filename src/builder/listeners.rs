//! The options that hear of removals, and how several become the engine's one listener.

use std::sync::Arc;

use super::{Builder, OnTokio};
use crate::engine::{CacheKey, CacheValue, Listener, Receipt};
use crate::loading::{AsyncListener, Notifier};
use crate::panics::{contain, discard, quietly};
use crate::values::RemovalCause;

type SyncListener<K, V> = Box<dyn Fn(K, V, RemovalCause) + Send + Sync>;

pub(super) struct Listeners<K, V> {
    removal: Option<SyncListener<K, V>>,
    eviction: Option<SyncListener<K, V>>,
    pub(super) asynchronous: Option<AsyncListener<K, V>>,
}

impl<K, V> Default for Listeners<K, V> {
    fn default() -> Self {
        Self {
            removal: None,
            eviction: None,
            asynchronous: None,
        }
    }
}

impl<K: CacheKey, V: CacheValue> Listeners<K, V> {
    pub(super) fn combine(self, notifier: Option<Arc<Notifier<K, V>>>) -> Option<Listener<K, V>> {
        let evictions = self.eviction.map(|listener| -> SyncListener<K, V> {
            Box::new(move |key, value, cause| match cause.was_evicted() {
                true => listener(key, value, cause),
                false => {
                    discard(key);
                    discard(value);
                }
            })
        });
        let synchronous =
            [evictions, self.removal]
                .into_iter()
                .flatten()
                .map(|listener| -> Listener<K, V> {
                    Box::new(move |key, value, cause| {
                        listener(key, value, cause);
                        Receipt::Taken
                    })
                });
        let queued = notifier.map(|notifier| -> Listener<K, V> {
            Box::new(move |key, value, cause| notifier.send(key, value, cause))
        });
        synchronous.chain(queued).reduce(|first, second| {
            Box::new(move |key, value, cause| {
                // One listener's panic must not cost the next its notice.
                if let Ok((key, value)) = contain(|| (key.clone(), value.clone())) {
                    quietly(|| _ = first(key, value, cause));
                }
                second(key, value, cause)
            })
        })
    }
}

impl<K, V, H, S> Builder<K, V, H, S> {
    /// Calls `listener` once for every value that leaves, except when the cache itself is dropped.
    ///
    /// It runs with no lock held, on whichever thread removed the value, and may call the cache.
    /// A slow listener slows writers down. If it panics, it is still called for later values.
    pub fn removal_listener(
        mut self,
        listener: impl Fn(K, V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.listeners.removal = Some(Box::new(listener));
        self
    }

    /// As [`removal_listener`](Self::removal_listener), but only for the values that the cache
    /// itself [evicted](RemovalCause::was_evicted). A cache may have both.
    pub fn eviction_listener(
        mut self,
        listener: impl Fn(K, V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.listeners.eviction = Some(Box::new(listener));
        self
    }
}

impl<K, V, H: OnTokio, S> Builder<K, V, H, S> {
    /// As [`removal_listener`](Self::removal_listener), for a listener that returns a future.
    ///
    /// The futures run in a task, one at a time and in order, and never slow a writer down. Up to
    /// 65,536 notices wait their turn. More are dropped, counted in
    /// [`Stats::dropped_notices`](crate::Stats::dropped_notices), and logged.
    /// [`settle`](crate::AsyncCache::settle) waits for the listener, so the listener must not await it.
    ///
    /// ```
    /// # async fn audit(_: u64, _: cortado::RemovalCause) {}
    /// let sessions = cortado::AsyncCache::<u64, String>::builder()
    ///     .max_capacity(1_000)
    ///     .async_removal_listener(|id, _, cause| async move { audit(id, cause).await })
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn async_removal_listener<Fut>(
        mut self,
        listener: impl Fn(K, V, RemovalCause) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = ()> + Send + 'static,
    {
        self.listeners.asynchronous = Some(Box::new(move |key, value, cause| {
            Box::pin(listener(key, value, cause))
        }));
        self
    }
}
