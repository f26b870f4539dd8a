//! The leases that this instance holds. Its task renews them, and gives back those that are dropped.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::names::WireKey;
use super::scripts::Token;
use crate::sync::Mutex;

pub(super) type LeaseId = (WireKey, Token);

#[derive(Default)]
pub(super) struct HeldLeases {
    /// Each with its start, and how long it may be renewed for.
    held: Mutex<HashMap<LeaseId, (Instant, Duration)>>,
    dropped: Mutex<Vec<LeaseId>>,
    pub(super) has_dropped: Notify,
}

impl HeldLeases {
    pub(super) fn add(&self, id: LeaseId, limit: Duration) {
        self.held.lock().insert(id, (Instant::now(), limit));
    }

    pub(super) fn remove(&self, id: &LeaseId) {
        self.held.lock().remove(id);
    }

    pub(super) fn to_renew(&self) -> Vec<LeaseId> {
        let held = self.held.lock();
        let live = held
            .iter()
            .filter(|(_, (since, limit))| since.elapsed() < *limit);
        live.map(|(id, _)| id.clone()).collect()
    }

    pub(super) fn give_back(&self, ids: impl IntoIterator<Item = LeaseId>) {
        self.dropped.lock().extend(ids);
        self.has_dropped.notify_one();
    }

    pub(super) fn take_dropped(&self) -> Vec<LeaseId> {
        std::mem::take(&mut self.dropped.lock())
    }
}
