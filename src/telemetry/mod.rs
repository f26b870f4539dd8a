//! What a cache tells the outside about itself. Keys and values stay out of all of it.
//!
//! Each half has a stand-in that does nothing, so that no other code depends on the features.

#[cfg_attr(not(feature = "metrics"), path = "no_metrics.rs")]
mod metrics;
mod report;
#[cfg_attr(not(feature = "tracing"), path = "no_spans.rs")]
mod spans;

pub(crate) use self::metrics::Metrics;
pub(crate) use self::report::{Ending, Report};
pub(crate) use self::spans::{LoadSpan, Requests, warn_of_failed_refresh};
