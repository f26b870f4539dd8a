//! A cache's link to its fleet: all of its partitions.

use std::sync::Arc;
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};

use super::codec::{Codec, MessagePack};
use super::common::Common;
use super::message::{Instance, Message, unique};
use super::names::{Names, WireKey};
use super::options::Options;
use super::partition::{Partition, Phase};
use super::reader::LocalCache;
use super::scripts::Scripts;
use super::session::PartitionTask;
use crate::coherence::{Change, IfDown, Peers};
use crate::latch::Latch;
use crate::stats::Stats;
use crate::sync::{AtomicBool, Mutex, Ordering};
use crate::tier_stats::{TierState, TierStats};
use crate::types::{CacheKey, Tick};

pub(super) struct Link {
    pub(super) common: Arc<Common>,
    pub(super) partitions: Vec<Arc<Partition>>,
    tasks: Vec<Arc<PartitionTask>>,
    /// Set once nothing more can be published.
    closed: Arc<Latch<()>>,
    has_warned_of_key: AtomicBool,
}

impl Link {
    pub(super) fn new(cache: String, options: Options) -> Self {
        let (count, schema) = (options.partitions, options.schema);
        let common = Arc::new(Common {
            cache,
            options,
            instance: Instance(unique()),
            built: Instant::now(),
            counters: Default::default(),
            is_incompatible: AtomicBool::new(false),
            caught_up: Mutex::new(vec![Tick::ZERO; count.into()]),
        });
        let partition = |index: u16| {
            let scripts = Scripts {
                names: Names::new(&common.options.namespace, &common.cache, index),
                partitions: count,
                schema,
                max_log_size: common.options.max_log_size,
            };
            Arc::new(Partition::new(common.clone(), index.into(), scripts))
        };
        let partitions: Vec<_> = (0..count).map(partition).collect();
        Self {
            tasks: partitions.iter().cloned().map(PartitionTask::new).collect(),
            partitions,
            common,
            closed: Arc::default(),
            has_warned_of_key: AtomicBool::new(false),
        }
    }

    /// One for each partition, which keeps `cache` in touch with it.
    pub(super) fn tasks(&self, cache: Arc<dyn LocalCache>) -> Vec<BoxFuture<'static, ()>> {
        let run = |task: &Arc<PartitionTask>| {
            task.clone().run(cache.clone(), self.closed.clone()).boxed()
        };
        self.tasks.iter().map(run).collect()
    }

    pub(super) fn encode<K: Eq>(&self, key: &K) -> Option<WireKey>
    where
        MessagePack: Codec<K>,
    {
        let encoded = WireKey::of(key);
        if encoded.is_none() {
            self.common.counters.unshareable.add(1);
            if !self.has_warned_of_key.swap(true, Ordering::Relaxed) {
                log::warn!(
                    "cache {:?}: a key is over 64 KiB or does not survive MessagePack, so it is \
                     not shared, and writing it clears the other instances",
                    self.common.cache
                );
            }
        }
        encoded
    }
}

impl<K: CacheKey> Peers<K> for Link
where
    MessagePack: Codec<K>,
{
    fn publish(&self, change: Change<'_, K>) {
        let message = match change {
            Change::Key(key) => self.encode(key).map_or(Message::All, Message::Key),
            Change::Stale(key) => self.encode(key).map_or(Message::All, Message::Stale),
            Change::Tag(tag) => Message::Tag(tag.into()),
            Change::All => Message::All,
        };
        match &message {
            Message::Key(key) | Message::Stale(key) => {
                self.partitions[key.partition(self.partitions.len())].send(message);
            }
            _ => (self.partitions.iter()).for_each(|partition| partition.send(message.clone())),
        }
    }

    fn flush(&self, if_down: IfDown) -> Option<BoxFuture<'static, bool>> {
        let flush = |partition: &Arc<Partition>| {
            let last = partition.outbox.lock().last();
            (!partition.has_sent(last)).then(|| partition.clone().flush(last, if_down))
        };
        let flushes = Vec::from_iter(self.partitions.iter().filter_map(flush));
        (!flushes.is_empty()).then(|| join_all(flushes).map(|sent| !sent.contains(&false)).boxed())
    }

    fn add_to(&self, stats: &mut Stats) {
        let mut tier = TierStats {
            state: TierState::Up,
            ..self.common.counters.read()
        };
        for partition in &self.partitions {
            tier.invalidations_queued += partition.outbox.lock().len() as u64;
            let fault = match &*partition.phase.borrow() {
                Phase::Up(lookups) => match lookups.calls.fault() {
                    Some(fault) => Some(fault.kind),
                    None => continue,
                },
                Phase::Starting => None,
                Phase::Down(fault) => *fault,
            };
            (tier.state, tier.fault) = (TierState::Down, tier.fault.or(fault));
        }
        stats.tier = Some(tier);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.closed.set(());
    }
}
