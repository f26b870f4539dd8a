//! The leases that this instance holds. Its task renews them, and gives back those that are dropped.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use tokio::sync::Notify;

use super::codec::Codec;
use super::message::LogPosition;
use super::names::WireKey;
use super::partition::{Partition, reach};
use super::scripts::{GetRequest, LeaseAction, Token};
use crate::load::remote::store::{Filled, Lease};
use crate::panics::contain;
use crate::sync::Mutex;
use crate::types::Nanos;

pub(super) type LeaseId = (WireKey, Token);

#[derive(Default)]
pub(super) struct HeldLeases {
    /// Each with its start, and how long it may be renewed for.
    held: Mutex<HashMap<LeaseId, (Instant, Duration)>>,
    dropped: Mutex<Vec<LeaseId>>,
    pub(super) has_dropped: Notify,
}

impl HeldLeases {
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

pub(super) struct HeldLease<V> {
    partition: Arc<Partition>,
    codec: Arc<dyn Codec<V>>,
    request: GetRequest,
    token: Token,
    /// Where the log stood when it was granted.
    granted: LogPosition,
    /// Whether the server still has it, as far as is known.
    is_on_server: bool,
}

impl<V: 'static> HeldLease<V> {
    pub(super) fn new(
        partition: Arc<Partition>,
        codec: Arc<dyn Codec<V>>,
        request: GetRequest,
        (token, granted): (Token, LogPosition),
        limit: Duration,
    ) -> Self {
        let id = (request.key.clone(), token);
        partition
            .leases
            .held
            .lock()
            .insert(id, (Instant::now(), limit));
        Self {
            partition,
            codec,
            request,
            token,
            granted,
            is_on_server: true,
        }
    }

    fn encode(&self, value: &V) -> Option<Vec<u8>> {
        let bytes = contain(|| self.codec.encode(value).ok()).ok().flatten();
        bytes.filter(|bytes| bytes.len() <= self.partition.options().max_value_size)
    }

    /// Whether every invalidation from before the grant has been applied here.
    async fn has_caught_up(&self) -> bool {
        let (partition, granted) = (&self.partition, self.granted);
        let is_past =
            |applied: &LogPosition| applied.epoch == granted.epoch && applied.seq >= granted.seq;
        let applied = *partition.applied.borrow();
        if applied.epoch != granted.epoch {
            partition.epoch_changed.notify_one();
            return false;
        }
        is_past(&applied) || partition.briefly(reach(&partition.applied, is_past)).await
    }
}

#[async_trait]
impl<V: Send + Sync + 'static> Lease<V> for HeldLease<V> {
    async fn fill(
        mut self: Box<Self>,
        value: &V,
        lifetime: Nanos,
        is_open: &(dyn Fn() -> bool + Sync),
    ) -> Filled {
        let partition = self.partition.clone();
        let counters = partition.counters();
        let Some(bytes) = self.encode(value) else {
            counters.unshareable.add(1);
            // The value that it replaces must not be served in its place.
            self.void().await;
            return Filled::Current;
        };
        let Some(shared) = partition.connection().await else {
            return Filled::Current;
        };
        if is_open() && !self.has_caught_up().await {
            return Filled::Current;
        }
        let put = (partition.scripts).put(
            &shared.connection,
            &self.request,
            self.token,
            &bytes,
            lifetime.into(),
        );
        let stored = match is_open() {
            true => partition.call(&shared, put).await,
            false => Some(false),
        };
        self.is_on_server = stored != Some(true);
        match stored {
            Some(true) => counters.stores.add(1),
            Some(false) => {
                counters.refused_stores.add(1);
                return Filled::Outdated;
            }
            None => {}
        }
        Filled::Current
    }

    async fn void(mut self: Box<Self>) {
        let (partition, id) = (&self.partition, [(self.request.key.clone(), self.token)]);
        if let Some(shared) = partition.connection().await {
            let void = partition
                .scripts
                .tend(&shared.connection, LeaseAction::Void, &id);
            self.is_on_server = partition.call(&shared, void).await.is_none();
        }
    }
}

impl<V> Drop for HeldLease<V> {
    fn drop(&mut self) {
        let (leases, id) = (
            &self.partition.leases,
            (self.request.key.clone(), self.token),
        );
        leases.held.lock().remove(&id);
        if self.is_on_server {
            leases.give_back([id]);
        }
    }
}
