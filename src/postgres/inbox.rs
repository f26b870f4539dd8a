//! Holds what the reader has for a cache, until that cache's task takes it.

use std::fmt;
use std::sync::Arc;

use tokio::sync::Notify;

use crate::feed::{Batch, FeedError};
use crate::sync::Mutex;

/// One cache's place in a [`Changes`](super::Changes). Only its [`Feed`](crate::Feed) methods use it.
pub struct Subscription(pub(super) Arc<Inbox>);

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subscription").field(&self.0.cache).finish()
    }
}

pub(super) struct Inbox {
    pub(super) cache: String,
    contents: Mutex<Contents>,
    pub(super) filled: Notify,
}

#[derive(Default)]
struct Contents {
    batch: Option<Batch>,
    /// It came after the batch.
    error: Option<FeedError>,
}

impl Inbox {
    pub(super) fn new(cache: &str) -> Self {
        Self {
            cache: cache.to_owned(),
            contents: Mutex::default(),
            filled: Notify::new(),
        }
    }

    /// A cache that falls behind by more than `most` changes is cleared instead.
    pub(super) fn put(&self, batch: Batch, most: usize) {
        let mut contents = self.contents.lock();
        contents.error = None;
        match &mut contents.batch {
            Some(earlier) => earlier.append(batch, most),
            None => contents.batch = Some(batch),
        }
        drop(contents);
        self.filled.notify_one();
    }

    pub(super) fn fail(&self, error: FeedError) {
        self.contents.lock().error = Some(error);
        self.filled.notify_one();
    }

    pub(super) fn take(&self) -> Option<Result<Batch, FeedError>> {
        let mut contents = self.contents.lock();
        contents
            .batch
            .take()
            .map(Ok)
            .or_else(|| contents.error.take().map(Err))
    }
}
