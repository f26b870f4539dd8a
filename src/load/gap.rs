//! Tells a cache that invalidations were lost, from a task that does not keep it alive.

use std::sync::Weak;

use super::context::LoadContext;
use crate::types::{CacheKey, CacheValue};

/// Fences every load, and makes each entry's present grace its last. Other tasks run between its steps.
pub(crate) async fn limit_trust<K: CacheKey, V: CacheValue>(cache: &Weak<LoadContext<K, V>>) {
    let mut cursor = Default::default();
    while let Some(next) = (cache.upgrade()).and_then(|cache| cache.core().limit_trust_step(cursor))
    {
        cursor = next;
        tokio::task::yield_now().await;
    }
}
