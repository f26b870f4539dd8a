//! [`Config`], the record of the options, and what it remembers of their source.

use std::time::Duration;

use super::error::ConfigError;
use crate::values::EvictionPolicy;

/// Long enough for any healthy origin. A hung load would otherwise hold its key for ever.
pub(super) const DEFAULT_LOAD_TIMEOUT: Duration = Duration::from_secs(60);

/// Every option that is plain data, so that it can come from a file or the environment.
///
/// A field has the name of its key in a file, and means what the [`Builder`](crate::Builder)
/// method of that name does. `None` means not given. Whether the options go together is checked
/// when a cache is built or reconfigured.
///
/// ```
/// use std::time::Duration;
///
/// let mut config = cortado::Config::default();
/// config.max_capacity = Some(10_000);
/// config.expire_after_write = Some(Duration::from_secs(300));
/// ```
#[derive(Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// The cache's label in errors, metrics and spans.
    pub name: Option<String>,
    /// The most entries, or the most weight if the cache has a weigher.
    pub max_capacity: Option<u64>,
    /// Whether the cache may grow without limit. `true` excludes `max_capacity`.
    pub unbounded: Option<bool>,
    /// The bytes of its budget that the cache can always have. Code must give it the budget.
    pub budget_floor: Option<u64>,
    /// The most bytes of its budget that the cache may have.
    pub budget_ceiling: Option<u64>,
    /// Whether [`sizing`](crate::Cache::sizing) gives advice.
    pub track_sizing: Option<bool>,
    /// How many entries to make room for at the start.
    pub initial_capacity: Option<usize>,
    /// How a full cache chooses what to evict.
    pub eviction_policy: Option<EvictionPolicy>,
    /// An entry's lifetime from its last write.
    pub expire_after_write: Option<Duration>,
    /// An entry's lifetime from its last read or write.
    pub expire_after_access: Option<Duration>,
    /// The age after which a read starts a reload. For the async caches.
    pub refresh_after_write: Option<Duration>,
    /// The lifetime of a `None` value. Code must switch it on; here it is only tuned.
    pub expire_not_found_after: Option<Duration>,
    /// How long an expired value is kept, to answer with if its load fails. For the async caches.
    pub stale_if_error: Option<Duration>,
    /// How old a load is when its callers take a stale value. It needs `stale_if_error`.
    pub stale_if_slow: Option<Duration>,
    /// How long a load may take. For the async caches.
    pub load_timeout: Option<Duration>,
    /// The delay after a key's first failed load. For the async caches.
    pub failure_backoff_min: Option<Duration>,
    /// The delay at which back-off stops doubling. It goes with `failure_backoff_min`.
    pub failure_backoff_max: Option<Duration>,
    /// The most keys in one batch. For [`AsyncLoadingCache`](crate::AsyncLoadingCache).
    pub batch_max_keys: Option<usize>,
    /// How long a batch waits for more keys. It goes with `batch_max_keys`.
    pub batch_max_wait: Option<Duration>,
    /// The most loads that run at once. For the async caches.
    pub max_concurrent_loads: Option<usize>,
    /// The most loads that wait for a turn. It needs `max_concurrent_loads`.
    pub max_queued_loads: Option<usize>,
    /// The largest share, from 0 to 1, by which lifetimes and refresh ages are shortened.
    pub jitter: Option<f64>,
    /// Whether [`stats`](crate::Cache::stats) reports anything.
    pub record_stats: Option<bool>,
    /// Makes hashing and eviction repeatable, for tests.
    pub seed: Option<u64>,
    /// Where the Redis tier's server is. Code must switch the tier on; here it is only tuned, and
    /// each `redis_` option means what the tier's builder method of the rest of its name does.
    ///
    /// `Debug` leaves the URL out, as it may hold a password. Serializing does not.
    pub redis_url: Option<String>,
    /// What every key in Redis begins with.
    pub redis_namespace: Option<String>,
    /// How many Cluster slots the cache is spread over.
    pub redis_partitions: Option<u16>,
    /// The version of the shared values' type.
    pub redis_schema: Option<u32>,
    /// The longest that an entry is served while invalidations could be going unheard.
    pub redis_grace: Option<Duration>,
    /// How long a miss or a flush waits while Redis makes no progress.
    pub redis_call_timeout: Option<Duration>,
    /// How long a miss waits for another instance's load.
    pub redis_max_lease_wait: Option<Duration>,
    /// The most invalidations that wait to be sent, for each partition.
    pub redis_outbox_capacity: Option<usize>,
    /// The largest encoded value that is shared, in bytes.
    pub redis_max_value_size: Option<usize>,
    /// The most bytes in each partition's log of invalidations.
    pub redis_max_log_size: Option<usize>,
    /// The name that every server's certificate must have.
    pub redis_tls_server_name: Option<String>,
    /// The longest that an entry is served while its cache's feed could be going unheard. Code must
    /// give the cache the feed.
    pub feed_grace: Option<Duration>,
    /// How long `catch_up` waits for the feed.
    pub feed_catch_up_timeout: Option<Duration>,
    /// The database whose changes are followed. Each `postgres_` option is for `Changes`, and means
    /// what its builder's method of the rest of the name does.
    ///
    /// `Debug` leaves the URL out, as it may hold a password. Serializing does not.
    pub postgres_url: Option<String>,
    /// How often the log of changes is read.
    pub postgres_poll_interval: Option<Duration>,
    /// How long one call of Postgres may take.
    pub postgres_call_timeout: Option<Duration>,
    /// How long the log keeps a change.
    pub postgres_retention: Option<Duration>,
    /// The most changes that one poll gives a cache, before it clears the cache instead.
    pub postgres_max_changes: Option<u32>,
    pub(super) source: Provenance,
}

/// What is known of where the values came from. It takes no part in equality.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Provenance {
    /// They are a live cache's, so an empty field means off, not unchanged.
    pub(super) is_complete: bool,
    /// The bound was overlaid, so a later builder call replaces it instead of conflicting.
    pub(super) bound_yields: bool,
    /// The capacity that was written as a byte size. It lapses if the field is changed.
    pub(super) bytes: Option<u64>,
}

impl PartialEq for Provenance {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Config {
    pub(crate) fn load_timeout(&self) -> Duration {
        self.load_timeout.unwrap_or(DEFAULT_LOAD_TIMEOUT)
    }

    pub(super) fn is_unbounded(&self) -> bool {
        self.unbounded == Some(true)
    }

    /// The capacity, if it was written as a byte size.
    pub(super) fn capacity_in_bytes(&self) -> Option<u64> {
        self.max_capacity
            .filter(|&max| self.source.bytes == Some(max))
    }

    pub(crate) fn error(&self, problems: Vec<String>) -> ConfigError {
        ConfigError {
            cache: self.name.clone(),
            problems,
        }
    }

    pub(super) fn verdict(&self, problems: Vec<String>) -> Result<(), ConfigError> {
        if problems.is_empty() {
            Ok(())
        } else {
            Err(self.error(problems))
        }
    }
}
