//! The feed of one database's changes.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use sqlx::PgPool;

use super::inbox::Subscription;
use super::options::{Options, POLLS_PER_GRACE};
use super::reader::Reader;
use super::server::{Server, Source};
use super::sql::INSTALL_SQL;
use super::url;
use crate::coherence::DEFAULT_GRACE;
use crate::config::{Config, ConfigError, Group, shown};
use crate::feed::{Batch, Feed, FeedError};

/// The changes that one Postgres database has committed, for caches to [`follow`](crate::Builder::follow).
///
/// Clones are cheap. All the caches that follow it or its clones share one connection and one poll.
/// It connects only once a cache follows it, and again whenever it must.
///
/// Give it the server that the loaders read. If that is a replica and this is not, a load can bring
/// back a row whose change has already been applied. The [module](super) has an example.
#[derive(Clone)]
pub struct Changes {
    /// Only the `postgres_` options are set.
    config: Arc<Config>,
    reader: Arc<Reader>,
}

impl Changes {
    /// The changes of the database at `url`, with the default settings. It does not wait for Postgres.
    ///
    /// For TLS, turn on one of sqlx's `tls-` features in your own manifest.
    ///
    /// ```
    /// use cortado::postgres::Changes;
    ///
    /// let changes = Changes::connect("postgres://shop:secret@127.0.0.1:5432/shop")?;
    /// assert!(Changes::connect("127.0.0.1").is_err());
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the URL is invalid. The error never quotes it.
    pub fn connect(url: impl AsRef<str>) -> Result<Self, ConfigError> {
        let mut config = Config::default();
        config.postgres_url = Some(url.as_ref().to_owned());
        Self::from_config(&config)
    }

    /// As [`connect`](Self::connect), with a connection from `pool`, and so with its settings and hooks.
    ///
    /// That connection leaves the pool, which may open another in its place. So polls go on while
    /// the pool is busy.
    pub fn from_pool(pool: PgPool) -> Self {
        Self::new(Config::default(), Source::Pool(pool))
    }

    /// As [`connect`](Self::connect), with the `postgres_` options of `config`.
    ///
    /// # Errors
    ///
    /// If `postgres_url` is not set, or an option is invalid.
    pub fn from_config(config: &Config) -> Result<Self, ConfigError> {
        Self::checked(config.only(Group::Postgres), None)
    }

    /// Makes the log and its functions, unless they are there. It needs Postgres 15 or later, and
    /// the right to create tables. Any number of instances may call it at once.
    ///
    /// A migration can run [`INSTALL_SQL`] instead. Then name each table to follow:
    /// `SELECT cortado_watch('public.users', 'users', 'id')`.
    ///
    /// # Errors
    ///
    /// If Postgres is away or refuses. If it has a newer version of the log, that is left alone, and
    /// the fault is [`Incompatible`](crate::feed::FeedFault::Incompatible).
    pub async fn install(&self) -> Result<(), FeedError> {
        let server = &self.reader.server;
        let mut connection = server.connect().await?;
        server.call(&mut connection, INSTALL_SQL).await?;
        server.close(connection).await;
        self.reader.hurry();
        Ok(())
    }

    /// A pool takes the place of the URL.
    pub(super) fn checked(config: Config, pool: Option<PgPool>) -> Result<Self, ConfigError> {
        let source = match (pool, &config.postgres_url) {
            (Some(pool), None) => Ok(Source::Pool(pool)),
            (None, Some(url)) => url::parse(url).map(|options| Source::Url(Box::new(options))),
            (Some(_), Some(_)) => Err("postgres_url conflicts with a pool: give only one"),
            (None, None) => Err("set postgres_url, or give a pool"),
        };
        let mut problems = Options::of(&config).problems();
        match source {
            Ok(source) if problems.is_empty() => return Ok(Self::new(config, source)),
            Ok(_) => {}
            Err(problem) => problems.insert(0, problem.to_owned()),
        }
        Err(config.error(problems))
    }

    fn new(config: Config, source: Source) -> Self {
        let options = Options::of(&config);
        let server = Server {
            source,
            call_timeout: options.call_timeout,
        };
        Self {
            config: Arc::new(config),
            reader: Arc::new(Reader::new(server, options)),
        }
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    /// Checks the options of a cache that is to follow this.
    pub(crate) fn check_follower(&self, cache: &Config) -> Result<(), ConfigError> {
        let unlike = cache.keys_unlike(&self.config, Group::Postgres).into_iter();
        let mut problems = Vec::from_iter(unlike.map(|key| {
            format!("{key} is not what the Changes has, and its caches share one reader: give it to Changes::from_config")
        }));
        let grace = cache.feed_grace.unwrap_or(DEFAULT_GRACE);
        let interval = self.reader.options.poll_interval;
        if grace < interval * POLLS_PER_GRACE {
            problems.push(format!(
                "feed_grace ({}) must be at least {POLLS_PER_GRACE} times postgres_poll_interval ({}), \
                 or entries end between polls",
                shown(grace),
                shown(interval)
            ));
        }
        match problems.is_empty() {
            true => Ok(()),
            false => Err(cache.error(problems)),
        }
    }
}

#[async_trait]
impl Feed for Changes {
    type Cursor = Subscription;

    fn subscribe(&self, cache: &str) -> Subscription {
        Subscription(self.reader.subscribe(cache))
    }

    async fn next(&self, subscription: &mut Subscription) -> Result<Batch, FeedError> {
        self.reader.next(&subscription.0).await
    }

    fn hurry(&self) {
        self.reader.hurry();
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Changes").field("config", &self.config)).finish_non_exhaustive()
    }
}
