//! A product catalog over two caches, which drives real HTTP traffic at itself.
//!
//! Start with `service.rs`: it is the part that a service of your own would have. The other files
//! are its two origins, and the traffic that measures and checks it. See `docs/catalog.md`.

mod database;
mod driver;
mod exchange;
mod freshness;
mod http;
mod ledger;
mod options;
mod report;
mod service;
#[cfg(test)]
mod tests;
mod trace;
mod upstream;
mod workload;

use std::{process::ExitCode, sync::Arc};

use anyhow::Result;
use clap::Parser;
use cortado::Clock;

use crate::{
    database::Database,
    http::Server,
    options::Options,
    service::{Caches, Catalog},
    upstream::Upstream,
    workload::Workload,
};

#[tokio::main]
async fn main() -> ExitCode {
    match run(&Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let line = format!("{error:#}").replace(char::is_control, " ");
            eprintln!("catalog: {line}");
            ExitCode::FAILURE
        }
    }
}

async fn run(options: &Options) -> Result<()> {
    let workload = Arc::new(match &options.trace {
        Some(path) => trace::read(path)?,
        None => Workload::shop(options.requests.get()),
    });
    let database = Arc::new(match &options.database_url {
        Some(url) => Database::postgres(url).await?,
        None => Database::sqlite().await?,
    });
    // However the work ends, the table is dropped afterwards.
    let outcome = tokio::select! {
        biased;
        signal = stop_signal() => signal.and_then(|()| {
            anyhow::ensure!(options.serve, "interrupted");
            Ok(())
        }),
        outcome = work(options, &database, &workload) => outcome,
    };
    outcome.and(database.close().await)
}

async fn work(options: &Options, database: &Arc<Database>, workload: &Arc<Workload>) -> Result<()> {
    eprintln!("Seeding {} products in {database}", workload.skus.len());
    database.seed(&workload.skus).await?;
    let upstream = Arc::new(Upstream::start().await?);
    let plain = Catalog {
        database: database.clone(),
        upstream: upstream.clone(),
        caches: None,
    };
    let cached = Catalog {
        caches: Some(Caches::new(options.capacity, upstream, Clock::default())?),
        ..plain.clone()
    };
    if options.serve {
        return serve(cached, options.port, workload).await;
    }

    let connections = options.connections();
    let without = driver::measure("without cache", plain, workload, connections).await?;
    let with = driver::measure("with cache", cached, workload, connections).await?;
    report::print(&[&without, &with]);
    with.check(options.min_hit_ratio)?;
    println!("Every body matched its origin, and origin queries equal the caches' loads.");
    Ok(())
}

async fn serve(catalog: Catalog, port: u16, workload: &Workload) -> Result<()> {
    let server = Server::start(catalog.router(), port).await?;
    let product = server.url("products", &workload.skus[0]);
    println!("Serving until Ctrl-C. Try:");
    println!("  curl {product}");
    println!("  curl -X PUT --json '{{\"price_cents\": 499}}' {product}");
    println!("  curl {}", server.url("rates", "EUR"));
    println!("  curl {server}/stats");
    std::future::pending().await
}

/// Waits for Ctrl-C, or for SIGTERM where there is one.
async fn stop_signal() -> Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            _ = terminate.recv() => Ok(()),
            interrupt = tokio::signal::ctrl_c() => Ok(interrupt?),
        }
    }
    #[cfg(not(unix))]
    Ok(tokio::signal::ctrl_c().await?)
}
