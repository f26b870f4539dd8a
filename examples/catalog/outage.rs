//! `--outage`: steady reads over HTTP, while the database goes down and comes back.
//!
//! Warm products were read before the run. A cold one is read once, so only the database has it.
//! A second's requests all finish before the next second starts, so each row's counts are exact.

use std::{ops::Range, time::Duration};

use anyhow::{Result, bail, ensure};
use tokio::task::JoinSet;

use crate::{
    reader::{Answer, Reader},
    service::{Caches, Catalog},
};

/// Longer than the lifetime in `outage.toml`, so that every warm product expires meanwhile.
const DOWN: Range<usize> = 4..9;
/// Leaves more than the longest back-off for recovery.
const SECONDS: usize = 12;
/// Few enough that each is read many times in its lifetime.
const WARM_PRODUCTS: usize = 50;
/// Each tick reads every warm product and a cold one: about 1,000 reads a second.
const TICKS_PER_SECOND: u32 = 20;

/// What the callers of one kind of product got.
#[derive(Default)]
struct Answers {
    products: u64,
    errors: u64,
}

struct Second {
    warm: Answers,
    cold: Answers,
    /// Those of the warm products that had expired.
    stale: u64,
    queries: u64,
}

struct Traffic<'a> {
    catalog: &'a Catalog,
    caches: &'a Caches,
    reader: Reader,
}

/// Prints a row for each second. Fails unless warm products always answer, and all recovers.
pub async fn run(catalog: &Catalog, caches: &Caches, skus: &[String]) -> Result<()> {
    let traffic = Traffic {
        catalog,
        caches,
        reader: Reader::start(catalog).await?,
    };
    let (warm, cold) = skus.split_at(WARM_PRODUCTS);
    tally(warm.iter().map(|sku| traffic.reader.read(sku)).collect()).await?;

    println!("\nsecond  database  warm: fresh  stale  errors  cold: fresh  errors  SQL queries");
    let (mut warm_errors, mut recovered) = (0, false);
    for (number, cold) in (1..=SECONDS).zip(cold.chunks(TICKS_PER_SECOND as usize)) {
        let down = DOWN.contains(&number);
        catalog.database.set_down(down);
        let second = traffic.second(warm, cold).await?;
        second.print(number, if down { "down" } else { "up" });
        warm_errors += second.warm.errors;
        recovered = second.stale + second.warm.errors + second.cold.errors == 0;
    }
    ensure!(
        warm_errors == 0,
        "{warm_errors} reads of warm products failed"
    );
    ensure!(
        recovered,
        "the last second still had stale answers or errors"
    );
    println!("\nNo read of a warm product failed, and all were fresh again by the end.");
    Ok(())
}

impl Traffic<'_> {
    async fn second(&self, warm: &[String], cold: &[String]) -> Result<Second> {
        let stale = || self.caches.products.stats().stale_answers;
        let (stale_before, queries_before) = (stale(), self.catalog.database.queries());
        let (mut warm_reads, mut cold_reads) = (JoinSet::new(), JoinSet::new());
        for cold in cold {
            warm_reads.extend(warm.iter().map(|sku| self.reader.read(sku)));
            cold_reads.spawn(self.reader.read(cold));
            tokio::time::sleep(Duration::from_secs(1) / TICKS_PER_SECOND).await;
        }
        Ok(Second {
            warm: tally(warm_reads).await?,
            cold: tally(cold_reads).await?,
            stale: stale() - stale_before,
            queries: self.catalog.database.queries() - queries_before,
        })
    }
}

async fn tally(mut reads: JoinSet<Result<Answer>>) -> Result<Answers> {
    let mut answers = Answers::default();
    while let Some(read) = reads.join_next().await {
        match read?? {
            Answer::Current => answers.products += 1,
            Answer::Failed | Answer::Refused | Answer::TimedOut => answers.errors += 1,
            Answer::Outdated => bail!("got a price that the database never had"),
        }
    }
    Ok(answers)
}

impl Second {
    fn print(&self, number: usize, database: &str) {
        println!(
            "{number:6}  {database:8}  {:11}  {:5}  {:6}  {:11}  {:6}  {:11}",
            self.warm.products - self.stale,
            self.stale,
            self.warm.errors,
            self.cold.products,
            self.cold.errors,
            self.queries,
        );
    }
}
