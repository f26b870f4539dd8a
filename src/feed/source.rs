//! The trait for a source of invalidations.

use async_trait::async_trait;

use super::batch::Batch;
use super::error::FeedError;

/// A source of invalidations, which caches [`follow`](crate::Builder::follow). Each keeps a clone.
///
/// The [module](crate::feed) has an example.
#[async_trait]
pub trait Feed: Clone + Send + Sync + 'static {
    /// One cache's place in the feed. It is dropped with the cache.
    type Cursor: Send + 'static;

    /// Called as the cache of this name is built, perhaps outside a runtime. It must not wait.
    fn subscribe(&self, cache: &str) -> Self::Cursor;

    /// Waits a little, or for news, and gives the changes since the last batch.
    ///
    /// - Give a [complete](Batch::complete) batch several times in each grace, even if it is empty,
    ///   or the cache stops trusting its entries.
    /// - After the first batch, every change must be in some batch, unless that reports a
    ///   [gap](Batch::gap). Repeats do no harm. The cache treats the time before the first batch as a gap.
    /// - Give a change only once a loader would see it.
    ///
    /// A panic, or the runtime's shutdown during a call, counts as a gap.
    ///
    /// # Errors
    ///
    /// The cache shows an error in its stats, and calls again after 100 ms. It is no gap, so it
    /// must lose no change.
    async fn next(&self, cursor: &mut Self::Cursor) -> Result<Batch, FeedError>;

    /// Says that a caller is waiting in [`catch_up`](crate::AsyncCache::catch_up), so that `next`
    /// may stop waiting. By default it does nothing.
    fn hurry(&self) {}
}
