//! The client of the exchange: a `Loader` that keeps each answer's lifetime and `ETag` with it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use cortado::{LoadError, Loader, Reload, async_trait};
use get_size2::GetSize;
use reqwest::{
    StatusCode,
    header::{ETAG, HeaderValue, IF_NONE_MATCH},
};

use crate::{
    exchange::{Exchange, Rate},
    freshness,
    http::{self, Server},
};

/// An answer, with what it takes to reuse and revalidate it.
#[derive(Clone, Debug, PartialEq, GetSize)]
pub struct Quote {
    /// `None` for a currency that the exchange does not know.
    pub rate: Option<Rate>,
    #[get_size(ignore)]
    etag: Option<HeaderValue>,
    max_age: Duration,
    age_on_arrival: Duration,
}

impl Quote {
    /// How long it may be served, from its arrival.
    pub fn lifetime(&self) -> Duration {
        self.max_age.saturating_sub(self.age_on_arrival)
    }
}

pub struct Upstream {
    pub exchange: Arc<Exchange>,
    server: Server,
    client: reqwest::Client,
}

impl Upstream {
    /// Starts an exchange on loopback.
    pub async fn start() -> anyhow::Result<Self> {
        let exchange = Exchange::new();
        Ok(Self {
            server: Server::start(exchange.clone().router(), Server::ANY_PORT).await?,
            client: http::client()?,
            exchange,
        })
    }

    /// The lookup that the cache wraps. It is conditional if `old` has an `ETag`.
    pub async fn quote(&self, currency: &str, old: Option<&Quote>) -> reqwest::Result<Quote> {
        let mut request = self.client.get(self.server.url("rates", currency));
        if let Some(etag) = old.and_then(|old| old.etag.as_ref()) {
            request = request.header(IF_NONE_MATCH, etag);
        }
        let response = request.send().await?;
        let etag = response.headers().get(ETAG).cloned();
        let max_age = freshness::max_age(response.headers());
        let age_on_arrival = freshness::age(response.headers());
        let rate = match (response.status(), old) {
            // A 304 replaces the headers that it has, and leaves the others.
            (StatusCode::NOT_MODIFIED, Some(old)) => {
                return Ok(Quote {
                    rate: old.rate.clone(),
                    etag: etag.or_else(|| old.etag.clone()),
                    max_age: max_age.unwrap_or(old.max_age),
                    age_on_arrival,
                });
            }
            (StatusCode::NOT_FOUND, _) => None,
            _ => Some(response.error_for_status()?.json().await?),
        };
        Ok(Quote {
            rate,
            etag,
            max_age: max_age.unwrap_or_default(),
            age_on_arrival,
        })
    }

    /// How many lookups the exchange has received.
    pub fn lookups(&self) -> u64 {
        self.exchange.lookups.load(Relaxed)
    }
}

#[async_trait]
impl Loader<String, Quote> for Upstream {
    /// A `no-store` answer has a lifetime of zero, so only the callers now waiting get it.
    async fn load(&self, currency: &String) -> Result<Quote, LoadError> {
        Ok(self.quote(currency, None).await?)
    }

    async fn reload(&self, currency: &String, old: &Quote) -> Result<Reload<Quote>, LoadError> {
        Ok(match self.quote(currency, Some(old)).await? {
            new if new.lifetime().is_zero() => Reload::Uncached(new),
            new if new == *old => Reload::Unchanged,
            new => Reload::Changed(new),
        })
    }
}
