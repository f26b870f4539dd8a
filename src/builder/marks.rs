//! The types that say which handle a builder makes, and so which options it has.

use std::fmt;
use std::sync::Arc;

use crate::load::CacheLoader;

/// Marks a builder that makes a [`Cache`](crate::Cache).
#[derive(Debug)]
#[non_exhaustive]
pub struct ForCache;

/// Marks a builder that makes an [`AsyncCache`](crate::AsyncCache).
#[derive(Debug)]
#[non_exhaustive]
pub struct ForAsyncCache;

/// Marks a builder that makes an [`AsyncLoadingCache`](crate::AsyncLoadingCache).
pub struct ForLoadingCache<K, V>(pub(crate) Arc<CacheLoader<K, V>>);

impl<K, V> fmt::Debug for ForLoadingCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ForLoadingCache")
    }
}

/// The marks of the builders whose caches run on tokio. It cannot be implemented elsewhere.
#[diagnostic::on_unimplemented(
    message = "this option needs a runtime, and a `Cache` has none",
    label = "start from `AsyncCache::builder()` instead",
    note = "an `AsyncCache` has every method of a `Cache` too"
)]
pub trait OnTokio: sealed::Sealed {}
impl OnTokio for ForAsyncCache {}
impl<K, V> OnTokio for ForLoadingCache<K, V> {}

mod sealed {
    pub trait Sealed {}
    impl Sealed for super::ForAsyncCache {}
    impl<K, V> Sealed for super::ForLoadingCache<K, V> {}
}
