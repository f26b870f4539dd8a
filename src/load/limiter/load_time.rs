//! Estimates how long a load takes, from the latest ones.

use crate::types::Nanos;

/// Each sample moves the mean by this fraction, as in TCP's estimate of a round trip (RFC 6298).
/// As many samples are needed before a load is refused on the estimate's word.
const SMOOTHING: u64 = 8;

#[derive(Default)]
pub(super) struct LoadTime {
    mean: Nanos,
    last: Nanos,
    samples: u64,
}

impl LoadTime {
    pub(super) fn record(&mut self, took: Nanos) {
        self.samples = SMOOTHING.min(self.samples + 1);
        self.last = took;
        self.mean = match took >= self.mean {
            true => Nanos(self.mean.0 + (took.0 - self.mean.0) / self.samples),
            false => Nanos(self.mean.0 - (self.mean.0 - took.0) / self.samples),
        };
    }

    pub(super) fn mean(&self) -> Nanos {
        self.mean
    }

    /// The least time that a load is worth starting with. One quick load lowers it at once, so that
    /// an origin which has recovered is not judged by its past.
    pub(super) fn needed(&self) -> Nanos {
        match self.samples {
            SMOOTHING => self.mean.min(self.last),
            _ => Nanos(0),
        }
    }
}
