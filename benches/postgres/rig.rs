//! A server with the log installed, and caches that follow it.

use std::time::Duration;

use anyhow::Result;
use cortado::marker::ForLoadingCache;
use cortado::postgres::{Changes, INSTALL_SQL};
use cortado::{AsyncLoadingCache, Builder};

use crate::support::{PATIENCE, Postgres, Session};

/// The default.
pub const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub type Instance = AsyncLoadingCache<i64, String>;
type InstanceBuilder = Builder<i64, String, ForLoadingCache<i64, String>>;

pub async fn server(settings: &str) -> (Postgres, Session) {
    let server = Postgres::start_with(settings).await;
    let mut sql = server.session().await;
    sql.run(INSTALL_SQL).await;
    (server, sql)
}

/// Makes a table with the keys from 0, and 100 bytes in each row.
pub async fn create(sql: &mut Session, table: &str, rows: i64) {
    sql.run(&format!(
        "CREATE TABLE {table} (id bigint PRIMARY KEY, version bigint, text text);
         INSERT INTO {table} SELECT generate_series(0, {rows} - 1), 0, repeat('v', 100)"
    ))
    .await;
}

pub async fn watch(sql: &mut Session, table: &str) {
    sql.run(&format!("SELECT cortado_watch('{table}', 'rows', 'id')"))
        .await;
}

pub fn builder() -> InstanceBuilder {
    Instance::builder_fn(|_| async { Ok("v".repeat(100)) })
        .name("rows")
        .max_capacity(100_000)
        .expire_after_write(Duration::from_secs(3_600))
}

/// A cache with a `Changes` of its own, which has caught up.
pub async fn follow(server: &Postgres, builder: InstanceBuilder) -> Result<Instance> {
    let builder = builder.follow(&Changes::connect(server.url())?);
    let cache = builder.feed_catch_up_timeout(PATIENCE).build()?;
    cache.catch_up().await?;
    Ok(cache)
}
