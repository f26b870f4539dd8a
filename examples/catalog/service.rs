//! The service: axum handlers over two caches, each with its own refresh and expiry.
//!
//! Products show `get_with`, where the handler brings the loader. Rates show a `Loader` given once,
//! and lifetimes that the origin sets.
//! Both cache "not found", so that asking for what does not exist spares the origin too.
//! Their sizes, times and limits are in `defaults.toml`.

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::get,
};
use cortado::{
    AsyncCache, AsyncLoadingCache, Builder, Clock, ConfigError, ErrorKind, Op, Stats,
    redis::{Tier, TierStats},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::oneshot;

use crate::{
    database::{Database, Product},
    exchange::Rate,
    settings::Settings,
    upstream::{Quote, Upstream},
};

#[derive(Clone)]
pub struct Caches {
    pub products: AsyncCache<String, Option<Product>>,
    pub rates: AsyncLoadingCache<String, Quote>,
}

impl Caches {
    pub fn new(
        settings: &Settings,
        tier: Option<Tier>,
        upstream: Arc<Upstream>,
        clock: Clock,
    ) -> Result<Self, ConfigError> {
        // Code says which values mean "not found". The settings say how long they live.
        let products = AsyncCache::<String, Option<Product>>::builder()
            .expire_not_found_after(Duration::ZERO)
            .clock(clock.clone());
        // This is all that a fleet takes. The handlers are the same.
        let products = match tier {
            Some(tier) => products.redis_shared(tier),
            None => products,
        };
        // Revalidating half way through `max-age` means that no reader of a busy rate waits.
        let rates = AsyncLoadingCache::<String, Quote>::builder(upstream)
            .refresh_after(|_, quote| quote.lifetime() / 2)
            .expire_after(|_, quote| quote.lifetime())
            .clock(clock);
        let products = settings
            .products
            .iter()
            .fold(products, Builder::config)
            .build()?;
        let rates = settings.rates.iter().fold(rates, Builder::config).build()?;
        Ok(Self { products, rates })
    }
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
        Router::new()
            .route("/products/{sku}", get(get_product).put(put_product))
            .route("/rates/{currency}", get(get_rate))
            .route("/stats", get(get_stats))
            .with_state(Arc::new(self))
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
        return found(catalog.database.product(&sku).await?);
    };
    // The closure runs only on a miss or a due refresh, so a hit clones no pool.
    let product = caches.products.get_with(sku, |sku: String| {
        let database = catalog.database.clone();
        async move { Ok(database.product(&sku).await?) }
    });
    found(product.await?)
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
    found(written.await?)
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

fn found<T>(value: Option<T>) -> Reply<T> {
    value.map(Json).ok_or(Failure::NotFound)
}

enum Failure {
    NotFound,
    Origin(StatusCode, String),
}

impl<E: std::error::Error + 'static> From<E> for Failure {
    fn from(error: E) -> Self {
        // A client can then tell "try again later" from an origin that is broken.
        let cache_error = (&error as &dyn std::error::Error).downcast_ref();
        let status = match cache_error.map(cortado::Error::kind) {
            Some(ErrorKind::Overloaded) => StatusCode::SERVICE_UNAVAILABLE,
            Some(ErrorKind::Timeout) => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::BAD_GATEWAY,
        };
        Self::Origin(status, error.to_string())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let (status, error) = match self {
            Self::NotFound => (StatusCode::NOT_FOUND, "not found".to_owned()),
            Self::Origin(status, error) => (status, error),
        };
        (status, Json(json!({ "error": error }))).into_response()
    }
}
