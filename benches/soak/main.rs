//! Mixed traffic for a long time, watching memory, overshoot and stalls.
//!
//! ```sh
//! (ulimit -v 4000000; timeout 1200 cargo bench --bench soak -- --minutes 15)
//! ```
//!
//! It fails if memory at the end is more than 5% from that at minute 3, or if a cache is ever
//! further over its capacity than G10 allows.

mod traffic;

use std::alloc::System;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Parser;
use fastrand::Rng;
use metrics_exporter_prometheus::PrometheusBuilder;
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::time::{MissedTickBehavior, interval};

use traffic::{BUDGET, ENTRIES, HEAVIEST, Subject};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const WORKERS: usize = 2;
/// For each cache. Each makes a call every `BEAT`, if its last has ended.
const READERS: u64 = 32;
const BEAT: Duration = Duration::from_millis(10);
/// Writers work in bursts, so that they overlap.
const BURST: usize = 1_000;
const BETWEEN_BURSTS: Duration = Duration::from_millis(100);
/// By then every table has reached its size.
const SETTLED_MINUTE: usize = 3;
const MEMORY_TOLERANCE: f64 = 0.05;
/// G10's allowance of pending writes.
const BACKLOG_PER_CORE: u64 = 128;

#[derive(Parser)]
struct Arguments {
    /// How long to run. Without it nothing runs, so that a plain `cargo bench` stays short.
    #[arg(long)]
    minutes: Option<usize>,
    #[arg(long, hide = true)]
    bench: bool,
}

/// The count and the extremes since they were last taken.
#[derive(Default)]
struct Gauges {
    calls: AtomicU64,
    entries_over: AtomicU64,
    weight_over: AtomicU64,
    longest_call_micros: AtomicU64,
}

async fn reader(cache: Subject, seed: u64, gauges: Arc<Gauges>) {
    let (mut rng, mut beat) = (Rng::with_seed(seed), interval(BEAT));
    beat.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        beat.tick().await;
        traffic::read(&cache, &mut rng).await;
        gauges.calls.fetch_add(1, Relaxed);
    }
}

async fn writer([counted, weighed]: [Subject; 2], seed: u64, gauges: Arc<Gauges>) {
    let mut rng = Rng::with_seed(seed);
    loop {
        for call in 0..BURST {
            let started = Instant::now();
            traffic::write(if rng.bool() { &counted } else { &weighed }, &mut rng);
            gauges
                .longest_call_micros
                .fetch_max(started.elapsed().as_micros() as u64, Relaxed);
            if call.is_multiple_of(50) {
                gauges
                    .entries_over
                    .fetch_max(counted.len().saturating_sub(ENTRIES), Relaxed);
                gauges
                    .weight_over
                    .fetch_max(weighed.weighted_size().saturating_sub(BUDGET), Relaxed);
            }
        }
        gauges.calls.fetch_add(BURST as u64, Relaxed);
        tokio::time::sleep(BETWEEN_BURSTS).await;
    }
}

/// What an operator does now and then. Each minute has the same, so that minutes compare.
fn operate(second: u32, caches: &[Subject; 2], folder: &std::path::Path) -> Result<()> {
    for cache in caches {
        let capacity = cache.config().max_capacity.unwrap_or_default();
        match second {
            1 => cache.invalidate_if(|key, _| key.is_multiple_of(3)),
            2 => cache.invalidate_all(),
            40 => cache.set_max_capacity(capacity / 2)?,
            41 => cache.set_max_capacity(capacity * 2)?,
            50 => drop(cache.hottest(100)),
            55 => _ = cache.save(folder.join("snapshot"))?,
            _ => {}
        }
    }
    Ok(())
}

fn heap_mib() -> f64 {
    let stats = ALLOCATOR.stats();
    stats
        .bytes_allocated
        .saturating_sub(stats.bytes_deallocated) as f64
        / f64::from(1 << 20)
}

fn resident_mib() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(kib.trim().strip_suffix(" kB")?.parse::<f64>().ok()? / 1024.0)
}

fn main() -> Result<()> {
    let Some(minutes) = Arguments::parse().minutes else {
        println!("soak: give --minutes N to run it");
        return Ok(());
    };
    let (metrics, folder) = (
        PrometheusBuilder::new().install_recorder()?,
        tempfile::tempdir()?,
    );
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(WORKERS)
        .enable_time()
        .build()?;
    let caches = runtime.block_on(async { [traffic::counted(), traffic::weighed()] });
    let gauges = Arc::<Gauges>::default();
    for seed in 0..2 * READERS {
        runtime.spawn(reader(
            caches[seed as usize % 2].clone(),
            seed,
            gauges.clone(),
        ));
    }
    for seed in 0..WORKERS as u64 {
        runtime.spawn(writer(caches.clone(), !seed, gauges.clone()));
    }

    let writers = WORKERS as u64 + 1;
    let entries_allowed =
        BACKLOG_PER_CORE * std::thread::available_parallelism()?.get() as u64 + writers;
    let weight_allowed = BUDGET / 4 + HEAVIEST * writers;
    println!(
        "| Minute | Calls | Heap, MiB | Resident, MiB | Entries over (of {entries_allowed}) | Weight over (of {weight_allowed}) | Longest call, ms |"
    );
    println!("| ---: | ---: | ---: | ---: | ---: | ---: | ---: |");
    let (started, mut heaps) = (Instant::now(), Vec::new());
    for minute in 1..=minutes {
        let mut heap = 0.0_f64;
        for second in 1..=60 {
            let elapsed = Duration::from_secs((minute as u64 - 1) * 60 + u64::from(second));
            std::thread::sleep((started + elapsed).saturating_duration_since(Instant::now()));
            heap = heap.max(heap_mib());
            metrics.run_upkeep();
            operate(second, &caches, folder.path())?;
        }
        let [calls, entries, weight, micros] = [
            &gauges.calls,
            &gauges.entries_over,
            &gauges.weight_over,
            &gauges.longest_call_micros,
        ]
        .map(|gauge| gauge.swap(0, Relaxed));
        let (resident, longest) = (resident_mib().unwrap_or(f64::NAN), micros as f64 / 1e3);
        println!(
            "| {minute} | {calls} | {heap:.1} | {resident:.1} | {entries} | {weight} | {longest:.1} |"
        );
        ensure!(
            entries <= entries_allowed && weight <= weight_allowed,
            "a cache overshot its bound"
        );
        heaps.push(heap);
    }
    if let (Some(settled), Some(last)) = (heaps.get(SETTLED_MINUTE - 1), heaps.last()) {
        let drift = last / settled - 1.0;
        println!(
            "The heap's peak moved by {:+.1}% since minute {SETTLED_MINUTE}.",
            drift * 100.0
        );
        ensure!(drift.abs() <= MEMORY_TOLERANCE, "memory is not steady");
    }
    Ok(())
}
