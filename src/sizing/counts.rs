//! The misses of the miniatures, and the advice that they add up to.

/// One `T` for each of [`SCALES`].
pub(crate) type BySize<T> = [T; 5];

/// The simulated capacities, as multiples of the real one.
pub(crate) const SCALES: BySize<f64> = [0.25, 0.5, 1.0, 2.0, 4.0];
/// The place of the real capacity among them.
pub(crate) const REAL_SIZE: usize = 2;

/// The counts are halved after this many lookups for each entry, so that advice follows the traffic.
const LOOKUPS_PER_ENTRY: f64 = 16.0;
/// A small cache would otherwise judge by too few.
const LEAST_LOOKUPS: f64 = 16_384.0;

/// What a cache's recent hit ratio would have been at one capacity. See [`Cache::sizing`](crate::Cache::sizing).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sizing {
    /// In the unit of `max_capacity`, or in bytes under a [`Budget`](crate::Budget).
    pub capacity: u64,
    /// From 0 to 1.
    pub hit_ratio: f64,
}

/// Of the real cache.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lookups {
    pub(crate) hits: u64,
    pub(crate) misses: u64,
}

/// Recent counts, scaled from the sample to the whole cache.
#[derive(Default)]
pub(super) struct Counts {
    lookups: f64,
    since_halving: f64,
    real_misses: f64,
    pub(super) misses: BySize<f64>,
}

impl Counts {
    /// Takes in the `new` lookups of the real cache, which holds `entries` when full.
    pub(super) fn catch_up(&mut self, new: Lookups, entries: f64) {
        let (hits, misses) = (new.hits as f64, new.misses as f64);
        self.lookups += hits + misses;
        self.since_halving += hits + misses;
        self.real_misses += misses;
        if self.since_halving >= (entries * LOOKUPS_PER_ENTRY).max(LEAST_LOOKUPS) {
            self.since_halving = 0.0;
            let all = [&mut self.lookups, &mut self.real_misses]
                .into_iter()
                .chain(&mut self.misses);
            all.for_each(|count| *count /= 2.0);
        }
    }

    pub(super) fn advice(&self, capacity: u64) -> BySize<Sizing> {
        let misses = falling(self.misses);
        std::array::from_fn(|size| {
            let hits = self.lookups - self.real_misses - (misses[size] - misses[REAL_SIZE]);
            Sizing {
                capacity: (capacity as f64 * SCALES[size]) as u64,
                hit_ratio: (hits / self.lookups.max(1.0)).clamp(0.0, 1.0),
            }
        })
    }
}

/// Clamps outward from the real size, so that no larger size misses more.
pub(super) fn falling(mut misses: BySize<f64>) -> BySize<f64> {
    (0..REAL_SIZE)
        .rev()
        .for_each(|size| misses[size] = misses[size].max(misses[size + 1]));
    (REAL_SIZE + 1..SCALES.len())
        .for_each(|size| misses[size] = misses[size].min(misses[size - 1]));
    misses
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_is_the_real_hit_ratio_plus_differences_that_never_fall() {
        let mut counts = Counts {
            misses: [990.0, 250.0, 300.0, 200.0, 220.0],
            ..Counts::default()
        };
        counts.catch_up(
            Lookups {
                hits: 500,
                misses: 500,
            },
            100.0,
        );
        let advice = counts.advice(100).map(|one| (one.capacity, one.hit_ratio));
        assert_eq!(
            advice,
            [(25, 0.0), (50, 0.5), (100, 0.5), (200, 0.6), (400, 0.6)]
        );
    }
}
