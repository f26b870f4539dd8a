//! The nodes that a tier's caches share, and which of them holds a partition.
//!
//! A partition lives in one slot on one server, so a plain connection serves every deployment: the
//! only difference is whom to ask where that server is.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use redis::{FromRedisValue, Value, cmd};
use tokio::runtime::{self, Handle};

use super::fault::Fault;
use super::node::{Node, OpenNode};
use super::progress::Progress;
use super::sentinels::Sentinels;
use super::servers::Servers;
use super::url::ServerAddress;
use crate::sync::Mutex;
use crate::tier_stats::TierFault;

/// A failure to connect answers for this long, so that many caches make no more attempts than a few.
const FAILURE_KEPT: Duration = Duration::from_millis(50);

/// The pools of one `Tier`.
#[derive(Default)]
pub(super) struct Pools {
    pools: Mutex<Vec<Weak<Pool>>>,
    pub(super) progress: Progress,
}

impl Pools {
    /// Connections belong to a runtime, so each has a pool of its own.
    pub(super) fn on_this_runtime(&self, servers: &Arc<Servers>) -> Arc<Pool> {
        let (runtime, mut pools) = (Handle::current().id(), self.pools.lock());
        pools.retain(|pool| pool.strong_count() > 0);
        let mut live = pools.iter().filter_map(Weak::upgrade);
        let found = live.find(|pool| pool.runtime == runtime && pool.servers.is_like(servers));
        found.unwrap_or_else(|| {
            let pool = Arc::new(Pool {
                servers: servers.clone(),
                runtime,
                slots: Mutex::default(),
                discovered: Mutex::default(),
            });
            pools.push(Arc::downgrade(&pool));
            pool
        })
    }
}

/// What is known of one server. Whoever connects to it holds this meanwhile.
#[derive(Default)]
struct Slot {
    node: Weak<OpenNode>,
    failure: Option<(Instant, Fault)>,
}

pub(super) struct Pool {
    servers: Arc<Servers>,
    runtime: runtime::Id,
    /// `None` is the master that the Sentinels choose.
    slots: Mutex<HashMap<Option<ServerAddress>, Arc<tokio::sync::Mutex<Slot>>>>,
    /// The masters and replicas of a Cluster, in case those in the URL are gone.
    discovered: Mutex<Vec<ServerAddress>>,
}

impl Pool {
    /// The master that holds `key`. Each `attempt` begins with another server, so that one which is
    /// wrong cannot be the only one asked.
    pub(super) async fn find(&self, key: &[u8], attempt: usize) -> Result<Arc<OpenNode>, Fault> {
        let url = &self.servers.url;
        if url.service.is_some() {
            return self.node(None).await;
        }
        let mut candidates = url.addresses.clone();
        let discovered = self.discovered.lock().clone();
        candidates.extend((discovered.into_iter()).filter(|one| !url.addresses.contains(one)));
        let mut found = Err(Fault::bad_reply());
        for candidate in
            (candidates.iter().cycle().skip(attempt % candidates.len())).take(candidates.len())
        {
            found = self.find_through(candidate, key).await;
            if found.is_ok() {
                break;
            }
        }
        found
    }

    async fn find_through(
        &self,
        first: &ServerAddress,
        key: &[u8],
    ) -> Result<Arc<OpenNode>, Fault> {
        let node = self.node(Some(first.clone())).await?;
        match self.ask_cluster(&node.0, key).await? {
            Some(owner) if owner != *first => self.node(Some(owner)).await,
            _ => Ok(node),
        }
    }

    async fn node(&self, address: Option<ServerAddress>) -> Result<Arc<OpenNode>, Fault> {
        let (asked, slot) = (Instant::now(), self.slot(&address));
        let mut slot = slot.lock().await;
        if let Some(node) = slot
            .node
            .upgrade()
            .filter(|node| node.0.calls.fault().is_none())
        {
            return Ok(node);
        }
        if let Some((_, fault)) =
            (slot.failure.as_ref()).filter(|(at, _)| asked < *at + FAILURE_KEPT)
        {
            return Err(fault.clone());
        }
        let opening = async {
            let address = match (address, Sentinels::of(&self.servers)) {
                (Some(address), _) => address,
                (None, sentinels) => sentinels.ok_or_else(Fault::bad_reply)?.elect(None).await?,
            };
            Node::open(&self.servers, address).await.map(Arc::new)
        };
        let opened = opening.await;
        match &opened {
            Ok(node) => (slot.node, slot.failure) = (Arc::downgrade(node), None),
            Err(fault) => slot.failure = Some((Instant::now(), fault.clone())),
        }
        opened
    }

    fn slot(&self, address: &Option<ServerAddress>) -> Arc<tokio::sync::Mutex<Slot>> {
        let mut slots = self.slots.lock();
        if !slots.contains_key(address) {
            // Servers come and go with their addresses.
            let is_used = |slot: &Slot| {
                slot.node.strong_count() > 0
                    || slot
                        .failure
                        .as_ref()
                        .is_some_and(|(at, _)| at.elapsed() < FAILURE_KEPT)
            };
            slots.retain(|_, slot| {
                Arc::strong_count(slot) > 1 || slot.try_lock().is_ok_and(|slot| is_used(&slot))
            });
        }
        slots.entry(address.clone()).or_default().clone()
    }

    /// The master of the key's slot, or `None` from a server that is in no Cluster.
    async fn ask_cluster(&self, asked: &Node, key: &[u8]) -> Result<Option<ServerAddress>, Fault> {
        let ranges: Vec<Vec<Value>> = match asked.calls.ask(cmd("CLUSTER").arg("SLOTS")).await {
            Err(refusal) if refusal.code.is_some() => return Ok(None),
            answer => answer?,
        };
        let slot: i64 = asked
            .calls
            .ask(cmd("CLUSTER").arg("KEYSLOT").arg(key))
            .await?;
        let (mut owner, mut all) = (None, Vec::new());
        for range in &ranges {
            let [Value::Int(first), Value::Int(last), nodes @ ..] = range.as_slice() else {
                return Err(Fault::bad_reply());
            };
            if (*first..=*last).contains(&slot) {
                owner = nodes
                    .first()
                    .and_then(|node| cluster_node(node, &asked.address));
            }
            for node in nodes
                .iter()
                .filter_map(|node| cluster_node(node, &asked.address))
            {
                if !all.contains(&node) {
                    all.push(node);
                }
            }
        }
        let unserved = || Fault::new(TierFault::NotMaster, format!("no node serves slot {slot}"));
        let owner = owner.ok_or_else(unserved)?;
        *self.discovered.lock() = all;
        Ok(Some(owner))
    }
}

/// One node of a `CLUSTER SLOTS` reply. With no host, it is on that of the node that was asked.
fn cluster_node(node: &Value, asked: &ServerAddress) -> Option<ServerAddress> {
    let [host, Value::Int(port), ..] = node.as_sequence()? else {
        return None;
    };
    let host = match (
        String::from_redis_value_ref(host).unwrap_or_default(),
        asked,
    ) {
        (host, ServerAddress::Tcp(own, _)) if host.is_empty() => own.clone(),
        (host, _) => host,
    };
    Some(ServerAddress::Tcp(host, u16::try_from(*port).ok()?))
}
