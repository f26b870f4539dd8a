//! Estimates how long a load takes, from the latest ones.

use crate::time::Span;

/// Each sample moves the mean by this fraction, as in TCP's estimate of a round trip (RFC 6298).
/// As many samples are needed before a load is refused on the estimate's word.
const SMOOTHING: u64 = 8;

#[derive(Default)]
pub(super) struct LoadTime {
    mean: Span,
    last: Span,
    samples: u64,
}

impl LoadTime {
    pub(super) fn record(&mut self, took: Span) {
        self.samples = SMOOTHING.min(self.samples + 1);
        self.last = took;
        self.mean = match took >= self.mean {
            true => Span(self.mean.0 + (took.0 - self.mean.0) / self.samples),
            false => Span(self.mean.0 - (self.mean.0 - took.0) / self.samples),
        };
    }

    pub(super) fn mean(&self) -> Span {
        self.mean
    }

    /// The least time that a load is worth starting with. One quick load lowers it at once, so that
    /// an origin which has recovered is not judged by its past.
    pub(super) fn needed(&self) -> Span {
        match self.samples {
            SMOOTHING => self.mean.min(self.last),
            _ => Span(0),
        }
    }
}
