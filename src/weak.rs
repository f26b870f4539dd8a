//! Handles that do not keep a cache alive, for loaders and listeners that call their own cache.

use std::fmt;
use std::sync::{Arc, Weak};

use crate::async_cache::AsyncCache;
use crate::cache::{Cache, Owner};
use crate::hasher::DefaultHashBuilder;
use crate::load::{CacheLoader, LoadContext};
use crate::loading_cache::AsyncLoadingCache;

/// A [`Cache`] that may be gone. A listener that held a strong handle would keep its own cache
/// alive for ever.
///
/// ```
/// let cache = cortado::Cache::<u8, u8>::builder().max_capacity(10).build()?;
/// let weak = cache.downgrade();
/// assert!(weak.upgrade().is_some());
/// drop(cache);
/// assert!(weak.upgrade().is_none());
/// # Ok::<(), cortado::ConfigError>(())
/// ```
pub struct WeakCache<K, V, S = DefaultHashBuilder> {
    context: Weak<LoadContext<K, V>>,
    owner: Weak<Owner>,
    hasher: Arc<S>,
}

/// An [`AsyncCache`] that may be gone.
pub struct WeakAsyncCache<K, V, S = DefaultHashBuilder> {
    cache: WeakCache<K, V, S>,
}

/// An [`AsyncLoadingCache`] that may be gone.
pub struct WeakAsyncLoadingCache<K, V, S = DefaultHashBuilder> {
    cache: WeakAsyncCache<K, V, S>,
    origin: Weak<CacheLoader<K, V>>,
}

impl<K, V, S> Cache<K, V, S> {
    /// A handle that does not keep the cache alive.
    pub fn downgrade(&self) -> WeakCache<K, V, S> {
        WeakCache {
            context: Arc::downgrade(&self.context),
            owner: Arc::downgrade(&self.owner),
            hasher: self.hasher.clone(),
        }
    }
}

impl<K, V, S> AsyncCache<K, V, S> {
    /// A handle that does not keep the cache alive.
    pub fn downgrade(&self) -> WeakAsyncCache<K, V, S> {
        WeakAsyncCache {
            cache: self.cache.downgrade(),
        }
    }
}

impl<K, V, S> AsyncLoadingCache<K, V, S> {
    /// A handle that does not keep the cache or its loader alive.
    pub fn downgrade(&self) -> WeakAsyncLoadingCache<K, V, S> {
        WeakAsyncLoadingCache {
            cache: self.cache.downgrade(),
            origin: Arc::downgrade(&self.origin),
        }
    }
}

impl<K, V, S> WeakCache<K, V, S> {
    /// The cache, unless its last handle has been dropped.
    pub fn upgrade(&self) -> Option<Cache<K, V, S>> {
        Some(Cache {
            owner: self.owner.upgrade()?,
            context: self.context.upgrade()?,
            hasher: self.hasher.clone(),
        })
    }
}

impl<K, V, S> WeakAsyncCache<K, V, S> {
    /// The cache, unless its last handle has been dropped.
    pub fn upgrade(&self) -> Option<AsyncCache<K, V, S>> {
        Some(AsyncCache {
            cache: self.cache.upgrade()?,
        })
    }
}

impl<K, V, S> WeakAsyncLoadingCache<K, V, S> {
    /// The cache, unless its last loading handle has been dropped.
    pub fn upgrade(&self) -> Option<AsyncLoadingCache<K, V, S>> {
        Some(AsyncLoadingCache {
            cache: self.cache.upgrade()?,
            origin: self.origin.upgrade()?,
        })
    }
}

/// Deriving these would ask the same of `K`, `V` and `S`.
macro_rules! clone_and_debug {
    ($($handle:ident { $($field:ident),* })*) => {$(
        impl<K, V, S> Clone for $handle<K, V, S> {
            fn clone(&self) -> Self {
                Self { $($field: self.$field.clone()),* }
            }
        }

        impl<K, V, S> fmt::Debug for $handle<K, V, S> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($handle)).finish_non_exhaustive()
            }
        }
    )*};
}

clone_and_debug! {
    WeakCache { context, owner, hasher }
    WeakAsyncCache { cache }
    WeakAsyncLoadingCache { cache, origin }
}
