//! Joins products and offers to other instances' caches, if the products' settings name a Redis.
//!
//! Instances may share values only if they share an origin. So the Redis namespace ends in the id
//! of the database's table, and instances over different tables never meet. Rates stay local,
//! since each instance starts its own exchange.

use anyhow::Result;
use cortado::{Config, redis::Tier};

use crate::{
    database::Database,
    service::Caches,
    settings::{Settings, merged},
};

const DEFAULT_NAMESPACE: &str = "catalog";

/// The products' tier, if they have a `redis_url`. Adds the namespace to `settings`, as a last layer.
pub fn join(settings: &mut Settings, database: &Database) -> Result<Option<Tier>> {
    let config = merged(&settings.products);
    if config.redis_url.is_none() {
        return Ok(None);
    }
    let tier = Tier::from_config(&config)?;
    let prefix = config.redis_namespace.as_deref();
    let mut layer = Config::default();
    layer.redis_namespace = Some(format!(
        "{}-{}",
        prefix.unwrap_or(DEFAULT_NAMESPACE),
        database.id()
    ));
    settings.offers.push(layer.clone());
    settings.products.push(layer);
    Ok(Some(tier))
}

/// Says whom this instance will meet.
pub fn announce(config: &Config, shared_table: bool) {
    let Some(namespace) = &config.redis_namespace else {
        return;
    };
    eprintln!("Using Redis, in the namespace {namespace}");
    if !shared_table {
        eprintln!("No other instance can join: this run has its own table. See --shared-table.");
    }
}

/// Says what Redis did for a run, since the run passes without it too.
pub fn report(caches: &Caches) {
    if let Some(tier) = caches.products.stats().tier {
        let fault = tier.fault.map(|fault| format!(" ({fault:?})"));
        println!(
            "Redis is {:?}{}: it answered {} misses, and {} went past it.",
            tier.state,
            fault.unwrap_or_default(),
            tier.shared_hits,
            tier.bypasses,
        );
    }
}

/// Sends the invalidations that are still queued, which would be lost with the process.
pub async fn leave(caches: &Caches) {
    let (products, offers) = tokio::join!(caches.products.flush(), caches.offers.flush());
    if let Err(error) = products.and(offers) {
        eprintln!("catalog: warning: other instances may keep old prices: {error:#}");
    }
}
