//! Tells the listener of values that have left, and drops them, with no lock held.

use super::Engine;
use super::table::Removed;
use crate::panics::{discard, quietly};
use crate::time::Tick;
use crate::values::RemovalCause;

pub(crate) type Listener<K, V> = Box<dyn Fn(K, V, RemovalCause) + Send + Sync>;

/// A value that has left the cache, with the cause as it stood at that moment.
pub(super) struct Notice<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) cause: RemovalCause,
}

impl<K, V> Engine<K, V> {
    /// Whether anything can observe a removed entry. If not, it may be dropped under a lock.
    #[inline]
    pub(super) fn removals_show(&self) -> bool {
        self.listener.is_some() || std::mem::needs_drop::<(K, V)>()
    }

    /// The notice for an entry removed for `cause`, unless it had expired first.
    #[inline]
    pub(super) fn notice_of(
        &self,
        removed: Removed<K, V>,
        cause: RemovalCause,
        now: Tick,
    ) -> Notice<K, V> {
        let cause = if removed.terms.is_live(now) {
            cause
        } else {
            RemovalCause::Expired
        };
        self.notice(removed.key, removed.value, cause)
    }

    #[inline]
    pub(super) fn notice(&self, key: K, value: V, cause: RemovalCause) -> Notice<K, V> {
        match cause {
            RemovalCause::Size => self.counters().evictions.add(1),
            RemovalCause::Expired => self.counters().expirations.add(1),
            RemovalCause::Explicit | RemovalCause::Replaced => {}
        }
        Notice { key, value, cause }
    }

    #[inline]
    pub(super) fn deliver(&self, Notice { key, value, cause }: Notice<K, V>) {
        match &self.listener {
            Some(listener) => quietly(|| listener(key, value, cause)),
            None => {
                discard(key);
                discard(value);
            }
        }
    }
}
