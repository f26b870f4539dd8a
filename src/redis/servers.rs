//! Finds the master that holds a partition, and connects to it.
//!
//! A partition lives in one slot on one server, so a plain connection serves every deployment: the
//! only difference is whom to ask where that server is.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, FromRedisValue, IntoConnectionInfo,
    RedisConnectionInfo, Value, cmd,
};

use super::fault::{Fault, within};
use super::sentinels::Sentinels;
use super::url::{Address, Credentials, Url};
use crate::sync::Mutex;
use crate::tier_stats::TierFault;

/// The secrets that code can give beside the URL.
#[derive(Clone, Default)]
pub(super) struct Access {
    pub(super) credentials: Option<Credentials>,
    pub(super) sentinel_credentials: Option<Credentials>,
    #[cfg(feature = "redis-tls")]
    pub(super) roots: Option<Vec<u8>>,
    /// A certificate chain and its key.
    #[cfg(feature = "redis-tls")]
    pub(super) identity: Option<(Vec<u8>, Vec<u8>)>,
}

/// What a connection is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Calls,
    Reader,
    Sentinel,
}

/// A connection that any number of calls share. Its clones are the same connection.
#[derive(Clone)]
pub(super) struct Connection(MultiplexedConnection);

impl Connection {
    pub(super) async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> redis::RedisResult<T> {
        command.query_async(&mut self.0.clone()).await
    }
}

pub(super) struct Servers {
    pub(super) url: Url,
    pub(super) access: Access,
    pub(super) patience: Duration,
    /// The masters and replicas of a Cluster, in case those in the URL are gone.
    discovered: Mutex<Vec<Address>>,
}

impl Servers {
    pub(super) fn new(url: Url, access: Access, patience: Duration) -> Result<Self, String> {
        let servers = Self {
            url,
            access,
            patience,
            discovered: Mutex::default(),
        };
        #[cfg(feature = "redis-tls")]
        servers.check_certificates()?;
        Ok(servers)
    }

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
    ) -> Result<(Address, Connection), Fault> {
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
        first: &Address,
        key: &[u8],
    ) -> Result<(Address, Connection), Fault> {
        let connection = self.connect(first, Role::Calls).await?;
        match within(self.patience, self.ask_cluster(&connection, first, key)).await? {
            Some(owner) if owner != *first => self.open(owner).await,
            _ => Ok((first.clone(), connection)),
        }
    }

    async fn open(&self, master: Address) -> Result<(Address, Connection), Fault> {
        let connection = self.connect(&master, Role::Calls).await?;
        Ok((master, connection))
    }

    /// The master of the key's slot, or `None` from a server that is in no Cluster.
    async fn ask_cluster(
        &self,
        connection: &Connection,
        asked: &Address,
        key: &[u8],
    ) -> Result<Option<Address>, Fault> {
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

    pub(super) async fn connect(&self, address: &Address, role: Role) -> Result<Connection, Fault> {
        #[cfg(feature = "redis-tls")]
        self.choose_cryptography();
        let connecting = async {
            // The crate's own timeouts would cut a blocking read short.
            let config = (AsyncConnectionConfig::new().set_connection_timeout(None))
                .set_response_timeout(None);
            let client = self.client(address, role)?;
            let connection = Connection(
                client
                    .get_multiplexed_async_connection_with_config(&config)
                    .await?,
            );
            let name = match role {
                Role::Reader => "cortado-reader",
                Role::Calls | Role::Sentinel => "cortado-calls",
            };
            // The name only helps an operator, and the user may not be allowed to set it.
            let _ = connection
                .ask::<()>(cmd("CLIENT").arg("SETNAME").arg(name))
                .await;
            Ok(connection)
        };
        within(self.patience, connecting)
            .await
            .map_err(|fault| Fault {
                detail: format!("{address}: {}", fault.detail),
                ..fault
            })
    }

    pub(super) fn client(&self, address: &Address, role: Role) -> redis::RedisResult<Client> {
        let Self { url, access, .. } = self;
        let (credentials, database) = match role {
            Role::Sentinel => (access.sentinel_credentials.as_ref(), 0),
            _ => (
                access.credentials.as_ref().or(url.credentials.as_ref()),
                url.database,
            ),
        };
        let mut login =
            (RedisConnectionInfo::default().set_skip_set_lib_name()).set_db(database.into());
        if let Some(Credentials { user, password }) = credentials {
            login = login.set_username(user).set_password(password);
        }
        let address = match address.clone() {
            Address::Unix(path) => ConnectionAddr::Unix(path),
            Address::Tcp(host, port) if url.is_tls => ConnectionAddr::TcpTls {
                host,
                port,
                insecure: false,
                tls_params: None,
            },
            Address::Tcp(host, port) => ConnectionAddr::Tcp(host, port),
        };
        let info = (address.into_connection_info()?.set_redis_settings(login))
            .set_tcp_settings(TcpSettings::default().set_nodelay(true));
        #[cfg(feature = "redis-tls")]
        if url.is_tls {
            return Client::build_with_tls(info, self.certificates());
        }
        Client::open(info)
    }
}

/// One node of a `CLUSTER SLOTS` reply. With no host, it is on that of the node that was asked.
fn cluster_node(node: &Value, asked: &Address) -> Option<Address> {
    let [host, Value::Int(port), ..] = node.as_sequence()? else {
        return None;
    };
    let host = match (
        String::from_redis_value_ref(host).unwrap_or_default(),
        asked,
    ) {
        (host, Address::Tcp(own, _)) if host.is_empty() => own.clone(),
        (host, _) => host,
    };
    Some(Address::Tcp(host, u16::try_from(*port).ok()?))
}
