//! What replays measure: hits, loads and the age of values.

use std::time::Duration;

use crate::policy::Policy;

/// What one replay found.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub policy: Policy,
    pub capacity: u64,
    pub requests: u64,
    /// Requests answered without a wait for the origin.
    pub hits: u64,
    /// Only a timed replay has it.
    pub freshness: Option<Freshness>,
    pub took: Duration,
}

/// The ages are over all requests. A value that its caller waited for has age zero.
#[derive(Clone, Copy)]
pub struct Freshness {
    pub refreshes: u64,
    pub mean_age: Duration,
    pub max_age: Duration,
}

impl Outcome {
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.requests as f64
    }

    pub fn misses(&self) -> u64 {
        self.requests - self.hits
    }

    pub fn waited_ratio(&self) -> f64 {
        self.misses() as f64 / self.requests as f64
    }

    pub fn loads(&self) -> u64 {
        self.misses() + self.freshness.map_or(0, |timed| timed.refreshes)
    }
}

/// One policy's outcomes, by rising capacity.
pub struct Curve {
    pub policy: Policy,
    pub outcomes: Vec<Outcome>,
}
