//! `--memory`: traffic that shifts from products to offers, and the shares of one budget that follow it.

use anyhow::{Result, ensure};
use axum::{body::Body, http::Request};
use cortado::{AnyCache, Budget, Stats};
use futures_util::{StreamExt, TryStreamExt, stream};
use tower::ServiceExt;

use crate::{
    exchange::RATES,
    service::{Caches, Catalog},
    workload::Workload,
};

/// About what a cached product takes. There are so many that they alone would fill the budget.
const PRODUCT_BYTES: u64 = 360;
const PRODUCTS: std::ops::RangeInclusive<u64> = 2_000..=300_000;
/// The percentage of reads that are for products, in each step. One in a hundred is for a rate, and the
/// rest are for offers.
const STEPS: [u32; 9] = [94, 94, 94, 94, 5, 5, 5, 5, 5];

pub fn products(budget: &Budget) -> Workload {
    let count = (budget.total() / PRODUCT_BYTES).clamp(*PRODUCTS.start(), *PRODUCTS.end());
    Workload {
        skus: (0..count).map(|number| format!("sku-{number}")).collect(),
        steps: Vec::new(),
    }
}

/// Requests go straight to the router, as sockets would only make a large budget slower to fill.
pub async fn run(
    catalog: &Catalog,
    caches: &Caches,
    skus: &[String],
    bytes: u64,
    connections: usize,
) -> Result<()> {
    let (router, mut rng) = (catalog.clone().router(), fastrand::Rng::with_seed(1));
    let all: [&dyn AnyCache; 3] = [&caches.products, &caches.offers, &caches.rates];
    println!("step  cache     reads   share   hits  advice at 1/4, 1/2, 1, 2 and 4 times");
    for (step, products) in (1..).zip(STEPS) {
        let before = all.map(|cache| cache.stats());
        let paths =
            (0..2 * skus.len()).map(|_| match (rng.u32(..100), &skus[rng.usize(..skus.len())]) {
                (99, _) => format!("/rates/{}", RATES[rng.usize(..RATES.len())].0),
                (draw, sku) if draw < products => format!("/products/{sku}"),
                (_, sku) => format!("/offers/{sku}"),
            });
        let read = async |path: String| {
            let response = router
                .clone()
                .oneshot(Request::get(&path).body(Body::empty())?)
                .await?;
            ensure!(
                response.status().is_success(),
                "{path} answered {}",
                response.status()
            );
            Ok(())
        };
        stream::iter(paths)
            .map(Ok)
            .try_for_each_concurrent(connections, read)
            .await?;
        all.iter()
            .zip(before)
            .for_each(|(cache, before)| print_row(step, *cache, before, bytes));
    }
    let used: u64 = all.iter().map(|cache| cache.memory_used()).sum();
    println!("The caches use {used} of {bytes} bytes.");
    Ok(())
}

fn print_row(step: u32, cache: &dyn AnyCache, before: Stats, bytes: u64) {
    let (stats, name) = (cache.stats(), cache.name().unwrap_or_default());
    let reads = stats.requests() - before.requests();
    let hits = 100.0 * (stats.hits - before.hits) as f64 / reads.max(1) as f64;
    let share = 100.0 * cache.memory_used() as f64 / bytes.max(1) as f64;
    let advice = String::from_iter(
        cache
            .sizing()
            .iter()
            .map(|one| format!("{:6.1}%", 100.0 * one.hit_ratio)),
    );
    println!("{step:4}  {name:8} {reads:6} {share:6.1}% {hits:5.1}% {advice}");
}
