//! One lease: the turn to load a key for every instance.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::timeout;

use super::calls::{Allowance, Calls};
use super::codec::Codec;
use super::held_leases::Grant;
use super::lookups::Lookups;
use super::message::LogPosition;
use super::node::{LEAST_STORE_BYTES, STORE_BYTES_IN_FLIGHT};
use super::partition::Partition;
use super::scripts::{LeaseAction, Put};
use super::watching::reach;
use crate::load::remote::store::{Filled, Kept, Lease};
use crate::panics::contain;

/// A blocking read brings a message sooner than this. After it, the reader is asked to fetch it.
const USUAL_DELIVERY: Duration = Duration::from_millis(2);

pub(super) struct HeldLease<V> {
    pub(super) partition: Arc<Partition>,
    pub(super) codec: Arc<dyn Codec<V>>,
    pub(super) tag_fields: String,
    pub(super) grant: Grant,
}

impl<V: 'static> HeldLease<V> {
    fn encode(&self, value: &V) -> Option<Vec<u8>> {
        let bytes = contain(|| self.codec.encode(value).ok()).ok().flatten();
        bytes.filter(|bytes| bytes.len() <= self.partition.options().max_value_size)
    }

    fn allowance(&self) -> Allowance {
        Allowance::of(self.partition.options().longest_wait())
    }

    /// Stores the value once the node has room. A refusal gives the end of the log.
    fn put(
        &self,
        lookups: Arc<Lookups>,
        bytes: Vec<u8>,
        kept: Kept,
        heard: LogPosition,
    ) -> impl Future<Output = Option<Result<(), LogPosition>>> + use<V> {
        let (scripts, tag_fields) = (self.partition.scripts.clone(), self.tag_fields.clone());
        let (lease, granted) = (self.grant.id.clone(), self.grant.granted.time);
        async move {
            let (calls, size) = (
                &lookups.calls,
                u32::try_from(bytes.len()).unwrap_or(u32::MAX),
            );
            let size = size.clamp(LEAST_STORE_BYTES, STORE_BYTES_IN_FLIGHT);
            let _room = calls.node().store_bytes.acquire_many(size).await.ok()?;
            let put = Put {
                lease: &lease,
                granted,
                heard,
                tag_fields: &tag_fields,
                bytes: &bytes,
                kept,
            };
            calls.judge(scripts.put(&calls.node().calls, put).await)
        }
    }

    /// Whether every invalidation up to `position` has been applied here, soon enough.
    async fn hears_up_to(
        &self,
        position: LogPosition,
        calls: &Calls,
        allowance: Allowance,
    ) -> bool {
        let partition = &self.partition;
        let is_decided =
            |applied: &LogPosition| applied.epoch != position.epoch || applied.seq >= position.seq;
        if !is_decided(&partition.applied.borrow()) {
            let mut decided = pin!(reach(&partition.applied, is_decided));
            if timeout(USUAL_DELIVERY, &mut decided).await.is_err() {
                partition.is_behind.notify_one();
                if calls.wait(allowance, decided).await.is_none() {
                    return false;
                }
            }
        }
        let is_same_epoch = partition.applied.borrow().epoch == position.epoch;
        if !is_same_epoch {
            partition.is_behind.notify_one();
        }
        is_same_epoch
    }
}

#[async_trait]
impl<V: Send + Sync + 'static> Lease<V> for HeldLease<V> {
    async fn fill(
        mut self: Box<Self>,
        value: &V,
        kept: Kept,
        is_open: &(dyn Fn() -> bool + Sync),
    ) -> Filled {
        let (partition, allowance) = (self.partition.clone(), self.allowance());
        let counters = partition.counters();
        let Some(bytes) = self.encode(value) else {
            counters.unshareable.add(1);
            // The value that it replaces must not be served in its place.
            self.void().await;
            return Filled::Current;
        };
        let Some(lookups) = partition.connection().await else {
            return Filled::Current;
        };
        let calls = &lookups.calls;
        if is_open()
            && !self
                .hears_up_to(self.grant.granted.position, calls, allowance)
                .await
        {
            return Filled::Current;
        }
        // In this order, so that `is_open` knows of every message up to `heard`.
        let heard = *partition.applied.borrow();
        let stored = match is_open() {
            true => calls
                .wait_in_task(allowance, self.put(lookups.clone(), bytes, kept, heard))
                .await
                .flatten(),
            false => Some(Err(heard)),
        };
        match stored {
            Some(Ok(())) => {
                self.grant.is_on_server = false;
                counters.stores.add(1);
                Filled::Current
            }
            Some(Err(head)) => {
                counters.refused_stores.add(1);
                // If an invalidation took the lease, hearing it fences the load. Otherwise it was evicted.
                match is_open() && self.hears_up_to(head, calls, allowance).await && is_open() {
                    true => Filled::Current,
                    false => Filled::Outdated,
                }
            }
            None => Filled::Current,
        }
    }

    async fn void(mut self: Box<Self>) {
        let (partition, id) = (&self.partition, [self.grant.id.clone()]);
        if let Some(lookups) = partition.connection().await {
            let calls = &lookups.calls;
            let void = partition
                .scripts
                .tend(&calls.node().calls, LeaseAction::Void, &id);
            let reply = calls.wait(self.allowance(), void).await;
            self.grant.is_on_server = reply.and_then(|reply| calls.judge(reply)).is_none();
        }
    }
}
