//! The second origin: a small exchange-rate service on loopback, and the client for it.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::get,
};
use cortado::{LoadError, Loader, async_trait};
use serde::{Deserialize, Serialize};

use crate::http::{self, Server};

/// Made-up rates, in units to the dollar.
pub const RATES: [(&str, f64); 6] = [
    ("EUR", 0.92),
    ("GBP", 0.79),
    ("JPY", 151.5),
    ("CHF", 0.88),
    ("CAD", 1.36),
    ("INR", 83.25),
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rate {
    pub currency: String,
    pub per_dollar: f64,
}

impl Rate {
    /// What the upstream answers for `currency`.
    pub fn published(currency: &str) -> Option<Self> {
        let &(currency, per_dollar) = RATES.iter().find(|(name, _)| *name == currency)?;
        Some(Self {
            currency: currency.to_owned(),
            per_dollar,
        })
    }
}

pub struct Upstream {
    server: Server,
    client: reqwest::Client,
    lookups: Arc<AtomicU64>,
}

impl Upstream {
    pub async fn start() -> anyhow::Result<Self> {
        let lookups = Arc::new(AtomicU64::new(0));
        let router = Router::new()
            .route("/rates/{currency}", get(answer))
            .with_state(lookups.clone());
        Ok(Self {
            server: Server::start(router, Server::ANY_PORT).await?,
            client: http::client()?,
            lookups,
        })
    }

    /// The lookup that the cache wraps.
    pub async fn rate(&self, currency: &str) -> reqwest::Result<Option<Rate>> {
        let url = self.server.url("rates", currency);
        let response = self.client.get(url).send().await?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        response.error_for_status()?.json().await.map(Some)
    }

    /// How many lookups the server has received.
    pub fn lookups(&self) -> u64 {
        self.lookups.load(Relaxed)
    }
}

#[async_trait]
impl Loader<String, Option<Rate>> for Upstream {
    async fn load(&self, currency: &String) -> Result<Option<Rate>, LoadError> {
        Ok(self.rate(currency).await?)
    }
}

async fn answer(
    State(lookups): State<Arc<AtomicU64>>,
    Path(currency): Path<String>,
) -> Result<Json<Rate>, StatusCode> {
    lookups.fetch_add(1, Relaxed);
    let rate = Rate::published(&currency);
    rate.map(Json).ok_or(StatusCode::NOT_FOUND)
}
