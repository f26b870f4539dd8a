//! The settings that users give for a `Changes`.

use std::fmt;
use std::time::Duration;

use sqlx::PgPool;

use super::changes::Changes;
use crate::config::{Config, ConfigError, Group};

impl Changes {
    /// Starts building one with other than the default settings.
    pub fn builder() -> ChangesBuilder {
        ChangesBuilder {
            config: Config::default(),
            pool: None,
        }
    }
}

/// The options of a [`Changes`]. One of [`url`](Self::url) and [`pool`](Self::pool) is required.
///
/// ```
/// let changes = cortado::postgres::Changes::builder()
///     .url("postgres://shop@127.0.0.1/shop")
///     .poll_interval(std::time::Duration::from_millis(500))
///     .build()?;
/// # Ok::<(), cortado::ConfigError>(())
/// ```
#[derive(Clone)]
#[must_use = "a builder does nothing until `build` is called"]
pub struct ChangesBuilder {
    config: Config,
    pool: Option<PgPool>,
}

impl ChangesBuilder {
    /// Takes every `postgres_` option that `config` sets, over those given so far.
    pub fn config(mut self, config: &Config) -> Self {
        self.config.overlay(&config.only(Group::Postgres));
        self
    }

    /// The database, as for [`Changes::connect`].
    pub fn url(mut self, url: impl AsRef<str>) -> Self {
        self.config.postgres_url = Some(url.as_ref().to_owned());
        self
    }

    /// The database, as for [`Changes::from_pool`].
    pub fn pool(mut self, pool: PgPool) -> Self {
        self.pool = Some(pool);
        self
    }

    /// How often the log is read, and so about how long a commit takes to reach the caches. The
    /// default is 100 ms.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.config.postgres_poll_interval = Some(interval);
        self
    }

    /// How long connecting, or one statement, may take. The default is 5 s.
    pub fn call_timeout(mut self, timeout: Duration) -> Self {
        self.config.postgres_call_timeout = Some(timeout);
        self
    }

    /// How long the log keeps a change: from this to about twice this. An instance that is away for
    /// longer has a gap. The shortest of all instances counts. The default is 5 minutes.
    pub fn retention(mut self, retention: Duration) -> Self {
        self.config.postgres_retention = Some(retention);
        self
    }

    /// The most changes that one poll gives a cache, before it clears the cache instead. With ten times
    /// as many in the log, for any caches, it clears all. The default is 10,000.
    pub fn max_changes(mut self, changes: u32) -> Self {
        self.config.postgres_max_changes = Some(changes);
        self
    }

    /// Checks the options. It connects to nothing until a cache follows it.
    ///
    /// # Errors
    ///
    /// If the URL or another option is invalid. The error never quotes the URL.
    pub fn build(self) -> Result<Changes, ConfigError> {
        Changes::checked(self.config, self.pool)
    }
}

impl fmt::Debug for ChangesBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A pool's own `Debug` may show its password.
        (f.debug_struct("ChangesBuilder")
            .field("config", &self.config))
        .finish_non_exhaustive()
    }
}
