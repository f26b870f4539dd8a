//! What a cache tells the outside about itself. Keys and values stay out of all of it.
//!
//! Each half has a stand-in that does nothing, so that no other code depends on the features.

#[cfg(any(feature = "metrics", feature = "metrics-024"))]
mod facade;
#[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
mod load_timers;
#[cfg_attr(
    not(any(
        feature = "metrics",
        feature = "metrics-024",
        feature = "opentelemetry",
        feature = "prometheus"
    )),
    path = "no_metrics.rs"
)]
mod metrics;
mod report;
#[cfg(any(
    feature = "metrics",
    feature = "metrics-024",
    feature = "opentelemetry",
    feature = "prometheus"
))]
pub(crate) mod series;
#[cfg_attr(not(feature = "tracing"), path = "no_spans.rs")]
mod spans;

#[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
pub(crate) use self::load_timers::LoadTimer;
pub(crate) use self::metrics::Metrics;
pub(crate) use self::report::{Ending, Report};
pub(crate) use self::spans::{LoadSpan, Requests, warn_of_failed_refresh};
