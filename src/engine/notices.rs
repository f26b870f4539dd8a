//! Tells the listener of values that have left, and drops them, with no lock held.

use std::sync::Arc;

use super::Engine;
use super::table::Removed;
use crate::panics::{discard, quietly};
use crate::time::Tick;
use crate::values::RemovalCause;

pub(crate) type Listener<K, V> = Box<dyn Fn(K, V, RemovalCause) -> Receipt + Send + Sync>;

/// Whether a listener had room for a notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Receipt {
    Taken,
    Dropped,
}

/// A value that has left the cache, with the cause as it stood at that moment.
pub(super) struct Notice<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) cause: RemovalCause,
    pub(super) shared_key: Option<Arc<K>>,
}

impl<K, V> Notice<K, V> {
    /// One that its maker counts in the stats.
    #[inline]
    pub(super) fn of(removed: Removed<K, V>, cause: RemovalCause) -> Self {
        Self {
            key: removed.key,
            value: removed.value,
            cause,
            shared_key: removed.shared_key,
        }
    }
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
        Notice {
            shared_key: removed.shared_key,
            ..self.notice(removed.key, removed.value, cause)
        }
    }

    #[inline]
    pub(super) fn notice(&self, key: K, value: V, cause: RemovalCause) -> Notice<K, V> {
        match cause {
            RemovalCause::Size => self.counters().evictions.add(1),
            RemovalCause::Expired => self.counters().expirations.add(1),
            RemovalCause::Collected => self.counters().collections.add(1),
            RemovalCause::Explicit => self.counters().invalidations.add(1),
            RemovalCause::Replaced => self.counters().replacements.add(1),
        }
        Notice {
            key,
            value,
            cause,
            shared_key: None,
        }
    }

    #[inline]
    pub(super) fn deliver(&self, notice: Notice<K, V>) {
        let Notice {
            key,
            value,
            cause,
            shared_key,
        } = notice;
        discard(shared_key);
        match &self.listener {
            Some(listener) => quietly(|| {
                if listener(key, value, cause) == Receipt::Dropped {
                    self.counters().dropped_notices.add(1);
                }
            }),
            None => {
                discard(key);
                discard(value);
            }
        }
    }
}
