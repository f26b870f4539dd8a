//! Values that had a life before they came here: in a snapshot, or on another instance.

use super::lifetimes::Schedule;
use super::{CacheKey, CacheValue, Engine};
use crate::time::{Span, Tick};

/// An entry's times as lengths, since instants mean nothing to another process.
#[derive(Clone, Copy)]
pub(crate) struct Past {
    pub(crate) age: Span,
    /// At least the time since its last use.
    pub(crate) idle: Span,
    pub(crate) remaining: Option<Span>,
    #[cfg_attr(not(feature = "snapshot"), expect(dead_code))]
    pub(crate) is_marked_stale: bool,
}

impl Past {
    /// The same entry after some time.
    #[cfg(any(feature = "snapshot", feature = "redis"))]
    pub(crate) fn after(self, time: Span) -> Self {
        Self {
            age: Span(self.age.0.saturating_add(time.0)),
            idle: Span(self.idle.0.saturating_add(time.0)),
            remaining: (self.remaining).map(|remaining| Span(remaining.0.saturating_sub(time.0))),
            ..self
        }
    }
}

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    /// Turns the schedule of a value written just now into that of one with a past.
    pub(super) fn backdate(&self, fresh: Schedule, past: Past) -> Schedule {
        let now = fresh.written;
        let earlier = |moment: Tick, by: Span| match moment {
            Tick::NEVER => moment,
            _ => Tick(moment.0.saturating_sub(by.0)),
        };
        // Reads may have renewed what an `Expiry` gave, which only the saved deadline knows.
        let (age, idle) = match self.rules.expiry {
            Some(_) => (Span(0), Span(0)),
            None => (past.age, past.idle),
        };
        let ceiling = earlier(fresh.ceiling, age);
        let can_expire = fresh.expires != Tick::NEVER || self.rules.expiry.is_some();
        let saved = past.remaining.filter(|_| can_expire);
        let saved = saved.map_or(Tick::NEVER, |remaining| now + remaining);
        Schedule {
            written: earlier(now, past.age),
            expires: earlier(fresh.expires, idle).min(ceiling).min(saved),
            ceiling,
            refresh: earlier(fresh.refresh, past.age),
        }
    }
}
