//! One lease: the turn to load a key for every instance.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::codec::Codec;
use super::message::LogPosition;
use super::partition::{Partition, reach};
use super::scripts::{GetRequest, LeaseAction, Token};
use crate::load::remote::store::{Filled, Lease};
use crate::panics::contain;
use crate::types::Nanos;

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
        partition.leases.add(id, limit);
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
        leases.remove(&id);
        if self.is_on_server {
            leases.give_back([id]);
        }
    }
}
