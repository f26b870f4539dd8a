//! What a feed gives a cache at one time.

use std::sync::atomic::{AtomicU64, Ordering};

use tokio::time::Instant;

/// A point in time. Its number orders it exactly, even by a coarse or paused clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment {
    number: u64,
    pub(super) instant: Instant,
}

impl Moment {
    pub(super) fn now() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self {
            instant: Instant::now(),
            number: NEXT.fetch_add(1, Ordering::SeqCst),
        }
    }

    pub(super) fn is_after(self, other: Self) -> bool {
        self.number > other.number
    }
}

/// Changes for one cache, and whether they are all that there were.
///
/// ```
/// let mut batch = cortado::feed::Batch::begin();
/// // Ask the source now, and then:
/// batch.invalidate("7");
/// batch.invalidate_tag("tenant:3");
/// let batch = batch.complete();
/// ```
#[derive(Clone, Debug)]
#[must_use = "a batch does nothing until the feed gives it to the cache"]
pub struct Batch {
    began: Moment,
    /// It has every change made before then.
    pub(super) complete_to: Option<Moment>,
    pub(super) keys: Vec<String>,
    pub(super) tags: Vec<String>,
    pub(super) clears: bool,
    /// Why changes may have been lost.
    pub(super) gap: Option<String>,
}

impl Batch {
    /// An empty batch, which notes the time. Call it just before you ask the source.
    pub fn begin() -> Self {
        Self {
            began: Moment::now(),
            complete_to: None,
            keys: Vec::new(),
            tags: Vec::new(),
            clears: false,
            gap: None,
        }
    }

    /// Invalidates the key that has this text.
    pub fn invalidate(&mut self, key: impl Into<String>) {
        if !self.clears {
            self.keys.push(key.into());
        }
    }

    /// Invalidates the entries that have this [tag](crate::Builder::tags).
    pub fn invalidate_tag(&mut self, tag: impl Into<String>) {
        if !self.clears {
            self.tags.push(tag.into());
        }
    }

    /// Clears the cache.
    pub fn invalidate_all(&mut self) {
        (self.clears, self.keys, self.tags) = (true, Vec::new(), Vec::new());
    }

    /// Says that changes may have been lost, and why, for the log.
    ///
    /// No running load is stored, and each entry ends with its grace. That spreads the reloads,
    /// where [`invalidate_all`](Self::invalidate_all) would bring them all at once.
    pub fn gap(&mut self, why: impl Into<String>) {
        self.gap = Some(why.into());
    }

    /// Says that this batch and the earlier ones cover every change made before it [began](Self::begin).
    /// That renews the entries' grace, and answers `catch_up`.
    pub fn complete(mut self) -> Self {
        self.complete_to = Some(self.began);
        self
    }

    /// Adds a later batch. Beyond `most` keys and tags, it clears the cache instead.
    #[cfg(feature = "postgres")]
    pub(crate) fn append(&mut self, later: Self, most: usize) {
        self.complete_to = later.complete_to.or(self.complete_to);
        self.gap = later.gap.or(self.gap.take());
        self.keys.extend(later.keys);
        self.tags.extend(later.tags);
        if self.clears || later.clears || self.keys.len() + self.tags.len() > most {
            self.invalidate_all();
        }
    }
}
