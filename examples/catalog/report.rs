//! What a run measured, how it is printed, and whether it adds up.

use std::{fmt::Display, time::Duration};

use anyhow::{Result, ensure};
use cortado::Stats;

/// An origin's own count of its reads, beside the counts of the cache in front of it.
pub struct Origin {
    pub queries: u64,
    pub cache: Option<Stats>,
}

pub struct Run {
    pub label: &'static str,
    pub elapsed: Duration,
    /// One for each request, shortest first.
    pub latencies: Vec<Duration>,
    pub database: Origin,
    pub upstream: Origin,
}

impl Run {
    /// Fails if an origin saw other reads than its cache's loads, or if too few reads hit.
    pub fn check(&self, min_hit_percent: Option<f64>) -> Result<()> {
        for (name, queries, stats) in self.caches() {
            let loads = stats.loads;
            ensure!(
                queries == loads,
                "the {name} cache counted {loads} loads, but its origin counted {queries} queries"
            );
        }
        let (hit, min) = (self.hit_percent(), min_hit_percent.unwrap_or(0.0));
        ensure!(
            hit >= min,
            "the hit ratio, {hit:.2}%, is below --min-hit-ratio {min}"
        );
        Ok(())
    }

    /// Each cache's name, its origin's count of queries, and its own counts.
    fn caches(&self) -> impl Iterator<Item = (&str, u64, &Stats)> {
        [("products", &self.database), ("rates", &self.upstream)]
            .into_iter()
            .filter_map(|(name, origin)| Some((name, origin.queries, origin.cache.as_ref()?)))
    }

    /// Over both caches. A read that shares another's load is a miss.
    fn hit_percent(&self) -> f64 {
        let hits: u64 = self.caches().map(|(.., stats)| stats.hits).sum();
        let misses: u64 = self.caches().map(|(.., stats)| stats.misses).sum();
        100.0 * hits as f64 / (hits + misses).max(1) as f64
    }

    fn percentile_ms(&self, percent: usize) -> f64 {
        percentile(&self.latencies, percent).as_secs_f64() * 1e3
    }
}

/// By nearest rank, of latencies that are shortest first. It is zero if there are none.
pub fn percentile(latencies: &[Duration], percent: usize) -> Duration {
    let rank = (latencies.len() * percent).div_ceil(100);
    let latency = latencies.get(rank.saturating_sub(1));
    latency.copied().unwrap_or_default()
}

/// An error and its causes, whatever the text that they quote.
pub fn one_line(error: impl Display) -> String {
    format!("{error:#}").replace(char::is_control, " ")
}

pub fn print(runs: &[&Run]) {
    println!(
        "\n{:13}  requests  requests/s   p50 ms   p99 ms  hit ratio  SQL queries  HTTP lookups",
        ""
    );
    for run in runs {
        println!(
            "{:13}  {:8}  {:10.0}  {:7.3}  {:7.3}  {:8.1}%  {:11}  {:12}",
            run.label,
            run.latencies.len(),
            run.latencies.len() as f64 / run.elapsed.as_secs_f64(),
            run.percentile_ms(50),
            run.percentile_ms(99),
            run.hit_percent(),
            run.database.queries,
            run.upstream.queries,
        );
    }
    println!("\ncache              hits    misses    joined     loads  refreshes  evictions");
    for (name, _, stats) in runs.iter().flat_map(|run| run.caches()) {
        println!(
            "{name:13}  {:8}  {:8}  {:8}  {:8}  {:9}  {:9}",
            stats.hits, stats.misses, stats.joined, stats.loads, stats.refreshes, stats.evictions,
        );
    }
    println!();
}
