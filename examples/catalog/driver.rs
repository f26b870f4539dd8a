//! Sends a workload to the service over HTTP, timing and checking every answer.
//!
//! Each connection sends its next request when the last is answered, so the latencies are those
//! of a service at the throughput shown, with no queue before it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use reqwest::RequestBuilder;
use serde::de::DeserializeOwned;
use tokio::task::JoinSet;

use crate::{
    exchange::Rate,
    http::{self, Server},
    ledger::{Account, Ledger},
    report::{Origin, Run},
    service::{Catalog, NewPrice},
    workload::{Step, Workload},
};

/// Starts `catalog`, and sends it the whole workload. The first wrong answer is an error.
pub async fn measure(
    label: &'static str,
    catalog: Catalog,
    workload: &Arc<Workload>,
    connections: usize,
) -> Result<Run> {
    let (database, upstream) = (&catalog.database, &catalog.upstream);
    eprintln!("Sending traffic {label}, {connections} at a time");
    let driver = Arc::new(Driver {
        server: Server::start(catalog.clone().router(), Server::ANY_PORT).await?,
        client: http::client()?,
        ledger: Ledger::open(database, &workload.skus).await?,
        workload: workload.clone(),
        next: AtomicUsize::new(0),
        progress: ProgressBar::new(workload.steps.len() as u64),
    });
    let (queries_before, lookups_before) = (database.queries(), upstream.lookups());

    let start = Instant::now();
    let mut tasks: JoinSet<_> = (0..connections).map(|_| driver.clone().work()).collect();
    let mut latencies = Vec::new();
    while let Some(finished) = tasks.join_next().await {
        latencies.extend(finished?.context(label)?);
    }
    let elapsed = start.elapsed();
    latencies.sort_unstable();

    let caches = catalog.caches.as_ref();
    if let Some(caches) = caches {
        // A refresh may still be on its way to the origin.
        caches.products.settle().await;
        caches.rates.settle().await;
    }
    driver.ledger.audit(database, &workload.skus).await?;
    Ok(Run {
        label,
        elapsed,
        latencies,
        database: Origin {
            queries: database.queries() - queries_before,
            cache: caches.map(|caches| caches.products.stats()),
        },
        upstream: Origin {
            queries: upstream.lookups() - lookups_before,
            cache: caches.map(|caches| caches.rates.stats()),
        },
    })
}

struct Driver {
    server: Server,
    client: reqwest::Client,
    ledger: Ledger,
    workload: Arc<Workload>,
    /// The first step that no connection has taken.
    next: AtomicUsize,
    progress: ProgressBar,
}

type Latencies = Vec<Duration>;

impl Driver {
    /// One connection's share of the steps.
    async fn work(self: Arc<Self>) -> Result<Latencies> {
        let mut latencies = Vec::new();
        while let Some(&step) = self.workload.steps.get(self.next.fetch_add(1, Relaxed)) {
            match step {
                Step::Read(id) => self.read(self.ledger.account(id), &mut latencies).await?,
                Step::Reprice(id) => {
                    let account = self.ledger.account(id);
                    self.reprice(account, &mut latencies).await?;
                    self.read(account, &mut latencies).await?;
                }
                Step::Rate(currency) => self.rate(currency, &mut latencies).await?,
            }
            self.progress.inc(1);
        }
        Ok(latencies)
    }

    async fn read(&self, account: &Account, latencies: &mut Latencies) -> Result<()> {
        let request = self.client.get(self.server.url("products", account.sku()));
        account.read(send(request, latencies)).await
    }

    async fn reprice(&self, account: &Account, latencies: &mut Latencies) -> Result<()> {
        let request = self.client.put(self.server.url("products", account.sku()));
        let put = |price_cents| send(request.json(&NewPrice { price_cents }), latencies);
        account.write(put).await
    }

    async fn rate(&self, currency: &str, latencies: &mut Latencies) -> Result<()> {
        let request = self.client.get(self.server.url("rates", currency));
        let body = Some(send(request, latencies).await?);
        let published = Rate::published(currency);
        ensure!(body == published, "got {body:?}, not {published:?}");
        Ok(())
    }
}

async fn send<T: DeserializeOwned>(
    request: RequestBuilder,
    latencies: &mut Latencies,
) -> Result<T> {
    let start = Instant::now();
    let response = request.send().await?;
    let status = response.status();
    let body = response.text().await?;
    latencies.push(start.elapsed());
    ensure!(status.is_success(), "the service answered {status}: {body}");
    Ok(serde_json::from_str(&body)?)
}
