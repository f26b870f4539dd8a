//! Advice against real replays at the other four capacities.
//!
//! Advice is about recent traffic, so the real caches' counts are halved at the same moments.

use std::path::Path;

use anyhow::{Result, ensure};
use cortado::Cache;

use crate::input::{Peers, Request, read_traces};

/// The most points of error that pass, on average and at worst.
const MEAN_ERROR: f64 = 1.0;
const WORST_ERROR: f64 = 5.0;
/// Longer traces are cut here.
const MOST_REQUESTS: usize = 1_000_000;

fn replay(cache: &Cache<u64, ()>, requests: &[Request]) {
    for request in requests {
        if cache.get_if_present(request.key).is_none() {
            cache.insert(request.key, ());
        }
    }
}

/// The error at each size, in points.
fn errors(capacity: u64, requests: &[Request]) -> Result<Vec<f64>> {
    let of = |capacity| Cache::builder().max_capacity(capacity).seed(1);
    let advised = of(capacity).track_sizing().build()?;
    replay(&advised, requests);
    let mut errors = Vec::new();
    for one in advised
        .sizing()
        .iter()
        .filter(|one| one.capacity != capacity)
    {
        let (real, mut hits, mut lookups) = (of(one.capacity).build()?, 0.0, 0.0);
        for period in requests.chunks((16 * capacity as usize).max(16_384)) {
            let before = real.stats().hits;
            replay(&real, period);
            hits = hits / 2.0 + (real.stats().hits - before) as f64;
            lookups = lookups / 2.0 + period.len() as f64;
        }
        errors.push(100.0 * (one.hit_ratio - hits / lookups));
    }
    Ok(errors)
}

pub fn report(dir: &Path) -> Result<()> {
    let cells = Peers::read(dir)?.cells;
    let (traces, mut all) = (read_traces(dir, &cells)?, Vec::new());
    for cell in &cells {
        let requests = &traces[&cell.trace];
        let errors = errors(
            cell.capacity,
            &requests[..requests.len().min(MOST_REQUESTS)],
        )?;
        println!("{:12} {:6} {errors:+5.1?}", cell.trace, cell.capacity);
        all.extend(errors.into_iter().map(f64::abs));
    }
    let (mean, worst) = (
        all.iter().sum::<f64>() / all.len() as f64,
        all.iter().copied().fold(0.0, f64::max),
    );
    println!(
        "{} sizes: off by {mean:.2} points on average, and {worst:.1} at worst",
        all.len()
    );
    ensure!(
        mean <= MEAN_ERROR && worst <= WORST_ERROR,
        "the advice is too far off"
    );
    Ok(())
}
