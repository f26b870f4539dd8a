//! How long a caller waits, as a multiple of the least that it could.

use std::hint::black_box;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use tokio::sync::mpsc;

use crate::common::rounds::{Rounds, median, micros_since};
use crate::rig::{Instance, Rig, builder, ensure_no_loads, share, value};

const ROUNDS: u64 = 101;
const HOT_KEYS: u64 = 1_000;
const HITS_PER_ROUND: u64 = 50_000;
const CALLS_PER_ROUND: u64 = 100;
/// Above one, for the readers' polls.
const MAX_TRIPS: f64 = 1.05;

pub async fn report() -> Result<()> {
    println!("\n| Work | µs | Baseline | µs | Ratio | Target |");
    println!("| --- | ---: | --- | ---: | ---: | --- |");
    let plain = "a plain GET";
    local_hits().await?.print("Local hit", "no tier", 1.05);
    shared_hits().await?.print("Shared hit", plain, 3.0);
    let rounds = invalidations().await?;
    rounds.print("Invalidation reaches a peer", plain, 20.0);
    round_trips().await
}

async fn local_hits() -> Result<Rounds> {
    let (rig, mut rounds) = (Rig::start().await?, Rounds::default());
    for round in 0..ROUNDS {
        // New caches each time, so that neither side keeps a lucky hash seed or address.
        let caches = [rig.join(builder()).await?, builder().build()?];
        for cache in &caches {
            cache.get_all(0..HOT_KEYS).await?;
            cache.settle().await;
        }
        let (mut times, first) = ([0.0; 2], round as usize % 2);
        for side in [first, 1 - first] {
            times[side] = mean_hit(&caches[side]).await?;
        }
        rounds.0.push(times.into());
    }
    Ok(rounds)
}

async fn mean_hit(cache: &Instance) -> Result<f64> {
    let start = Instant::now();
    for hit in 0..HITS_PER_ROUND {
        black_box(cache.get(black_box(hit % HOT_KEYS)).await?);
    }
    Ok(micros_since(start) / HITS_PER_ROUND as f64)
}

async fn median_plain_get(rig: &mut Rig) -> Result<f64> {
    rig.query::<()>(&["SET", "plain", &value()]).await?;
    let mut times = Vec::new();
    for _ in 0..CALLS_PER_ROUND {
        let start = Instant::now();
        black_box(rig.query::<String>(&["GET", "plain"]).await?);
        times.push(micros_since(start));
    }
    Ok(median(times))
}

/// An empty cache, beside a Redis that has the keys below `keys`.
async fn cold_instance(rig: &Rig, keys: u64) -> Result<Instance> {
    share(&rig.join(builder()).await?, 0..keys).await?;
    rig.join(builder()).await
}

async fn shared_hits() -> Result<Rounds> {
    let (mut rig, mut rounds) = (Rig::start().await?, Rounds::default());
    let cache = cold_instance(&rig, ROUNDS * CALLS_PER_ROUND).await?;
    for round in 0..ROUNDS {
        let mut times = Vec::new();
        for key in round * CALLS_PER_ROUND..(round + 1) * CALLS_PER_ROUND {
            let start = Instant::now();
            black_box(cache.get(key).await?);
            times.push(micros_since(start));
        }
        let plain = median_plain_get(&mut rig).await?;
        rounds.0.push((median(times), plain));
    }
    ensure_no_loads(&cache)?;
    Ok(rounds)
}

/// From the writer's call until the peer's copy is gone.
async fn invalidations() -> Result<Rounds> {
    let (mut rig, mut rounds) = (Rig::start().await?, Rounds::default());
    let (removed, mut removals) = mpsc::unbounded_channel();
    let listening = builder().removal_listener(move |_, _, _| {
        removed.send(Instant::now()).ok();
    });
    let (writer, peer) = (rig.join(builder()).await?, rig.join(listening).await?);
    for _ in 0..ROUNDS {
        share(&peer, 0..CALLS_PER_ROUND).await?;
        let mut times = Vec::new();
        for key in 0..CALLS_PER_ROUND {
            let start = Instant::now();
            writer.invalidate(key);
            let gone = removals.recv().await.context("the peer is gone")?;
            times.push((gone - start).as_secs_f64() * 1e6);
            writer.flush().await?;
        }
        let plain = median_plain_get(&mut rig).await?;
        rounds.0.push((median(times), plain));
    }
    Ok(rounds)
}

/// Each request is a read of a socket, whereas the count of commands includes those of scripts.
async fn round_trips() -> Result<()> {
    const HITS: u64 = 2_000;
    let mut rig = Rig::start().await?;
    let cache = cold_instance(&rig, HITS).await?;
    rig.query::<()>(&["CONFIG", "RESETSTAT"]).await?;
    for key in 0..HITS {
        cache.get(key).await?;
    }
    ensure_no_loads(&cache)?;
    let reads = rig.info("stats", &["total_reads_processed"]).await? / HITS as f64;
    let scripts = (rig.calls("evalsha").await? + rig.calls("eval").await?) / HITS as f64;
    println!("\nFor each shared hit, Redis read {reads:.3} requests and ran {scripts:.3} scripts.");
    ensure!(reads <= MAX_TRIPS, "a shared hit took over one round trip");
    Ok(())
}
