//! A fresh server, caches that share it, and a plain connection that reads its statistics.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cortado::marker::ForLoadingCache;
use cortado::redis::{Tier, TierState, TierStats};
use cortado::{AsyncLoadingCache, Builder};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{FromRedisValue, InfoDict, IntoConnectionInfo};

use crate::support::{PATIENCE, Server, eventually};

pub const VALUE_BYTES: usize = 100;
/// What the Redis keys of every instance begin with.
pub const PREFIX: &str = "cortado:{rows.0}";

pub type Instance = AsyncLoadingCache<u64, String>;
type InstanceBuilder = Builder<u64, String, ForLoadingCache<u64, String>>;

pub fn value() -> String {
    "v".repeat(VALUE_BYTES)
}

pub fn builder() -> InstanceBuilder {
    Instance::builder_fn(|_| async { Ok(value()) })
        .name("rows")
        .max_capacity(100_000)
        .expire_after_write(Duration::from_secs(3_600))
}

pub fn tier_stats(cache: &Instance) -> TierStats {
    cache.stats().tier.expect("it was built with a tier")
}

/// Loads keys, and makes sure that Redis has them.
pub async fn share(cache: &Instance, keys: Range<u64>) -> Result<()> {
    let stores = tier_stats(cache).stores + keys.end - keys.start;
    for first in keys.clone().step_by(100) {
        cache.get_all(first..keys.end.min(first + 100)).await?;
    }
    eventually("all is stored", || tier_stats(cache).stores == stores).await;
    Ok(())
}

pub struct Rig {
    connection: MultiplexedConnection,
    server: Server,
}

impl Rig {
    pub async fn start() -> Result<Self> {
        let server = Server::start();
        let address = server.url().into_connection_info()?;
        let address = address.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let client = redis::Client::open(address)?;
        let mut connection = client.get_multiplexed_async_connection().await?;
        connection.set_response_timeout(PATIENCE);
        Ok(Self { connection, server })
    }

    pub fn url(&self) -> String {
        self.server.url()
    }

    pub fn port(&self) -> u16 {
        self.server.port()
    }

    pub fn connection(&mut self) -> &mut MultiplexedConnection {
        &mut self.connection
    }

    pub async fn join(&self, builder: InstanceBuilder) -> Result<Instance> {
        // On a busy machine, a call that timed out would be measured as a load from the origin.
        let tier = Tier::builder(self.server.url().as_str()).call_timeout(PATIENCE);
        let cache = builder.redis_shared(tier.build()?).build()?;
        let up = || tier_stats(&cache).state == TierState::Up;
        eventually("the tier is up", up).await;
        Ok(cache)
    }

    pub async fn query<T: FromRedisValue>(&mut self, words: &[&str]) -> Result<T> {
        let mut command = redis::Cmd::new();
        Ok(command.arg(words).query_async(&mut self.connection).await?)
    }

    /// The sum of some fields of `INFO`.
    pub async fn info(&mut self, section: &str, fields: &[&str]) -> Result<f64> {
        let info: InfoDict = self.query(&["INFO", section]).await?;
        let read = |&field| {
            info.get::<f64>(field)
                .context(format!("no {field} in INFO"))
        };
        fields.iter().map(read).sum()
    }

    /// How often a command has run since `CONFIG RESETSTAT`.
    pub async fn calls(&mut self, command: &str) -> Result<f64> {
        let info: InfoDict = self.query(&["INFO", "commandstats"]).await?;
        let Some(line) = info.get::<String>(&format!("cmdstat_{command}")) else {
            return Ok(0.0);
        };
        let calls = line.split(',').find_map(|it| it.strip_prefix("calls="));
        Ok(calls.context("no count of calls in INFO")?.parse()?)
    }
}

/// Fails if a cache went to the origin where it was meant to find shared values.
pub fn ensure_no_loads(cache: &Instance) -> Result<()> {
    let stats = cache.stats();
    ensure!(stats.loads == 0, "shared hits were missed: {stats:?}");
    Ok(())
}
