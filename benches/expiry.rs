//! Whether expiry costs more per entry in a larger cache: `cargo bench --bench expiry`.
//!
//! A cache is filled with entries of mixed lifetimes. A manual clock then advances in steps, with
//! maintenance after each, until all have expired. Only that second part is timed. The sizes take
//! turns, and each keeps its best round, since a shared machine's speed drifts.

mod common;

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cortado::{Cache, Clock};

/// Both are too large for a processor's nearer caches.
const SIZES: [u64; 2] = [1_000_000, 10_000_000];
/// A cost that grew in step with the size would give 10.
const MAX_RATIO: f64 = 2.0;
const ROUNDS: usize = 2;
/// Each entry draws one of these, then a lifetime up to it, so several levels of the wheel are used.
const HORIZONS: [Duration; 4] = [
    Duration::from_secs(10),
    Duration::from_secs(60),
    Duration::from_secs(600),
    Duration::from_secs(3_600),
];
/// How far the clock moves between passes of maintenance. Many more passes would flatter the ratio,
/// since their fixed cost weighs most on the small cache.
const STEP: Duration = Duration::from_secs(1);

fn main() -> Result<()> {
    if !common::benchmarking() {
        return Ok(());
    }
    let mut best = [f64::INFINITY; SIZES.len()];
    for _ in 0..ROUNDS {
        for (best, entries) in best.iter_mut().zip(SIZES) {
            let cost = nanoseconds_per_entry(entries)?;
            eprintln!("Expired {entries} entries, in {cost:.0} ns each");
            *best = best.min(cost);
        }
    }
    println!("\n| Entries | ns per expired entry | × the smallest |");
    println!("| ---: | ---: | ---: |");
    for (entries, cost) in SIZES.iter().zip(best) {
        println!("| {entries} | {cost:.0} | {:.2} |", cost / best[0]);
    }
    let ratio = best[1] / best[0];
    ensure!(
        ratio <= MAX_RATIO,
        "the cost per entry grew {ratio:.2} times, which is above {MAX_RATIO}"
    );
    Ok(())
}

fn nanoseconds_per_entry(entries: u64) -> Result<f64> {
    let clock = Clock::manual();
    let cache = Cache::<u64, u64>::builder()
        .max_capacity(entries)
        .expire_after(|_, &nanoseconds| Duration::from_nanos(nanoseconds))
        .clock(clock.clone())
        .build()?;
    let mut rng = fastrand::Rng::with_seed(entries);
    let mut longest = Duration::ZERO;
    for key in 0..entries {
        let horizon = HORIZONS[rng.usize(..HORIZONS.len())];
        let nanoseconds = rng.u64(1..=horizon.as_nanos().try_into()?);
        longest = longest.max(Duration::from_nanos(nanoseconds));
        cache.insert(key, nanoseconds);
    }
    cache.run_maintenance();
    ensure!(cache.len() == entries, "entries left before their time");

    let start = Instant::now();
    for _ in 0..longest.as_nanos().div_ceil(STEP.as_nanos()) {
        clock.advance(STEP);
        cache.run_maintenance();
    }
    let elapsed = start.elapsed();
    ensure!(
        cache.stats().expirations == entries,
        "entries outlived their time"
    );
    Ok(elapsed.as_nanos() as f64 / entries as f64)
}
