//! How long a hit takes, and how long a commit takes to reach the caches.

use std::hint::black_box;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::time::sleep;

use crate::common::rounds::{Rounds, median, micros_since};
use crate::rig::{POLL_INTERVAL, builder, create, follow, server, watch};

const ROUNDS: usize = 101;
const HOT_KEYS: i64 = 1_000;
const HITS_PER_ROUND: i64 = 50_000;
const COMMITS: i64 = 3_000;
const INSTANCES: usize = 3;

pub async fn report_hits() -> Result<()> {
    let ((server, _), mut rounds) = (server("").await, Rounds::default());
    for round in 0..ROUNDS {
        // New caches each time, so that neither side keeps a lucky hash seed or address.
        let caches = [follow(&server, builder()).await?, builder().build()?];
        for cache in &caches {
            cache.get_all(0..HOT_KEYS).await?;
            cache.settle().await;
        }
        let mut times = [0.0; 2];
        for side in [round % 2, 1 - round % 2] {
            let start = Instant::now();
            for hit in 0..HITS_PER_ROUND {
                black_box(caches[side].get(black_box(hit % HOT_KEYS)).await?);
            }
            times[side] = micros_since(start) / HITS_PER_ROUND as f64;
        }
        rounds.0.push(times.into());
    }
    println!("\n| Work | µs | Baseline | µs | Ratio | Target |");
    println!("| --- | ---: | --- | ---: | ---: | --- |");
    rounds.print("Hit", "no feed", 1.05);
    Ok(())
}

/// From just before a writer sends its update, until each instance's copy has gone.
pub async fn report_delay() -> Result<()> {
    let (server, mut sql) = server("").await;
    create(&mut sql, "rows", COMMITS).await;
    watch(&mut sql, "rows").await;
    let (removals, mut caches) = (Arc::new(Mutex::new(Vec::new())), Vec::new());
    for _ in 0..INSTANCES {
        let removals = removals.clone();
        let note = move |key, _, _| removals.lock().unwrap().push((key, Instant::now()));
        let cache = follow(&server, builder().removal_listener(note)).await?;
        cache.get_all(0..COMMITS).await?;
        caches.push(cache);
    }
    let (mut sent, mut rng) = (Vec::new(), fastrand::Rng::with_seed(1));
    for key in 0..COMMITS {
        sent.push(Instant::now());
        sql.run(&format!("UPDATE rows SET version = 1 WHERE id = {key}"))
            .await;
        sleep(Duration::from_millis(rng.u64(..8))).await;
    }
    sleep(10 * POLL_INTERVAL).await;
    let delay =
        |&(key, gone): &(i64, Instant)| (gone - sent[key as usize]).div_duration_f64(POLL_INTERVAL);
    let mut delays = Vec::from_iter(removals.lock().unwrap().iter().map(delay));
    ensure!(
        delays.len() == INSTANCES * COMMITS as usize,
        "some commits never arrived"
    );
    delays.sort_by(f64::total_cmp);
    let at = |percent: usize| delays[(delays.len() - 1) * percent / 100];
    let verdict = if at(99) <= 1.5 { "met" } else { "MISSED" };
    println!(
        "\nA commit reaches a cache in {:.2} poll intervals at the median, {:.2} at p99 (target 1.5, {verdict}) and {:.2} at most.",
        at(50),
        at(99),
        at(100)
    );

    let mut rounds = Vec::new();
    for _ in 0..1_000 {
        let start = Instant::now();
        caches[0].catch_up().await?;
        rounds.push(micros_since(start));
    }
    println!("catch_up takes {:.0} µs at the median.", median(rounds));
    Ok(())
}
