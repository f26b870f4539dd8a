//! The plain records and choices that pass between a cache and its users.

use std::time::Duration;

/// A cached value, and what the cache knows about it.
#[doc(alias = "CacheEntry")]
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<V> {
    /// A clone of the value.
    pub value: V,
    /// The time since it was written or last refreshed.
    ///
    /// It is zero in a cache with no expiry, refresh or [`clock`](crate::Builder::clock), which
    /// never reads the time.
    pub age: Duration,
    /// The time until it expires if nothing touches it, or `None` if it never does.
    pub expires_in: Option<Duration>,
    /// Its share of the capacity.
    pub weight: u64,
}

/// A value from [`AsyncCache::entry`](crate::AsyncCache::entry), and how it was found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found<V> {
    /// A clone of the value.
    pub value: V,
    /// Whether it was cached or loaded.
    pub status: Status,
    /// As [`Entry::age`].
    pub age: Duration,
}

/// Why a value left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It was invalidated.
    Explicit,
    /// A write or a refresh gave its key a new value.
    Replaced,
    /// Its lifetime ended.
    Expired,
    /// It was evicted, or refused on arrival, to keep the cache within its capacity.
    Size,
    /// The sweep found it dead, or shed it while memory was short.
    Collected,
}

impl RemovalCause {
    /// Whether the cache chose to remove the value: `Expired`, `Size` or `Collected`.
    #[doc(alias = "wasEvicted")]
    pub fn was_evicted(self) -> bool {
        !matches!(self, Self::Explicit | Self::Replaced)
    }
}

/// The result of loading a key that may already have a value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reload<V> {
    /// A new value, to cache.
    Changed(V),
    /// The old value still holds: its clocks restart, and no removal notice is sent.
    ///
    /// With no old value this is [`ErrorKind::Missing`](crate::ErrorKind::Missing).
    Unchanged,
    /// A value for the callers now waiting, not to be cached. The old value is removed.
    Uncached(V),
}

/// How a full cache chooses what to evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EvictionPolicy {
    /// W-TinyLFU, with its window sized from a history of evicted keys. It has the best hit ratio
    /// of the three on most traffic, and the cheapest hits.
    #[doc(alias = "tiny_lfu")]
    #[default]
    Adaptive,
    /// W-TinyLFU, with its window sized by hill climbing, as Caffeine 3 does it.
    HillClimbing,
    /// The least recently used entry goes. It is easy to predict, but a scan flushes the cache.
    Lru,
}

/// What to do with a key's entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Op<V> {
    /// Leave it as it is.
    #[doc(alias = "Nop")]
    Keep,
    /// Store this value.
    Put(V),
    /// Remove it.
    Remove,
}

/// How a read got its value.
#[doc(alias = "is_fresh")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
// Wide, so that a `Result<Found<V>, E>` keeps its tag here and not in the age, which can then go unread.
#[repr(u32)]
pub enum Status {
    /// It was cached.
    Hit,
    /// It was cached but due for refresh, which this read started or found running.
    Refreshing,
    /// This read loaded it.
    Loaded,
    /// This read shared a load that another had started.
    Joined,
    /// It has expired, and stands in for a load that failed, was refused or is slow.
    Stale,
}
