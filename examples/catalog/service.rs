//! The service: axum handlers over three caches, each with its own refresh and expiry.
//!
//! Products and offers show `entry`, where the handler brings the loader and gets its own error back.
//! Rates show a `Loader` given once, and lifetimes that the origin sets.
//! Products and rates cache "not found", so that asking for what does not exist spares the origin too.
//! For offers it is an error, as "revoked" is. Sizes, times and limits are in `defaults.toml`.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{Path, State},
    routing::get,
};
use cortado::{
    AsyncCache, AsyncLoadingCache, Budget, Builder, Clock, ConfigError, Invalidations, Op, Stats,
    TryError,
    feed::FeedStats,
    postgres::Changes,
    redis::{Tier, TierStats},
};
use get_size2::GetSize;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::oneshot;

use crate::{
    database::{Database, Offer, Product},
    exchange::Rate,
    failure::Failure,
    settings::Settings,
    upstream::{Quote, Upstream},
};

/// Far longer than a lookup by primary key takes in a healthy database.
const SLOW_QUERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Caches {
    pub products: AsyncCache<String, Option<Product>>,
    pub offers: AsyncCache<String, Offer>,
    pub rates: AsyncLoadingCache<String, Quote>,
}

/// Where products and offers hear of others' writes. They can have one, or neither.
#[derive(Default)]
pub struct Sources {
    pub tier: Option<Tier>,
    pub changes: Option<Changes>,
}

impl Caches {
    pub fn new(
        settings: &Settings,
        sources: Sources,
        upstream: Arc<Upstream>,
        clock: Clock,
    ) -> Result<Self, ConfigError> {
        // Code says which values mean "not found". The settings say how long they live.
        let products = AsyncCache::<String, Option<Product>>::builder()
            .expire_not_found_after(Duration::ZERO)
            .clock(clock.clone());
        let offers = AsyncCache::<String, Offer>::builder()
            // These are the database's answer, and no outage, so they remove the old offer.
            .final_error(|failure| matches!(failure, Failure::Revoked | Failure::NotFound))
            .on_load(|load| {
                if load.took > SLOW_QUERY {
                    eprintln!("catalog: the offer {:?} took {:?}", load.key, load.took);
                }
            })
            .clock(clock.clone());
        // This is all that a fleet takes. The handlers are the same.
        let (products, offers) = match sources.tier {
            Some(tier) => (products.redis_shared(tier.clone()), offers.redis(tier)),
            None => (products, offers),
        };
        // And this is all that following the database takes.
        let (products, offers) = match &sources.changes {
            Some(changes) => (products.follow(changes), offers.follow(changes)),
            None => (products, offers),
        };
        // Revalidating half way through `max-age` means that no reader of a busy rate waits.
        let rates = AsyncLoadingCache::<String, Quote>::builder(upstream)
            .refresh_after(|_, quote| quote.lifetime() / 2)
            .expire_after(|_, quote| quote.lifetime())
            .clock(clock);
        let (products, offers, rates) = match settings.memory.map(Budget::bytes) {
            Some(budget) => (
                products.budget(&budget, heap_bytes),
                offers.budget(&budget, heap_bytes),
                rates.budget(&budget, heap_bytes),
            ),
            None => (products, offers, rates),
        };
        let products = settings.products.iter().fold(products, Builder::config);
        let offers = settings.offers.iter().fold(offers, Builder::config);
        let rates = settings.rates.iter().fold(rates, Builder::config);
        Ok(Self {
            products: products.build()?,
            offers: offers.build()?,
            rates: rates.build()?,
        })
    }
}

fn heap_bytes(key: &impl GetSize, value: &impl GetSize) -> u64 {
    (key.get_heap_size() + value.get_heap_size()) as u64
}

#[derive(Clone)]
pub struct Catalog {
    pub database: Arc<Database>,
    pub upstream: Arc<Upstream>,
    /// `None` sends every request to its origin, for comparison.
    pub caches: Option<Caches>,
}

impl Catalog {
    pub fn router(self) -> Router {
        let product = get(get_product).put(put_product).delete(delete_product);
        Router::new()
            .route("/products/{sku}", product)
            .route("/offers/{sku}", get(get_offer))
            .route("/offers/{sku}/state", get(get_offer_state))
            .route("/rates/{currency}", get(get_rate))
            .route("/stats", get(get_stats))
            .with_state(Arc::new(self))
    }

    async fn product(&self, sku: String) -> Result<Option<Product>, Failure> {
        Ok(self.database.product(&sku).await?)
    }

    async fn offer(&self, sku: String) -> Result<Offer, Failure> {
        match self.database.offer(&sku).await? {
            Some(offer) if offer.is_revoked => Err(Failure::Revoked),
            offer => offer.ok_or(Failure::NotFound),
        }
    }
}

/// The body of a `PUT`.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewPrice {
    pub price_cents: u32,
}

type Shared = State<Arc<Catalog>>;
type Reply<T> = Result<Json<T>, Failure>;

async fn get_product(State(catalog): Shared, Path(sku): Path<String>) -> Reply<Product> {
    let Some(caches) = &catalog.caches else {
        return found(catalog.product(sku).await?);
    };
    // The catalog is cloned only on a miss or a due refresh.
    let entry = caches.products.entry(sku);
    let product = entry.or_spawn(&*catalog, Catalog::product).await;
    found(product.map_err(TryError::into_inner)?.value)
}

async fn put_product(
    State(catalog): Shared,
    Path(sku): Path<String>,
    Json(new): Json<NewPrice>,
) -> Reply<Product> {
    let Some(caches) = &catalog.caches else {
        return found(catalog.database.set_price(&sku, new.price_cents).await?);
    };
    // The cache runs a key's writes in order, and finishes this one even if the client hangs up.
    // After an error it drops the entry, since the row may have changed all the same.
    let (reply, written) = oneshot::channel();
    let write = caches.products.write_with(sku, |sku: String| {
        let database = catalog.database.clone();
        async move {
            let row = database.set_price(&sku, new.price_cents).await?;
            let _ = reply.send(row.clone()); // fails only if the client has gone
            Ok(Op::Put(row))
        }
    });
    write.await?;
    found(
        written
            .await
            .map_err(|error| Failure::Origin(error.to_string()))?,
    )
}

async fn delete_product(State(catalog): Shared, Path(sku): Path<String>) -> Reply<Product> {
    let mut transaction = catalog.database.begin().await?;
    let product = catalog.database.delete(&mut transaction, &sku).await?;
    catalog
        .database
        .revoke_offer(&mut transaction, &sku)
        .await?;

    let mut outdated = Invalidations::default();
    if let Some(caches) = &catalog.caches {
        outdated = outdated
            .key(&caches.products, &sku)
            .key(&caches.offers, &sku);
    }
    // Both the commit and the invalidations finish, even if the client hangs up between them.
    outdated.after(transaction.commit()).await?;
    found(product)
}

async fn get_offer(State(catalog): Shared, Path(sku): Path<String>) -> Reply<Offer> {
    let Some(caches) = &catalog.caches else {
        return catalog.offer(sku).await.map(Json);
    };
    let entry = caches.offers.entry(sku);
    let offer = entry.or_spawn(&*catalog, Catalog::offer).await;
    Ok(Json(offer.map_err(TryError::into_inner)?.value))
}

/// Tells an operator why an offer is old or failing. It loads nothing.
async fn get_offer_state(State(catalog): Shared, Path(sku): Path<String>) -> Reply<Value> {
    found(catalog.caches.as_ref().map(|caches| {
        let state = caches.offers.key_state(&sku);
        json!({
            "value": format!("{:?}", state.value),
            "is_loading": state.is_loading,
            "backed_off_seconds": state.backed_off_for.map(|left| left.as_secs_f64()),
            "last_error": state.last_error.map(|error| format!("{error:#}")),
        })
    }))
}

async fn get_rate(State(catalog): Shared, Path(currency): Path<String>) -> Reply<Rate> {
    let quote = match &catalog.caches {
        Some(caches) => caches.rates.get(currency).await?,
        None => catalog.upstream.quote(&currency, None).await?,
    };
    found(quote.rate)
}

async fn get_stats(State(catalog): Shared) -> Reply<Value> {
    let counts = |stats: Stats| {
        json!({
            "hits": stats.hits,
            "misses": stats.misses,
            "loads": stats.loads,
            "refreshes": stats.refreshes,
            "evictions": stats.evictions,
            "stale_answers": stats.stale_answers,
            "tier": stats.tier.map(tier_counts),
            "feed": stats.feed.map(feed_counts),
        })
    };
    found(catalog.caches.as_ref().map(|caches| {
        json!({
            "products": counts(caches.products.stats()),
            "rates": counts(caches.rates.stats()),
        })
    }))
}

fn tier_counts(tier: TierStats) -> Value {
    json!({
        "state": format!("{:?}", tier.state),
        "fault": tier.fault.map(|fault| format!("{fault:?}")),
        "shared_hits": tier.shared_hits,
        "shared_misses": tier.shared_misses,
        "bypasses": tier.bypasses,
        "invalidations_sent": tier.invalidations_sent,
        "invalidations_received": tier.invalidations_received,
        "invalidations_queued": tier.invalidations_queued,
        "gaps": tier.gaps,
        "errors": tier.errors,
    })
}

fn feed_counts(feed: FeedStats) -> Value {
    json!({
        "state": format!("{:?}", feed.state),
        "fault": feed.fault.map(|fault| format!("{fault:?}")),
        "lag_seconds": feed.lag.as_secs_f64(),
        "invalidations": feed.invalidations,
        "clears": feed.clears,
        "gaps": feed.gaps,
        "errors": feed.errors,
    })
}

fn found<T>(value: Option<T>) -> Reply<T> {
    value.map(Json).ok_or(Failure::NotFound)
}
