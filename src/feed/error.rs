//! The error of a feed.

use std::fmt;

use crate::feed_stats::FeedFault;

/// Why a feed could not do what was asked.
///
/// ```
/// use cortado::feed::{FeedError, FeedFault};
///
/// let error = FeedError::new(FeedFault::Denied, "the token has expired");
/// assert_eq!(error.fault(), FeedFault::Denied);
/// assert_eq!(error.to_string(), "the token has expired");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FeedError {
    fault: FeedFault,
    message: String,
}

impl FeedError {
    /// The message is logged, so keep secrets out of it.
    pub fn new(fault: FeedFault, message: impl fmt::Display) -> Self {
        let message = message.to_string();
        Self { fault, message }
    }

    /// What kind of failure this is.
    pub fn fault(&self) -> FeedFault {
        self.fault
    }
}

impl fmt::Display for FeedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for FeedError {}
