//! Keeps the sample at its size as the cache changes, and counts the miniatures' misses.

use super::counts::{BySize, Counts, Lookups, SCALES, Sizing};
use super::demand::{Curve, Demand};
use super::sample::{Moment, Sample, Stored};
use crate::policy::Bound;
use crate::types::{KeyHash, Nanos, Tick};
use crate::values::EvictionPolicy;

/// The sampled keys of a full cache. Fewer make the advice noisy, and more slow the hits.
const SAMPLE_KEYS: f64 = 640.0;
/// With fewer, the smallest miniature would behave like no real cache.
const LEAST_SAMPLE_KEYS: f64 = 32.0;
/// A key of the sample costs about 800 bytes in all five miniatures, so this keeps them to a fortieth.
const SHARE_PER_KEY: f64 = 40.0 * 800.0;
/// The sample changes once it is too large or too small by this factor.
const DRIFT: f64 = 1.4;
/// With entries this much heavier than it thinks, the sample has too few keys to hear of any.
const LOST_TRACK: f64 = 16.0;
/// It looks at the real cache's totals so many times in as many events as the sample has keys, and never
/// more often than at every fourth.
const LOOKS_PER_SAMPLE: f64 = 32.0;
const LEAST_EVENTS_PER_LOOK: u32 = 4;
/// A table uses the lowest bits of a hash and the highest, so a position is neither.
const POSITION_SHIFT: u32 = 8;
/// The bits of a hash that decide whether its key is sampled, as a number.
const POSITIONS: f64 = (1_u64 << u32::BITS) as f64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SampleSize {
    Full,
    /// The capacity is in bytes, and the miniatures may take only a small part of that many.
    WithinShare,
}

#[derive(Clone, Copy)]
pub(crate) struct SizingOptions {
    pub(crate) bound: Bound,
    pub(crate) kind: EvictionPolicy,
    pub(crate) seed: u64,
    pub(crate) sample_size: SampleSize,
}

/// The cache that is being simulated. None of these may take a lock.
pub(crate) trait Real {
    fn capacity(&self) -> u64;
    fn lookups(&self) -> Lookups;
    fn now(&self) -> Tick;
    /// Its `expire_after_access`.
    fn idle(&self) -> Nanos;
}

/// A key is sampled if this is below the threshold.
#[inline]
pub(super) fn position(hash: KeyHash) -> u64 {
    hash.0 >> POSITION_SHIFT & u64::from(u32::MAX)
}

/// The miniatures' name for a key. Policies need every bit of it to vary, and positions are all small.
fn mixed(hash: KeyHash) -> KeyHash {
    KeyHash(hash.0.wrapping_mul(MIXER).swap_bytes())
}

/// The reverse.
fn unmixed(hash: KeyHash) -> KeyHash {
    KeyHash(hash.0.swap_bytes().wrapping_mul(UNMIXER))
}

/// 2^64 divided by the golden ratio, and its inverse modulo 2^64.
const MIXER: u64 = 0x9E37_79B9_7F4A_7C15;
const UNMIXER: u64 = 0xF1DE_83E1_9937_733D;
const _: () = assert!(MIXER.wrapping_mul(UNMIXER) == 1);

pub(super) struct Simulation {
    sample: Sample,
    sample_size: SampleSize,
    pub(super) threshold: u64,
    /// The real capacity that the miniatures are sized for.
    capacity: u64,
    /// Absent until an entry has been weighed.
    mean_weight: Option<f64>,
    events_until_look: u32,
    counts: Counts,
    pub(super) curve: Curve,
    /// The real cache's totals, as far as those two have them.
    seen: Lookups,
}

impl Simulation {
    pub(super) fn new(options: SizingOptions) -> Self {
        Self {
            sample: Sample::new(options.bound, options.kind, options.seed),
            sample_size: options.sample_size,
            threshold: POSITIONS as u64,
            capacity: 0,
            mean_weight: None,
            events_until_look: 0,
            counts: Counts::default(),
            curve: Curve::default(),
            seen: Lookups::default(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.sample.bytes()
    }

    /// The share of all keys that are sampled.
    fn rate(&self) -> f64 {
        self.threshold as f64 / POSITIONS
    }

    /// The entries of the real cache when it is full.
    fn entries(&self) -> f64 {
        self.capacity as f64 / self.mean_weight.unwrap_or(1.0)
    }

    /// The sampled keys among those.
    pub(super) fn sampled_entries(&self) -> f64 {
        self.entries() * self.rate()
    }

    /// Returns whether every miniature hit.
    pub(super) fn look_up(
        &mut self,
        hash: KeyHash,
        found: Option<Stored<'_>>,
        real: &dyn Real,
    ) -> bool {
        let Some(at) = self.begin_event(hash, real) else {
            return false;
        };
        let (hits, lookups) = (
            self.sample.look_up(mixed(hash), found, at),
            self.rate().recip(),
        );
        for size in (0..SCALES.len()).filter(|&size| !hits[size]) {
            self.counts.misses[size] += lookups;
            self.curve.misses[size] += lookups;
        }

        !hits.contains(&false)
    }

    pub(super) fn put(&mut self, hash: KeyHash, value: Stored<'_>, real: &dyn Real) {
        if let Some(at) = self.begin_event(hash, real) {
            self.sample.put(mixed(hash), value, at);
        }
    }

    pub(super) fn remove(&mut self, hash: KeyHash) {
        self.sample.remove(mixed(hash));
    }

    pub(super) fn remove_tagged(&mut self, tag: &str) {
        self.sample.remove_tagged(tag);
    }

    pub(super) fn clear(&mut self) {
        self.sample.retain(|_| false);
        self.sample.compact();
    }

    pub(super) fn advice(&mut self, real: &dyn Real) -> BySize<Sizing> {
        self.catch_up(real);
        self.counts.advice(real.capacity())
    }

    pub(super) fn take_demand(&mut self) -> Demand {
        let needed = self
            .sample
            .held_with_room()
            .map(|held| Some(held? / self.rate()));
        self.curve.demand(needed)
    }

    /// Takes the real entries' mean weight, if that shows the sample to be far too small to find it out.
    pub(super) fn correct(&mut self, mean_weight: f64) {
        if self
            .mean_weight
            .is_some_and(|own| mean_weight > own * LOST_TRACK)
        {
            self.clear();
            self.mean_weight = Some(mean_weight);
        }
    }

    fn catch_up(&mut self, real: &dyn Real) {
        let (totals, entries) = (real.lookups(), self.entries());
        let seen = std::mem::replace(&mut self.seen, totals);
        let new = Lookups {
            hits: totals.hits.saturating_sub(seen.hits),
            misses: totals.misses.saturating_sub(seen.misses),
        };
        self.counts.catch_up(new, entries);
        self.curve.catch_up(new, self.capacity, entries);
    }

    /// `None` if the key has just left the sample.
    fn begin_event(&mut self, hash: KeyHash, real: &dyn Real) -> Option<Moment> {
        if self.events_until_look == 0 || real.capacity() != self.capacity {
            self.follow(real);
        }
        self.events_until_look -= 1;
        (position(hash) < self.threshold).then(|| Moment {
            now: real.now(),
            idle: real.idle(),
        })
    }

    /// Fits the sample and the miniatures to the real cache. They keep their contents and counts.
    pub(super) fn follow(&mut self, real: &dyn Real) {
        let (old, now) = ((self.capacity, self.threshold), real.now());
        self.capacity = real.capacity();
        self.mean_weight = self.sample.mean_weight().or(self.mean_weight);
        let keys = match self.sample_size {
            SampleSize::Full => SAMPLE_KEYS,
            SampleSize::WithinShare => {
                (self.capacity as f64 / SHARE_PER_KEY).clamp(LEAST_SAMPLE_KEYS, SAMPLE_KEYS)
            }
        };
        let wanted = (keys / self.entries()).clamp(POSITIONS.recip(), 1.0);
        // Until an entry has been weighed, nothing is known of how many there will be.
        if self.mean_weight.is_some() && !(DRIFT.recip()..=DRIFT).contains(&(wanted / self.rate()))
        {
            let threshold = (wanted * POSITIONS) as u64;
            self.sample
                .retain(|hash| position(unmixed(hash)) < threshold);
            self.threshold = threshold;
        }
        if old != (self.capacity, self.threshold) {
            self.sample.resize(self.capacity as f64 * self.rate(), now);
        }
        self.sample.compact();
        self.catch_up(real);
        let events = self.sampled_entries().min(SAMPLE_KEYS) / LOOKS_PER_SAMPLE;
        self.events_until_look = LEAST_EVENTS_PER_LOOK.max(events as u32);
    }
}
