//! How a cache's feed stands, and what it has brought.

use std::time::Duration;

/// Whether a cache is hearing its feed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FeedState {
    /// The feed has failed, has yet to catch up, or lags by half the grace. Every cache starts so.
    #[default]
    Down,
    /// The feed has lately brought all that its source had.
    Up,
}

/// Why a feed is down. The log, and the error of `catch_up`, have the source's own words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FeedFault {
    /// No connection could be made, or it broke.
    Unreachable,
    /// The source did not answer in time, or the feed has not caught up for half the grace.
    Timeout,
    /// The password is wrong or missing, or the user lacks a permission.
    Denied,
    /// The source lacks a table or function that the feed reads.
    NotInstalled,
    /// The source has a newer format.
    Incompatible,
    /// Any other failure.
    Other,
}

/// How a cache's feed stands, and what it has brought since the cache was built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FeedStats {
    /// Whether the cache is hearing its feed.
    pub state: FeedState,
    /// Why it is not, once that is known.
    pub fault: Option<FeedFault>,
    /// The time since the cache last knew that it had every change, or else since it was built.
    pub lag: Duration,
    /// Keys and tags that the feed invalidated.
    pub invalidations: u64,
    /// Times that the feed cleared the cache.
    pub clears: u64,
    /// Keys that could not be parsed, for which the cache was cleared.
    pub unparsed: u64,
    /// Times that changes may have been lost.
    pub gaps: u64,
    /// Times that the feed failed.
    pub errors: u64,
}
