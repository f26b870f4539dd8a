//! Reads products over HTTP for `--outage` and `--overload`, and checks each body against its row.

use std::collections::HashMap;

use anyhow::{Context, Result, bail};
use reqwest::StatusCode;

use crate::{
    database::Product,
    http::{self, Server},
    service::Catalog,
};

/// What the service answered.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    /// The product as the database has it.
    Current,
    /// The product as [`Reader::outdated`] gives it.
    Outdated,
    /// 502: the query failed.
    Failed,
    /// 503: the cache refused the load.
    Refused,
    /// 504: the load reached `load_timeout`.
    TimedOut,
}

/// A running service, a client of it, and the rows as they were at the start.
pub struct Reader {
    server: Server,
    client: reqwest::Client,
    rows: HashMap<String, Product>,
}

impl Reader {
    pub async fn start(catalog: &Catalog) -> Result<Self> {
        let rows = catalog.database.products().await?.into_iter();
        Ok(Self {
            server: Server::start(catalog.clone().router(), Server::ANY_PORT).await?,
            client: http::client()?,
            rows: rows.map(|row| (row.sku.clone(), row)).collect(),
        })
    }

    /// The product at another price. Put it in the cache, and a caller can tell who answered.
    pub fn outdated(&self, sku: &str) -> Option<Product> {
        let mut product = self.rows.get(sku)?.clone();
        product.price_cents -= 1;
        Some(product)
    }

    /// Fails on any status or body that is not an [`Answer`]. Dropping it closes the connection.
    pub fn read(&self, sku: &str) -> impl Future<Output = Result<Answer>> + use<> {
        let request = self.client.get(self.server.url("products", sku));
        let (row, outdated) = (self.rows.get(sku).cloned(), self.outdated(sku));
        async move {
            let response = request.send().await.context("cannot reach the service")?;
            match response.status() {
                StatusCode::BAD_GATEWAY => return Ok(Answer::Failed),
                StatusCode::SERVICE_UNAVAILABLE => return Ok(Answer::Refused),
                StatusCode::GATEWAY_TIMEOUT => return Ok(Answer::TimedOut),
                _ => {}
            }
            match Some(response.error_for_status()?.json().await?) {
                body if body == row => Ok(Answer::Current),
                body if body == outdated => Ok(Answer::Outdated),
                body => bail!("got {body:?}, not {row:?}"),
            }
        }
    }
}
