//! A tier's settings, checked and with the defaults filled in.

use std::sync::Arc;
use std::time::Duration;

use super::pool::Pools;
use super::servers::{Pace, Secrets, Servers};
use crate::coherence::DEFAULT_GRACE;
use crate::config::{Config, ConfigError};

const NAMESPACE: &str = "cortado";
/// Hundreds of round trips, and still a small part of a request's budget.
const CALL_TIMEOUT: Duration = Duration::from_millis(250);
/// Long enough to outlast the lease of a holder that has died.
const MAX_LEASE_WAIT: Duration = Duration::from_secs(5);
/// A couple of megabytes of typical keys.
const OUTBOX_CAPACITY: usize = 16_384;
/// A larger value holds up the server's one thread for about a millisecond.
const MAX_VALUE_SIZE: usize = 1 << 20;
/// About 100,000 messages with small keys: a long outage's worth.
const MAX_LOG_SIZE: usize = 6 << 20;
/// Each partition costs every instance a call each second.
const MAX_PARTITIONS: u16 = 1_024;
/// What connections and the log's readers and writers get at least, as no request waits for them.
const PATIENCE: Duration = Duration::from_secs(2);
/// How often a cache makes sure that it has missed nothing, unless the grace is short.
const BEAT: Duration = Duration::from_secs(1);
const SHORTEST_BEAT: Duration = Duration::from_millis(10);
/// Two fit in the shortest grace that an entry gets.
const BEATS_PER_GRACE: u32 = 4;

pub(super) struct Options {
    pub(super) servers: Arc<Servers>,
    pub(super) pools: Arc<Pools>,
    pub(super) namespace: String,
    pub(super) partitions: u16,
    pub(super) schema: u32,
    pub(super) grace: Duration,
    pub(super) max_lease_wait: Duration,
    pub(super) outbox_capacity: usize,
    pub(super) max_value_size: usize,
    pub(super) max_log_size: usize,
}

impl Options {
    /// The most time that one load gives to other instances' loads, or to storing its values.
    pub(super) fn longest_wait(&self) -> Duration {
        self.max_lease_wait
            .saturating_add(self.servers.pace.patience)
    }

    pub(super) fn new(
        config: &Config,
        secrets: &Secrets,
        pools: &Arc<Pools>,
    ) -> Result<Self, ConfigError> {
        let partitions = config.redis_partitions.unwrap_or(1);
        let grace = config.redis_grace.unwrap_or(DEFAULT_GRACE);
        let call_timeout = config.redis_call_timeout.unwrap_or(CALL_TIMEOUT);
        let patience = call_timeout.max(PATIENCE);
        let outbox_capacity = config.redis_outbox_capacity.unwrap_or(OUTBOX_CAPACITY);
        let beat = (grace / BEATS_PER_GRACE).clamp(SHORTEST_BEAT, BEAT);
        let servers = Servers::new(
            config,
            secrets,
            Pace {
                call_timeout,
                patience,
                beat,
            },
            pools.progress.clone(),
        );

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
                servers: Arc::new(servers),
                pools: pools.clone(),
                namespace: (config.redis_namespace.as_deref().unwrap_or(NAMESPACE)).to_owned(),
                partitions,
                schema: config.redis_schema.unwrap_or(0),
                grace,
                max_lease_wait: config.redis_max_lease_wait.unwrap_or(MAX_LEASE_WAIT),
                outbox_capacity,
                max_value_size: config.redis_max_value_size.unwrap_or(MAX_VALUE_SIZE),
                max_log_size: config.redis_max_log_size.unwrap_or(MAX_LOG_SIZE),
            }),
            _ => Err(config.error(problems)),
        }
    }
}
