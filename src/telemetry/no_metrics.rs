//! Stands in for the metrics when all their features are off.

use std::time::Duration;

use super::report::{ByOutcome, Ending, Report};

pub(crate) enum Metrics {}

impl Metrics {
    pub(crate) fn new(_cache: &str) -> Option<Self> {
        None
    }

    pub(crate) fn load_ended(&self, _: Ending, _: Duration) {
        match *self {}
    }

    pub(crate) fn loads(&self) -> ByOutcome<u64> {
        match *self {}
    }

    pub(crate) fn publish(&self, _: impl FnOnce() -> Report) -> bool {
        match *self {}
    }
}
