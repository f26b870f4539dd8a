//! The leases that this instance holds. Its task renews them, and gives back those that are dropped.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::get::{Moment, Token};
use super::names::WireKey;
use crate::sync::Mutex;

/// A lease this young needs no renewal yet, and most end younger.
const RENEW_AFTER: Duration = Duration::from_millis(250);

pub(super) type LeaseId = (WireKey, Token);

#[derive(Default)]
pub(super) struct HeldLeases {
    /// Each with its start, and how long it may be renewed for.
    held: Mutex<HashMap<LeaseId, (Instant, Duration)>>,
    dropped: Mutex<Vec<LeaseId>>,
    pub(super) has_dropped: Notify,
}

/// A lease that Redis has granted. Dropping it gives it back.
pub(super) struct Grant {
    leases: Arc<HeldLeases>,
    pub(super) id: LeaseId,
    pub(super) granted: Moment,
    /// Whether the server still has it, as far as is known.
    pub(super) is_on_server: bool,
}

impl Grant {
    pub(super) fn renew_for(&self, limit: Duration) {
        self.leases
            .held
            .lock()
            .insert(self.id.clone(), (Instant::now(), limit));
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.leases.held.lock().remove(&self.id);
        if self.is_on_server {
            self.leases.give_back([self.id.clone()]);
        }
    }
}

impl HeldLeases {
    pub(super) fn granted(self: &Arc<Self>, id: LeaseId, granted: Moment) -> Grant {
        Grant {
            leases: self.clone(),
            id,
            granted,
            is_on_server: true,
        }
    }

    pub(super) fn to_renew(&self) -> Vec<LeaseId> {
        let (mut held, now) = (self.held.lock(), Instant::now());
        // A burst leaves a large table behind.
        let keep = 4 * held.len();
        held.shrink_to(keep);
        let due = held.iter().filter(|(_, (since, limit))| {
            (RENEW_AFTER..*limit).contains(&now.duration_since(*since))
        });
        due.map(|(id, _)| id.clone()).collect()
    }

    pub(super) fn give_back(&self, ids: impl IntoIterator<Item = LeaseId>) {
        self.dropped.lock().extend(ids);
        self.has_dropped.notify_one();
    }

    pub(super) fn take_dropped(&self) -> Vec<LeaseId> {
        std::mem::take(&mut self.dropped.lock())
    }
}
