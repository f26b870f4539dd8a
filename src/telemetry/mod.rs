//! What a cache tells the outside about itself. Keys and values stay out of all of it.
//!
//! Each half has a stand-in that does nothing, so that no other code depends on the features.

#[cfg_attr(not(feature = "metrics"), path = "no_metrics.rs")]
mod metrics;
#[cfg_attr(not(feature = "tracing"), path = "no_spans.rs")]
mod spans;

pub(crate) use self::metrics::Metrics;
pub(crate) use self::spans::{LoadSpan, Requests, warn_of_failed_refresh};
use crate::error::ErrorKind;
use crate::stats::Stats;

/// A cache's state at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Report {
    pub(crate) stats: Stats,
    pub(crate) entries: u64,
    pub(crate) weight: u64,
    pub(crate) capacity: Option<u64>,
}

/// How a loader call ended: with no error, or with one of this kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ending(pub(crate) Option<ErrorKind>);

#[cfg(any(feature = "metrics", feature = "tracing"))]
impl Ending {
    fn label(self) -> &'static str {
        match self.0 {
            None => "success",
            Some(ErrorKind::Timeout) => "timeout",
            Some(ErrorKind::Panicked) => "panic",
            Some(ErrorKind::Cancelled) => "cancelled",
            Some(_) => "error",
        }
    }
}
