//! What a budget needs to know of a member's traffic.
//!
//! The *curve*, its misses for each lookup at each size, comes from the sample and is noisy. So it ages by
//! the member's own lookups. How many lookups there are is exact, and the budget ages that by everyone's
//! traffic. So an idle member soon counts for nothing, and a slow one beside a scan keeps a true curve.

use super::counts::{BySize, Lookups, REAL_SIZE, SCALES, falling};

/// The curve's weight halves in this many lookups for each entry, and never in fewer than the second.
const LOOKUPS_PER_ENTRY: f64 = 4.0;
const LEAST_LOOKUPS: f64 = 2_048.0;
/// The sample may have a little less than its part of the keys.
const SAMPLING_MARGIN: f64 = 1.05;

/// A member's traffic, as of a round.
pub(crate) struct Demand {
    /// Since the last round.
    pub(crate) lookups: f64,
    /// The share of lookups that each size would miss beyond those that the real one does.
    pub(crate) extra_misses: BySize<f64>,
    /// The capacity that each size stood for while those were counted, unless none were.
    pub(crate) capacities: Option<BySize<f64>>,
}

#[derive(Default)]
pub(super) struct Curve {
    pub(super) misses: BySize<f64>,
    lookups: f64,
    /// The sum of the real capacity over those lookups.
    capacities: f64,
    lookups_since_round: f64,
    /// The real cache's, since the budget last asked.
    pub(super) new_misses: u64,
}

impl Curve {
    /// Takes in the real cache's `new` lookups, while it had this capacity and held `entries` when full.
    pub(super) fn catch_up(&mut self, new: Lookups, capacity: u64, entries: f64) {
        let lookups = new.hits as f64 + new.misses as f64;
        let kept = 0.5_f64
            .powf(lookups / (entries * LOOKUPS_PER_ENTRY).max(LEAST_LOOKUPS))
            .max(0.5);
        self.misses = self.misses.map(|misses| misses * kept);
        self.lookups = (self.lookups + lookups) * kept;
        self.capacities = (self.capacities + lookups * capacity as f64) * kept;
        self.lookups_since_round += lookups;
        self.new_misses = self.new_misses.saturating_add(new.misses);
    }

    /// `needed` is the weight that each size has had a use for, if it has room left. A loop that is a
    /// little longer than the cache would otherwise seem to need twice the capacity.
    pub(super) fn demand(&mut self, needed: BySize<Option<f64>>) -> Demand {
        let mut capacities = SCALES.map(|scale| scale * self.capacities / self.lookups);
        for size in REAL_SIZE + 1..SCALES.len() {
            let needed = needed[size].map_or(f64::MAX, |needed| needed.max(capacities[size - 1]));
            capacities[size] = capacities[size].min(needed * SAMPLING_MARGIN);
        }
        let misses = falling(self.misses);
        Demand {
            lookups: std::mem::take(&mut self.lookups_since_round),
            extra_misses: misses.map(|count| (count - misses[REAL_SIZE]) / self.lookups.max(1.0)),
            capacities: (self.lookups > 0.0).then_some(capacities),
        }
    }
}
