//! A cache's configuration as plain data, so that one compiled test can run on any of them.
//!
//! A value's last two digits say how long it lives and what it weighs, where the cache asks.

use std::time::Duration;

use cortado::{EvictionPolicy, Expiry};

pub const POLICIES: [EvictionPolicy; 3] = [
    EvictionPolicy::Adaptive,
    EvictionPolicy::HillClimbing,
    EvictionPolicy::Lru,
];

/// The lifetime digit of a value that never expires.
pub const FOREVER: u64 = 9;

/// A value that lives `life` units of time. Its `serial` number makes it unique.
pub const fn shaped(serial: u64, life: u64, weight: u64) -> u64 {
    serial * 100 + life * 10 + weight
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub handle: Handle,
    pub bound: Bound,
    pub lifetime: Lifetime,
    pub refresh: Refresh,
    pub policy: EvictionPolicy,
    pub listener: Listener,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Handle {
    Sync,
    Async,
    Loading,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bound {
    Unbounded,
    Entries(u64),
    Weight(u64),
}

impl Bound {
    pub fn capacity(self) -> Option<u64> {
        match self {
            Self::Unbounded => None,
            Self::Entries(max) | Self::Weight(max) => Some(max),
        }
    }

    pub fn weigh(self, value: u64) -> u64 {
        match self {
            Self::Weight(_) => value % 10,
            Self::Unbounded | Self::Entries(_) => 1,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lifetime {
    Never,
    Write(Duration),
    Access(Duration),
    WriteAndAccess(Duration, Duration),
    Closure(Rules),
    Trait(Rules),
    /// With a lifetime from each write and one from each use, either of which may be endless.
    ClosureAndFixed(Rules, Duration, Duration),
    TraitAndFixed(Rules, Duration, Duration),
}

impl Lifetime {
    /// The lifetimes from each write and from each use.
    pub fn fixed(self) -> (Duration, Duration) {
        match self {
            Self::Never | Self::Closure(_) | Self::Trait(_) => (Duration::MAX, Duration::MAX),
            Self::Write(time) => (time, Duration::MAX),
            Self::Access(idle) => (Duration::MAX, idle),
            Self::WriteAndAccess(time, idle)
            | Self::ClosureAndFixed(_, time, idle)
            | Self::TraitAndFixed(_, time, idle) => (time, idle),
        }
    }
}

/// Lifetimes per entry, in multiples of a unit. The key picks what updates and reads do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rules(pub Duration);

impl Expiry<u64, u64> for Rules {
    fn after_create(&self, _: &u64, value: &u64) -> Duration {
        match value / 10 % 10 {
            FOREVER => Duration::MAX,
            life => self.0 * life as u32,
        }
    }

    fn after_update(&self, key: &u64, value: &u64, remaining: Duration) -> Duration {
        match key % 2 {
            0 => remaining,
            _ => self.after_create(key, value),
        }
    }

    fn after_read(&self, key: &u64, value: &u64, remaining: Duration) -> Duration {
        match key % 3 {
            0 => remaining,
            // Never zero: a read that ends a life may or may not start a refresh first.
            1 => self.after_create(key, value).max(self.0),
            _ => remaining.min(self.0),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refresh {
    Never,
    Fixed(Duration),
    PerEntry(Duration),
}

impl Refresh {
    pub fn age(self, value: u64) -> Duration {
        match self {
            Self::Never => Duration::MAX,
            Self::Fixed(age) => age,
            Self::PerEntry(unit) => unit * (value % 3) as u32,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Listener {
    None,
    Removal,
    Eviction,
    Async,
}
