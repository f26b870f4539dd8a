//! One view of all three handles, whatever their keys and values.

use std::fmt;
use std::hash::{BuildHasher, Hash};

use crate::async_cache::AsyncCache;
use crate::cache::Cache;
use crate::config::Config;
#[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
use crate::exporters::Source;
use crate::loading_cache::AsyncLoadingCache;
use crate::sizing::Sizing;
use crate::stats::Stats;

/// Any [`Cache`], [`AsyncCache`] or [`AsyncLoadingCache`], whatever its keys and values.
///
/// A `dyn AnyCache`, or a `T: AnyCache`, has these methods of `Cache`: [`name`](Cache::name),
/// [`stats`](Cache::stats), [`config`](Cache::config), [`len`](Cache::len),
/// [`is_empty`](Cache::is_empty), [`weighted_size`](Cache::weighted_size),
/// [`memory_used`](Cache::memory_used) and [`sizing`](Cache::sizing).
///
/// ```
/// use cortado::{AnyCache, AsyncCache, Cache};
///
/// let users = AsyncCache::<u64, String>::builder().name("users").max_capacity(100).build()?;
/// let rates = Cache::<String, f64>::builder().name("rates").max_capacity(10).build()?;
/// rates.insert("EUR".to_owned(), 0.92);
///
/// let caches: [&dyn AnyCache; 2] = [&users, &rates];
/// let sizes = caches.map(|cache| (cache.name(), cache.len()));
/// assert_eq!(sizes, [(Some("users"), 0), (Some("rates"), 1)]);
/// # Ok::<(), cortado::ConfigError>(())
/// ```
///
/// Importing the trait adds no method to the handles, so it cannot clash with a trait of your own.
/// It is sealed, and may gain methods.
pub trait AnyCache: View + fmt::Debug + Send + Sync {}

/// The methods of [`AnyCache`]. Users cannot name this trait, so they can neither implement it nor
/// bring its methods into scope for a handle.
pub trait View {
    /// As [`Cache::name`].
    fn name(&self) -> Option<&str>;
    /// As [`Cache::stats`].
    fn stats(&self) -> Stats;
    /// As [`Cache::config`].
    fn config(&self) -> Config;
    /// As [`Cache::len`].
    fn len(&self) -> u64;
    /// As [`Cache::is_empty`].
    fn is_empty(&self) -> bool {
        self.len() == 0
    }
    /// As [`Cache::weighted_size`].
    fn weighted_size(&self) -> u64;
    /// As [`Cache::memory_used`].
    fn memory_used(&self) -> u64;
    /// As [`Cache::sizing`].
    fn sizing(&self) -> Vec<Sizing>;
    #[doc(hidden)]
    #[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
    fn metrics_source(&self) -> Source;
}

macro_rules! any_cache {
    ($($handle:ident),*) => {$(
        impl<K, V, S> AnyCache for $handle<K, V, S>
        where
            K: Hash + Eq + Clone + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher + Send + Sync,
        {
        }

        impl<K, V, S> View for $handle<K, V, S>
        where
            K: Hash + Eq + Clone + Send + Sync + 'static,
            V: Clone + Send + Sync + 'static,
            S: BuildHasher,
        {
            fn name(&self) -> Option<&str> {
                Cache::name(self)
            }

            fn stats(&self) -> Stats {
                Cache::stats(self)
            }

            fn config(&self) -> Config {
                Cache::config(self)
            }

            fn len(&self) -> u64 {
                Cache::len(self)
            }

            fn weighted_size(&self) -> u64 {
                Cache::weighted_size(self)
            }

            fn memory_used(&self) -> u64 {
                Cache::memory_used(self)
            }

            fn sizing(&self) -> Vec<Sizing> {
                Cache::sizing(self)
            }

            #[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
            fn metrics_source(&self) -> Source {
                Source::of(self)
            }
        }
    )*};
}

any_cache!(Cache, AsyncCache, AsyncLoadingCache);
