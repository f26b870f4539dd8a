//! A product catalog over three caches, which drives real HTTP traffic at itself.
//!
//! Start with `service.rs`: it is the part that a service of your own would have. The other files
//! are its two origins, and the traffic that measures and checks it. See `docs/catalog.md`.

mod database;
mod driver;
mod exchange;
mod failure;
mod fleet;
mod follow;
mod freshness;
mod http;
mod ledger;
mod memory;
mod monitor;
mod options;
mod outage;
mod overload;
mod reader;
mod report;
mod restart;
mod service;
mod settings;
#[cfg(test)]
mod tests;
mod throttle;
mod trace;
mod upstream;
mod workload;

use std::{pin::pin, process::ExitCode, sync::Arc};

use anyhow::Result;
use cortado::Clock;

use crate::{
    database::{Database, Tenure},
    http::Server,
    monitor::Monitor,
    options::Options,
    service::{Caches, Catalog, Sources},
    settings::Settings,
    upstream::Upstream,
    workload::Workload,
};

#[tokio::main]
async fn main() -> ExitCode {
    match run(&Options::read()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("catalog: {}", report::one_line(error));
            ExitCode::FAILURE
        }
    }
}

async fn run(options: &Options) -> Result<()> {
    let workload = Arc::new(match (&options.trace, &options.memory) {
        (Some(path), _) => trace::read(path)?,
        (None, Some(budget)) if !options.serve => memory::products(budget),
        (None, _) => Workload::shop(options.requests.get()),
    });
    let mut settings = Settings::read(options)?;
    let monitor = options.serve.then(Monitor::install).transpose()?;
    let upstream = Arc::new(Upstream::start().await?);
    let database = Arc::new(match &options.database_url {
        Some(url) if options.shared_table => Database::at(url, Tenure::Shared).await?,
        Some(url) => Database::at(url, Tenure::Own).await?,
        None => Database::sqlite().await?,
    });
    let work = async {
        let tier = fleet::join(&mut settings, &database)?;
        let changes = follow::start(options, &settings, &database).await?;
        let sources = Sources { tier, changes };
        let caches = Caches::new(&settings, sources, upstream.clone(), Clock::default())?;
        let catalog = Catalog {
            database: database.clone(),
            upstream,
            caches: Some(caches.clone()),
        };
        match monitor {
            Some(monitor) => serve(options, catalog, &caches, monitor, &workload).await,
            None => tokio::select! {
                biased;
                signal = stop_signal() => signal.and(Err(anyhow::anyhow!("interrupted"))),
                outcome = drive(options, catalog, &caches, &workload) => outcome,
            },
        }
    };
    // However the work ends, the run's own tables are dropped.
    work.await.and(database.close().await)
}

async fn seed(database: &Database, workload: &Workload) -> Result<()> {
    eprintln!("Seeding {} products in {database}", workload.skus.len());
    database.seed(&workload.skus).await
}

async fn drive(
    options: &Options,
    cached: Catalog,
    caches: &Caches,
    workload: &Arc<Workload>,
) -> Result<()> {
    seed(&cached.database, workload).await?;
    if options.outage {
        return outage::run(&cached, caches, &workload.skus).await;
    }
    if options.overload {
        return overload::run(&cached, caches, &workload.skus).await;
    }
    if let Some(budget) = &options.memory {
        return memory::run(
            &cached,
            caches,
            &workload.skus,
            budget.total(),
            options.connections(),
        )
        .await;
    }
    let plain = Catalog {
        caches: None,
        ..cached.clone()
    };
    let connections = options.connections();
    let without = driver::measure("without cache", plain, workload, connections).await?;
    let with = driver::measure("with cache", cached, workload, connections).await?;
    report::print(&[&without, &with]);
    fleet::report(caches);
    with.check(options.min_hit_ratio)?;
    println!("Every body matched its origin, and origin queries equal the caches' loads.");
    Ok(())
}

async fn serve(
    options: &Options,
    catalog: Catalog,
    caches: &Caches,
    monitor: Monitor,
    workload: &Workload,
) -> Result<()> {
    let mut stop = pin!(stop_signal());
    tokio::select! {
        biased;
        // Nothing is restored yet, so a save now would put an empty snapshot over a good one.
        signal = &mut stop => return signal,
        seeded = seed(&catalog.database, workload) => seeded?,
    }
    if let Some(path) = &options.snapshot {
        restart::restore(caches, path);
    }
    fleet::announce(&caches.products.config(), options.shared_table);
    let database = catalog.database.clone();
    let router = catalog.router().merge(monitor.router(caches));
    let server = Server::start(router, options.port).await?;
    let product = server.url("products", &workload.skus[0]);
    println!("Serving until Ctrl-C. Try:");
    println!("  curl {product}");
    println!("  curl -X PUT --json '{{\"price_cents\": 499}}' {product}");
    println!("  curl {}", server.url("offers", &workload.skus[0]));
    println!("  curl {}", server.url("rates", "EUR"));
    if options.follow {
        let table = database.table();
        println!("  psql URL -c 'UPDATE {table} SET price_cents = price_cents + 1'");
    }
    println!("  curl {server}/stats");
    println!("  curl {server}/metrics");

    stop.await?;
    drop(server);
    fleet::leave(caches).await;
    match &options.snapshot {
        Some(path) => restart::save(caches, path).await,
        None => Ok(()),
    }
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
