//! Finds the master that holds a partition.
//!
//! A partition lives in one slot on one server, so a plain connection serves every deployment: the
//! only difference is whom to ask where that server is.

use redis::{FromRedisValue, Value, cmd};

use super::fault::{Fault, within};
use super::sentinels::Sentinels;
use super::servers::{Connection, ConnectionRole, Servers};
use super::url::ServerAddress;
use crate::tier_stats::TierFault;

impl Servers {
    pub(super) fn sentinels(&self) -> Option<Sentinels<'_>> {
        Some(Sentinels::new(
            self,
            self.url.service.as_ref()?,
            &self.url.addresses,
        ))
    }

    /// The master that holds `key`, and a connection to it. Each `attempt` begins with another
    /// server, so that one which is wrong cannot be the only one asked.
    pub(super) async fn find(
        &self,
        key: &[u8],
        attempt: usize,
    ) -> Result<(ServerAddress, Connection), Fault> {
        if let Some(mut sentinels) = self.sentinels() {
            return self.open(sentinels.elect(None).await?).await;
        }
        let mut candidates = self.url.addresses.clone();
        let discovered = self.discovered.lock().clone();
        candidates.extend((discovered.into_iter()).filter(|one| !self.url.addresses.contains(one)));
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
    ) -> Result<(ServerAddress, Connection), Fault> {
        let connection = self.connect(first, ConnectionRole::Calls).await?;
        match within(self.patience, self.ask_cluster(&connection, first, key)).await? {
            Some(owner) if owner != *first => self.open(owner).await,
            _ => Ok((first.clone(), connection)),
        }
    }

    async fn open(&self, master: ServerAddress) -> Result<(ServerAddress, Connection), Fault> {
        let connection = self.connect(&master, ConnectionRole::Calls).await?;
        Ok((master, connection))
    }

    /// The master of the key's slot, or `None` from a server that is in no Cluster.
    async fn ask_cluster(
        &self,
        connection: &Connection,
        asked: &ServerAddress,
        key: &[u8],
    ) -> Result<Option<ServerAddress>, Fault> {
        let ranges: Vec<Vec<Value>> = match connection.ask(cmd("CLUSTER").arg("SLOTS")).await {
            Err(refusal) if refusal.code().is_some() => return Ok(None),
            answer => answer?,
        };
        let slot: i64 = connection
            .ask(cmd("CLUSTER").arg("KEYSLOT").arg(key))
            .await?;
        let (mut owner, mut all) = (None, Vec::new());
        for range in &ranges {
            let [Value::Int(first), Value::Int(last), nodes @ ..] = range.as_slice() else {
                return Err(Fault::bad_reply());
            };
            if (*first..=*last).contains(&slot) {
                owner = nodes.first().and_then(|node| cluster_node(node, asked));
            }
            for node in nodes.iter().filter_map(|node| cluster_node(node, asked)) {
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
