//! A tier's settings, checked and with the defaults filled in.

use std::time::Duration;

use super::servers::{Secrets, Servers};
use super::url::Url;
use crate::config::{Config, ConfigError};

const NAMESPACE: &str = "cortado";
/// Longer than a failover, and short enough to bound the harm of an invalidation that is missed.
const GRACE: Duration = Duration::from_secs(30);
/// Hundreds of round trips, and still a small part of a request's budget.
const CALL_TIMEOUT: Duration = Duration::from_millis(250);
/// Long enough to outlast the lease of a holder that has died.
const MAX_LEASE_WAIT: Duration = Duration::from_secs(5);
/// A couple of megabytes of typical keys.
const OUTBOX_CAPACITY: usize = 16_384;
/// A larger value holds up the server's one thread for about a millisecond.
const MAX_VALUE_SIZE: usize = 1 << 20;
/// Each partition costs every instance two connections.
const MAX_PARTITIONS: u16 = 1_024;
/// What connections and the log's readers and writers get at least, as no request waits for them.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Options {
    pub(super) servers: Servers,
    pub(super) namespace: String,
    pub(super) partitions: u16,
    pub(super) schema: u32,
    pub(super) grace: Duration,
    pub(super) call_timeout: Duration,
    pub(super) patience: Duration,
    pub(super) max_lease_wait: Duration,
    pub(super) outbox_capacity: usize,
    pub(super) max_value_size: usize,
}

impl Options {
    /// The most time that one load gives to looking in Redis, however many keys it has.
    pub(super) fn longest_wait(&self) -> Duration {
        self.max_lease_wait.saturating_add(self.patience)
    }

    pub(super) fn new(config: &Config, access: &Secrets) -> Result<Self, ConfigError> {
        let partitions = config.redis_partitions.unwrap_or(1);
        let grace = config.redis_grace.unwrap_or(GRACE);
        let call_timeout = config.redis_call_timeout.unwrap_or(CALL_TIMEOUT);
        let patience = call_timeout.max(PATIENCE);
        let outbox_capacity = config.redis_outbox_capacity.unwrap_or(OUTBOX_CAPACITY);
        let servers = (config.redis_url.as_deref().ok_or("is not set"))
            .and_then(Url::parse)
            .map_err(|problem| format!("redis_url {problem}"))
            .and_then(|url| Servers::new(url, access.clone(), patience));

        let mut problems = Vec::from_iter(servers.as_ref().err().cloned());
        if !(1..=MAX_PARTITIONS).contains(&partitions) {
            problems.push(format!(
                "redis_partitions ({partitions}) must be from 1 to {MAX_PARTITIONS}"
            ));
        }
        for (is_wrong, problem) in [
            (
                grace.is_zero(),
                "redis_grace must be above zero, or nothing could be served",
            ),
            (
                call_timeout.is_zero(),
                "redis_call_timeout must be above zero, or every call would fail",
            ),
            (
                call_timeout == Duration::MAX,
                "redis_call_timeout must be finite, or a silent server would hang reads",
            ),
            (
                outbox_capacity == 0,
                "redis_outbox_capacity must be at least 1",
            ),
        ] {
            problems.extend(is_wrong.then(|| problem.to_owned()));
        }
        match servers {
            Ok(servers) if problems.is_empty() => Ok(Self {
                servers,
                namespace: (config.redis_namespace.as_deref().unwrap_or(NAMESPACE)).to_owned(),
                partitions,
                schema: config.redis_schema.unwrap_or(0),
                grace,
                call_timeout,
                patience,
                max_lease_wait: config.redis_max_lease_wait.unwrap_or(MAX_LEASE_WAIT),
                outbox_capacity,
                max_value_size: config.redis_max_value_size.unwrap_or(MAX_VALUE_SIZE),
            }),
            _ => Err(config.error(problems)),
        }
    }
}
