//! The servers of a tier, and how to connect to one.

use std::future::pending;
use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::select;
use redis::{RedisConnectionInfo, cmd};
use tokio::net::TcpStream;
use tokio::time::sleep;

use super::connection::{Connection, Stream, Timeouts};
use super::fault::{Fault, within};
use super::login::{Login, LoginSource};
use super::progress::{Progress, step_of};
#[cfg(feature = "redis-tls")]
use super::tls::{Pems, Tls};
use super::url::{ServerAddress, Url};
use crate::config::Config;

/// For this long, waiting for a login counts as progress: a new cache's misses wait for it, and do not
/// all go to the origin.
const USUAL_FETCH: Duration = Duration::from_secs(5);

/// The secrets that code can give beside the URL.
#[derive(Clone, Default)]
pub(super) struct Secrets {
    pub(super) login: Option<LoginSource>,
    pub(super) sentinel_login: Option<Login>,
    #[cfg(feature = "redis-tls")]
    pub(super) pems: Pems,
}

/// What a connection is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ConnectionRole {
    Calls,
    Reader,
    Sentinel,
}

/// How long each wait for a server is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Pace {
    /// How long a request waits for a connection that makes no progress.
    pub(super) call_timeout: Duration,
    /// How long anything else does.
    pub(super) patience: Duration,
    /// The time between heartbeats.
    pub(super) beat: Duration,
}

pub(super) struct Servers {
    pub(super) url: Url,
    pub(super) pace: Pace,
    secrets: Secrets,
    /// Of all the tier's connections.
    pub(super) progress: Progress,
    #[cfg(feature = "redis-tls")]
    tls: Option<Tls>,
    tls_name: Option<String>,
}

impl Servers {
    pub(super) fn new(
        config: &Config,
        secrets: &Secrets,
        pace: Pace,
        progress: Progress,
    ) -> Result<Self, String> {
        let url = (config.redis_url.as_deref().ok_or("is not set"))
            .and_then(Url::parse)
            .map_err(|problem| format!("redis_url {problem}"))?;
        let tls_name = config.redis_tls_server_name.clone();
        if tls_name.is_some() && !url.is_tls {
            return Err(
                "redis_tls_server_name is set, but redis_url does not begin with rediss".to_owned(),
            );
        }
        Ok(Self {
            #[cfg(feature = "redis-tls")]
            tls: Tls::new(&url, &secrets.pems, tls_name.as_deref())?,
            url,
            pace,
            secrets: secrets.clone(),
            progress,
            tls_name,
        })
    }

    /// Whether caches of one tier can share connections. A cache's own `Config` may override the tier's.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        (&self.url, self.pace, &self.tls_name) == (&other.url, other.pace, &other.tls_name)
    }

    /// The login for a server, as of now.
    pub(super) async fn login(&self) -> Result<Option<Login>, Fault> {
        let Some(source) = &self.secrets.login else {
            return Ok(self.url.login.clone());
        };
        let is_expected = async {
            let began = Instant::now();
            while began.elapsed() < USUAL_FETCH {
                self.progress.note();
                sleep(step_of(self.pace.call_timeout)).await;
            }
            pending().await
        };
        select(pin!(source.get()), pin!(is_expected))
            .await
            .factor_first()
            .0
            .map(Some)
    }

    pub(super) fn sentinel_login(&self) -> Option<&Login> {
        self.secrets.sentinel_login.as_ref()
    }

    pub(super) async fn connect(
        &self,
        address: &ServerAddress,
        role: ConnectionRole,
        login: Option<&Login>,
    ) -> Result<Connection, Fault> {
        let Pace {
            call_timeout,
            patience,
            ..
        } = self.pace;
        let (name, stalled, database) = match role {
            ConnectionRole::Calls => ("cortado-calls", call_timeout, self.url.database),
            ConnectionRole::Reader => ("cortado-reader", patience, self.url.database),
            ConnectionRole::Sentinel => ("cortado-calls", patience, 0),
        };
        let mut greeting =
            (RedisConnectionInfo::default().set_skip_set_lib_name()).set_db(database.into());
        if let Some(Login { user, password, .. }) = login {
            greeting = greeting.set_username(user).set_password(password);
        }
        let connecting = async {
            let (stream, timeouts) = (
                self.stream(address).await?,
                Timeouts {
                    stalled,
                    broken: patience,
                },
            );
            let connection =
                Connection::open(stream, &greeting, timeouts, self.progress.clone()).await?;
            // The name only helps an operator, and the user may not be allowed to set it.
            let _ = connection
                .ask::<()>(cmd("CLIENT").arg("SETNAME").arg(name))
                .await;
            Ok(connection)
        };
        within(patience, connecting).await.map_err(|fault| Fault {
            detail: format!("{address}: {}", fault.detail),
            ..fault
        })
    }

    async fn stream(&self, address: &ServerAddress) -> Result<Box<dyn Stream>, Fault> {
        let (host, port) = match address {
            ServerAddress::Tcp(host, port) => (host.as_str(), *port),
            #[cfg(unix)]
            ServerAddress::Unix(path) => {
                return Ok(Box::new(tokio::net::UnixStream::connect(path).await?));
            }
            #[cfg(not(unix))]
            ServerAddress::Unix(_) => {
                return Err(std::io::Error::from(std::io::ErrorKind::Unsupported).into());
            }
        };
        #[cfg(feature = "redis-tls")]
        if let Some(tls) = &self.tls {
            let stream = tls.connect(host, || self.socket(host, port)).await?;
            self.progress.note();
            return Ok(Box::new(stream));
        }
        Ok(Box::new(self.socket(host, port).await?))
    }

    async fn socket(&self, host: &str, port: u16) -> std::io::Result<TcpStream> {
        let socket = TcpStream::connect((host, port)).await?;
        socket.set_nodelay(true)?;
        self.progress.note();
        Ok(socket)
    }
}
