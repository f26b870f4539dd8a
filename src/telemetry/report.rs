//! What the metrics and spans are told.

use crate::error::{ErrorKind, LoadError};
use crate::stats::Stats;

/// One `T` for each value of the `outcome` label.
pub(crate) type ByOutcome<T> = [T; 5];

/// A cache's state at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Report {
    pub(crate) stats: Stats,
    pub(crate) loads: ByOutcome<u64>,
    pub(crate) entries: u64,
    pub(crate) weight: u64,
    pub(crate) capacity: Option<u64>,
    pub(crate) memory: u64,
    /// At a quarter, half, once, twice and four times the capacity.
    pub(crate) hit_ratios: Option<[f64; 5]>,
}

/// How a loader call ended: with no error, or with one of this kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ending(pub(crate) Option<ErrorKind>);

impl Ending {
    #[inline]
    pub(crate) fn of<T>(result: &Result<T, LoadError>) -> Self {
        Self(result.as_ref().err().map(|failure| failure.error.kind()))
    }
}

#[cfg(any(
    feature = "metrics",
    feature = "metrics-024",
    feature = "opentelemetry",
    feature = "prometheus",
    feature = "tracing"
))]
impl Ending {
    pub(super) const LABELS: ByOutcome<&str> =
        ["success", "error", "timeout", "panic", "cancelled"];

    /// Its place in a [`ByOutcome`].
    pub(super) fn index(self) -> usize {
        match self.0 {
            None => 0,
            Some(ErrorKind::Timeout) => 2,
            Some(ErrorKind::Panicked) => 3,
            Some(ErrorKind::Cancelled) => 4,
            Some(_) => 1,
        }
    }

    #[cfg(any(feature = "metrics", feature = "metrics-024", feature = "tracing"))]
    pub(super) fn label(self) -> &'static str {
        Self::LABELS[self.index()]
    }
}
