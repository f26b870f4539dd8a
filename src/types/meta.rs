//! What the cache keeps about an entry, beside its key and value.

use std::hash::Hash;
use std::time::Duration;

use super::ids::Weight;
use super::time::{Nanos, Tick};
use crate::values::Entry;

/// What a cache asks of its keys.
pub(crate) trait CacheKey: Hash + Eq + Clone + Send + Sync + 'static {}
impl<K: Hash + Eq + Clone + Send + Sync + 'static> CacheKey for K {}

/// What a cache asks of its values.
pub(crate) trait CacheValue: Clone + Send + Sync + 'static {}
impl<V: Clone + Send + Sync + 'static> CacheValue for V {}

/// The moments in one value's life.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadlines {
    pub(crate) written: Tick,
    pub(crate) expires: Tick,
    /// The latest that reads can put `expires` off to.
    pub(crate) latest_expiry: Tick,
    /// The end of the lifetime that an `Expiry` chose, which a fixed lifetime may come before.
    /// It means nothing in a cache without one.
    pub(crate) own_expiry: Tick,
    pub(crate) refresh: Tick,
}

impl Deadlines {
    /// Those of every entry in a cache that keeps no time.
    pub(crate) const NONE: Self = Self {
        written: Tick::ZERO,
        expires: Tick::NEVER,
        latest_expiry: Tick::NEVER,
        own_expiry: Tick::NEVER,
        refresh: Tick::NEVER,
    };

    /// Those of a value of this age that has expired, whatever this cache's rules would give it.
    #[cfg(feature = "redis")]
    pub(crate) fn expired(now: Tick, age: Nanos, expired_for: Nanos) -> Self {
        let expires = Tick(now.0.saturating_sub(expired_for.0));
        let written = Tick(now.0.saturating_sub(age.0));
        Self {
            written,
            expires,
            latest_expiry: expires,
            own_expiry: expires,
            refresh: Tick::NEVER,
        }
    }

    /// `now` may have been read before the value was written, by a caller who waited for the lock.
    #[inline]
    pub(crate) fn is_live(&self, now: Tick) -> bool {
        now.max(self.written) < self.expires
    }

    /// Whether the value is live, or expired less than `stale_window` ago.
    pub(crate) fn is_kept(&self, now: Tick, stale_window: Nanos) -> bool {
        now.max(self.written) < self.expires + stale_window
    }

    /// Brings the expiry forward to `deadline`, whatever reads there may be.
    #[cfg(any(feature = "snapshot", feature = "_coherence"))]
    pub(crate) fn end_by(&mut self, deadline: Tick) {
        self.expires = self.expires.min(deadline);
        self.latest_expiry = self.latest_expiry.min(deadline);
    }

    /// The time left, as an `Expiry` is told it.
    pub(crate) fn own_remaining(&self, now: Tick) -> Duration {
        self.own_expiry.remaining(now).unwrap_or(Duration::MAX)
    }

    /// The deadlines after a use at which an `Expiry` chose `own_expiry`. The earliest wins.
    pub(crate) fn after_use(self, own_expiry: Tick, idle_until: Tick) -> Self {
        let fixed = self.expires.max(idle_until).min(self.latest_expiry);
        Self {
            expires: fixed.min(own_expiry),
            own_expiry,
            ..self
        }
    }
}

/// A value's weight and times.
#[derive(Clone, Copy, Debug)]
pub(crate) struct EntryMeta {
    pub(crate) weight: Weight,
    pub(crate) deadlines: Deadlines,
}

impl EntryMeta {
    /// That of every entry in a cache with no weigher, that keeps no time.
    pub(crate) const PLAIN: Self = Self {
        weight: Weight::ONE,
        deadlines: Deadlines::NONE,
    };

    /// That of a value which is given to its callers and not kept.
    pub(crate) fn uncached(now: Tick) -> Self {
        Self {
            weight: Weight(0),
            deadlines: Deadlines {
                written: now,
                expires: now,
                ..Deadlines::NONE
            },
        }
    }

    pub(crate) fn describe<V>(&self, value: V, now: Tick) -> Entry<V> {
        Entry {
            value,
            age: now.since(self.deadlines.written).into(),
            expires_in: self.deadlines.expires.remaining(now),
            weight: self.weight.0,
        }
    }
}

/// The tags of one key.
#[derive(Clone, Default)]
pub(crate) struct Tags(Box<[String]>);

impl From<Vec<String>> for Tags {
    fn from(tags: Vec<String>) -> Self {
        Self(tags.into())
    }
}

impl Tags {
    /// What they have allocated.
    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&*self.0) + self.0.iter().map(String::capacity).sum::<usize>()
    }

    /// What a budget charges for them: that, and their usual part of a stripe's index.
    pub(crate) fn charge(&self) -> u64 {
        const INDEX_BYTES_PER_TAG: usize = 64;
        (self.bytes() + self.0.len() * INDEX_BYTES_PER_TAG) as u64
    }

    pub(crate) fn contains(&self, tag: &str) -> bool {
        self.iter().any(|own| own == tag)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

/// The times of a value from a snapshot or another instance. They are lengths, since instants mean
/// nothing to another process.
#[cfg(any(feature = "snapshot", feature = "redis"))]
#[derive(Clone, Copy)]
pub(crate) struct Age {
    pub(crate) since_write: Nanos,
    /// At least the time since its last use.
    pub(crate) since_use: Nanos,
    pub(crate) remaining: Option<Nanos>,
}

#[cfg(any(feature = "snapshot", feature = "redis"))]
impl Age {
    /// The same value after some time.
    pub(crate) fn after(self, time: Nanos) -> Self {
        Self {
            since_write: Nanos(self.since_write.0.saturating_add(time.0)),
            since_use: Nanos(self.since_use.0.saturating_add(time.0)),
            remaining: (self.remaining).map(|left| Nanos(left.0.saturating_sub(time.0))),
        }
    }
}
