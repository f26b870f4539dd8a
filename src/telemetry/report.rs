//! What the metrics and spans are told.

use crate::error::{ErrorKind, LoadError};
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

impl Ending {
    #[inline]
    pub(crate) fn of<T>(result: &Result<T, LoadError>) -> Self {
        Self(result.as_ref().err().map(|failure| failure.error.kind()))
    }

    #[cfg(any(feature = "metrics", feature = "tracing"))]
    pub(super) fn label(self) -> &'static str {
        match self.0 {
            None => "success",
            Some(ErrorKind::Timeout) => "timeout",
            Some(ErrorKind::Panicked) => "panic",
            Some(ErrorKind::Cancelled) => "cancelled",
            Some(_) => "error",
        }
    }
}
