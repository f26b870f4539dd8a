//! The origin that the instances share: prices over HTTP, with a count of the reads.

use std::{
    collections::HashMap,
    net::Ipv4Addr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Json, Router,
    extract::{Path, State},
    routing::get,
};
use parking_lot::Mutex;
use tokio::{net::TcpListener, task::JoinHandle};

/// Like a query, and long enough that the instances' misses overlap.
const READ_TAKES: Duration = Duration::from_millis(10);

pub type ProductId = u32;
pub type Cents = u32;

/// Each product starts at a price of its own, so that a mix-up shows.
pub fn first_price(id: ProductId) -> Cents {
    id.saturating_add(100)
}

#[derive(Default)]
struct Prices {
    changed: Mutex<HashMap<ProductId, Cents>>,
    reads: AtomicU64,
}

/// Listens on loopback until it is dropped.
pub struct Origin {
    pub url: String,
    prices: Arc<Prices>,
    task: JoinHandle<std::io::Result<()>>,
}

impl Origin {
    pub async fn start() -> std::io::Result<Self> {
        let prices = Arc::new(Prices::default());
        let router = Router::new()
            .route("/{id}", get(read).put(write))
            .with_state(prices.clone());
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        Ok(Self {
            url: format!("http://{}", listener.local_addr()?),
            prices,
            task: tokio::spawn(axum::serve(listener, router).into_future()),
        })
    }

    pub fn reads(&self) -> u64 {
        self.prices.reads.load(Relaxed)
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.task.abort();
    }
}

type Shared = State<Arc<Prices>>;

async fn read(State(prices): Shared, Path(id): Path<ProductId>) -> Json<Cents> {
    prices.reads.fetch_add(1, Relaxed);
    let changed = prices.changed.lock().get(&id).copied();
    tokio::time::sleep(READ_TAKES).await;
    Json(changed.unwrap_or(first_price(id)))
}

async fn write(State(prices): Shared, Path(id): Path<ProductId>, Json(cents): Json<Cents>) {
    prices.changed.lock().insert(id, cents);
}

#[derive(Clone)]
pub struct OriginClient {
    url: Arc<str>,
    client: reqwest::Client,
}

impl OriginClient {
    /// Ignores `HTTP_PROXY` and its like, since a proxy cannot reach our loopback.
    pub fn new(url: &str) -> reqwest::Result<Self> {
        Ok(Self {
            url: url.into(),
            client: reqwest::Client::builder().no_proxy().build()?,
        })
    }

    pub async fn price(&self, id: ProductId) -> reqwest::Result<Cents> {
        let request = self.client.get(format!("{}/{id}", self.url));
        request.send().await?.error_for_status()?.json().await
    }

    pub async fn set_price(&self, id: ProductId, cents: Cents) -> reqwest::Result<()> {
        let request = self.client.put(format!("{}/{id}", self.url)).json(&cents);
        request.send().await?.error_for_status().map(drop)
    }
}
