//! The servers of a tier, and how to connect to one.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, FromRedisValue, IntoConnectionInfo,
    RedisConnectionInfo, cmd,
};

use super::fault::{Fault, within};
use super::url::{Credentials, ServerAddress, Url};
use crate::sync::Mutex;

/// The secrets that code can give beside the URL.
#[derive(Clone, Default)]
pub(super) struct Secrets {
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
pub(super) enum ConnectionRole {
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
    pub(super) access: Secrets,
    pub(super) patience: Duration,
    /// The masters and replicas of a Cluster, in case those in the URL are gone.
    pub(super) discovered: Mutex<Vec<ServerAddress>>,
}

impl Servers {
    pub(super) fn new(url: Url, access: Secrets, patience: Duration) -> Result<Self, String> {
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

    pub(super) async fn connect(
        &self,
        address: &ServerAddress,
        role: ConnectionRole,
    ) -> Result<Connection, Fault> {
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
                ConnectionRole::Reader => "cortado-reader",
                ConnectionRole::Calls | ConnectionRole::Sentinel => "cortado-calls",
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

    pub(super) fn client(
        &self,
        address: &ServerAddress,
        role: ConnectionRole,
    ) -> redis::RedisResult<Client> {
        let Self { url, access, .. } = self;
        let (credentials, database) = match role {
            ConnectionRole::Sentinel => (access.sentinel_credentials.as_ref(), 0),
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
            ServerAddress::Unix(path) => ConnectionAddr::Unix(path),
            ServerAddress::Tcp(host, port) if url.is_tls => ConnectionAddr::TcpTls {
                host,
                port,
                insecure: false,
                tls_params: None,
            },
            ServerAddress::Tcp(host, port) => ConnectionAddr::Tcp(host, port),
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
