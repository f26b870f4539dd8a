//! The settings that users give for a fleet.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::login::{Login, LoginSource};
use super::options::Options;
use super::pool::Pools;
use super::servers::Secrets;
use crate::config::{Config, ConfigError, Group};

/// Where a fleet's Redis is, and how to use it. It can serve many caches.
///
/// The caches that are given one tier, or its clones, share two connections to each server.
///
/// ```
/// use cortado::redis::Tier;
///
/// let tier = Tier::builder("redis://127.0.0.1:6379").namespace("shop").schema(2).build()?;
/// assert!(Tier::builder("127.0.0.1").build().is_err());
/// # Ok::<(), cortado::ConfigError>(())
/// ```
#[derive(Clone)]
pub struct Tier {
    /// Only the `redis_` options are set.
    pub(crate) config: Config,
    pub(super) secrets: Secrets,
    pub(super) pools: Arc<Pools>,
}

impl Tier {
    /// Starts building a tier on the server at `url`.
    ///
    /// | Deployment | URL |
    /// | --- | --- |
    /// | one server | `redis://user:password@host:6379/0`, or `unix:///run/redis.sock` |
    /// | Cluster | any of its nodes: `redis://one:6379,two:6379` |
    /// | Sentinel | `redis+sentinel://user:password@one:26379,two:26379/service/0` |
    ///
    /// The login, port and database are optional. `rediss` in place of `redis` asks for TLS.
    /// That uses the process's rustls provider: install yours before a cache is built, or the
    /// first connection installs `ring`.
    pub fn builder(url: impl AsRef<str>) -> TierBuilder {
        let mut config = Config::default();
        config.redis_url = Some(url.as_ref().to_owned());
        TierBuilder(Self {
            config,
            secrets: Secrets::default(),
            pools: Arc::default(),
        })
    }

    /// A tier with the `redis_` options of `config`.
    ///
    /// # Errors
    ///
    /// As for [`TierBuilder::build`], or if `redis_url` is not set.
    pub fn from_config(config: &Config) -> Result<Self, ConfigError> {
        TierBuilder(Self {
            config: config.only(Group::Redis),
            secrets: Secrets::default(),
            pools: Arc::default(),
        })
        .build()
    }
}

impl fmt::Debug for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Tier").field("config", &self.config)).finish_non_exhaustive()
    }
}

/// The options of a [`Tier`].
#[derive(Clone, Debug)]
#[must_use = "a builder does nothing until `build` is called"]
pub struct TierBuilder(Tier);

impl TierBuilder {
    /// Takes every `redis_` option that `config` sets, over those given so far.
    pub fn config(mut self, config: &Config) -> Self {
        self.0.config.overlay(&config.only(Group::Redis));
        self
    }

    /// Begins every key in Redis, to keep services and environments apart. By default, `cortado`.
    pub fn namespace(mut self, namespace: impl AsRef<str>) -> Self {
        self.0.config.redis_namespace = Some(namespace.as_ref().to_owned());
        self
    }

    /// Spreads each cache over this many Cluster slots, from 1 (the default) to 1,024.
    /// All instances must agree, so a new number needs a new namespace.
    pub fn partitions(mut self, partitions: u16) -> Self {
        self.0.config.redis_partitions = Some(partitions);
        self
    }

    /// The version of the values' type, 0 by default. Instances share values only within one
    /// schema, and invalidations across all.
    pub fn schema(mut self, schema: u32) -> Self {
        self.0.config.redis_schema = Some(schema);
        self
    }

    /// The longest that an entry is served while invalidations could be going unheard: each gets
    /// between half of this and all of it. The default is 30 s. Below a second or so, ordinary
    /// delays look like outages.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.0.config.redis_grace = Some(grace);
        self
    }

    /// How long a miss or a flush waits while the connection makes no progress. The default is 250 ms.
    /// A wait behind other calls that are being answered does not count.
    pub fn call_timeout(mut self, timeout: Duration) -> Self {
        self.0.config.redis_call_timeout = Some(timeout);
        self
    }

    /// How long a miss waits for another instance's load before it loads for itself. The default
    /// is 5 s.
    pub fn max_lease_wait(mut self, wait: Duration) -> Self {
        self.0.config.redis_max_lease_wait = Some(wait);
        self
    }

    /// The most invalidations that wait to be sent, for each partition. Past it they become one
    /// clear-all. The default is 16,384.
    pub fn outbox_capacity(mut self, capacity: usize) -> Self {
        self.0.config.redis_outbox_capacity = Some(capacity);
        self
    }

    /// The largest encoded value that is shared, in bytes. A larger one is cached only by the
    /// instance that loaded it. The default is 1 MiB.
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.0.config.redis_max_value_size = Some(bytes);
        self
    }

    /// The most bytes in each partition's log of invalidations, and never more than a quarter of the
    /// server's `maxmemory`. An instance that falls further behind has a gap. The default is 6 MiB, or
    /// about 100,000 small keys.
    pub fn max_log_size(mut self, bytes: usize) -> Self {
        self.0.config.redis_max_log_size = Some(bytes);
        self
    }

    /// The name that every server's certificate must have, whatever its address. Needs the feature
    /// `redis-tls`.
    ///
    /// By default it is the server's host. A server that a Cluster or Sentinel names by its IP address
    /// may instead prove any host in the URL.
    #[cfg(feature = "redis-tls")]
    pub fn tls_server_name(mut self, name: impl AsRef<str>) -> Self {
        self.0.config.redis_tls_server_name = Some(name.as_ref().to_owned());
        self
    }

    /// Logs in as this user, in place of any in the URL, which keeps the password out of
    /// [`Config`]. For a server with only a password, the user is `default`.
    pub fn credentials(mut self, user: &str, password: &str) -> Self {
        self.0.secrets.login = Some(LoginSource::Fixed(Login::new(user, password)));
        self
    }

    /// Asks `fetch` for the login each time that a server is connected to, in place of
    /// [`credentials`](Self::credentials). Use it where the password is a token that expires.
    ///
    /// While it fails, or takes over 30 s, the tier is down as [`Denied`](super::TierFault::Denied). Its
    /// error is logged, so keep the token out of that.
    ///
    /// ```
    /// use cortado::redis::{Login, Tier};
    /// use std::time::Duration;
    ///
    /// # async fn token_from_cloud() -> std::io::Result<String> { Ok(String::new()) }
    /// let tier = Tier::builder("redis://127.0.0.1:6379")
    ///     .credentials_with(|| async {
    ///         let login = Login::new("shop", token_from_cloud().await?);
    ///         Ok::<_, std::io::Error>(login.valid_for(Duration::from_secs(900)))
    ///     })
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn credentials_with<Fut, E>(
        mut self,
        fetch: impl Fn() -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = Result<Login, E>> + Send + 'static,
        E: fmt::Display,
    {
        self.0.secrets.login = Some(LoginSource::Fetched(Arc::new(move || {
            let fetching = fetch();
            Box::pin(async { fetching.await.map_err(|error| error.to_string()) })
        })));
        self
    }

    /// Logs in to the Sentinels as this user. By default they are asked with no login.
    pub fn sentinel_credentials(mut self, user: &str, password: &str) -> Self {
        self.0.secrets.sentinel_login = Some(Login::new(user, password));
        self
    }

    /// Trusts these certificates, in PEM, in place of the system's. Needs the feature `redis-tls`.
    #[cfg(feature = "redis-tls")]
    pub fn tls_root_certificates(mut self, pem: impl AsRef<[u8]>) -> Self {
        self.0.secrets.pems.roots = Some(pem.as_ref().to_vec());
        self
    }

    /// Shows this certificate chain and private key, in PEM, to a server that asks for them.
    /// Needs the feature `redis-tls`.
    #[cfg(feature = "redis-tls")]
    pub fn tls_client_identity(mut self, chain: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.0.secrets.pems.identity = Some((chain.as_ref().to_vec(), key.as_ref().to_vec()));
        self
    }

    /// Checks the options. It connects to nothing until a cache needs it.
    ///
    /// # Errors
    ///
    /// If the URL or another option is invalid. The error never quotes the URL.
    pub fn build(self) -> Result<Tier, ConfigError> {
        // A clone of this builder may have other secrets, and so must not share connections.
        let tier = Tier {
            pools: Arc::default(),
            ..self.0
        };
        Options::new(&tier.config, &tier.secrets, &tier.pools).map(|_| tier)
    }
}
