//! Instants and lengths of time as the cache stores them: nanoseconds in one word.
//!
//! All arithmetic on time saturates here. A word holds 584 years, and anything longer is "never".

use std::ops::Add;
use std::time::Duration;

use crate::sync::{AtomicU64, Ordering};

/// An instant, in nanoseconds since the origin of a cache's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tick(pub(crate) u64);

impl Tick {
    pub(crate) const ZERO: Self = Self(0);
    /// A deadline that no clock reaches.
    pub(crate) const NEVER: Self = Self(u64::MAX);
    /// The latest reading that a clock gives.
    pub(crate) const LAST: Self = Self(u64::MAX - 1);

    /// The time since `earlier`, or zero if that is later.
    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Nanos {
        Nanos(self.0.saturating_sub(earlier.0))
    }

    /// The time left until this deadline, or `None` if it never comes.
    pub(crate) fn remaining(self, now: Self) -> Option<Duration> {
        (self != Self::NEVER).then(|| self.since(now).into())
    }
}

impl Add<Nanos> for Tick {
    type Output = Self;

    #[inline]
    fn add(self, length: Nanos) -> Self {
        Self(self.0.saturating_add(length.0))
    }
}

/// A length of time, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Nanos(pub(crate) u64);

impl Nanos {
    pub(crate) const FOREVER: Self = Self(u64::MAX);

    /// Less by `share` of itself, from 0 to 1. For ever stays for ever.
    pub(crate) fn shortened(self, share: f64) -> Self {
        match self {
            Self::FOREVER => self,
            Self(nanos) => Self(nanos.saturating_sub((nanos as f64 * share) as u64)),
        }
    }

    pub(crate) fn times(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(factor))
    }

    pub(crate) const fn from_millis(millis: u64) -> Self {
        Self(millis.saturating_mul(1_000_000))
    }
}

impl From<Duration> for Nanos {
    #[inline]
    fn from(duration: Duration) -> Self {
        let whole = duration.as_secs().saturating_mul(1_000_000_000);
        Self(whole.saturating_add(duration.subsec_nanos().into()))
    }
}

impl From<Nanos> for Duration {
    fn from(length: Nanos) -> Self {
        match length {
            Nanos::FOREVER => Self::MAX,
            Nanos(nanos) => Self::from_nanos(nanos),
        }
    }
}

/// A length of time that can be changed while it is read.
#[derive(Default)]
pub(crate) struct AtomicNanos(AtomicU64);

impl AtomicNanos {
    #[inline]
    pub(crate) fn get(&self) -> Nanos {
        Nanos(self.0.load(Ordering::Relaxed))
    }

    pub(crate) fn set(&self, time: Option<Duration>, unset: Nanos) {
        let nanos = time.map_or(unset, Nanos::from);
        self.0.store(nanos.0, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_duration_never_comes() {
        assert_eq!(Tick(5) + Duration::MAX.into(), Tick::NEVER);
        assert_eq!(Tick::NEVER.remaining(Tick::LAST), None);
        assert_eq!(Duration::from(Nanos::FOREVER), Duration::MAX);
    }

    #[test]
    fn a_clock_that_steps_back_gives_no_negative_age() {
        assert_eq!(Tick(5).since(Tick(9)), Nanos(0));
    }
}
