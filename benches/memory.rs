//! Bytes per entry of two `u64`s, beside moka and quick_cache: `cargo bench --bench memory`.
//!
//! It counts the live bytes asked of the allocator, without the allocator's own overhead. That is
//! why it stands apart from `peers`: the counting would slow the caches that allocate.

mod common;

use std::alloc::System;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

use common::caches::{Contender, Cortado, Lifetime, Moka, Quick};
use common::table::{self, Line};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// Tables grow by doubling, so any one size would favour one cache.
const CAPACITIES: [usize; 3] = [600_000, 800_000, 1_000_000];
/// Each stage, and the keys written by its end as a multiple of the capacity. Churn writes the
/// capacity twice more, which fills any history of evicted keys.
const STAGES: [(&str, usize); 2] = [("after filling", 1), ("after churn", 3)];

/// Bytes per entry at the end of each stage.
type Footprint = [f64; STAGES.len()];

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if !common::benchmarking() {
        return;
    }
    let caches = [
        footprints::<Cortado<_, _>>().await,
        footprints::<Moka<_, _>>().await,
        footprints::<Quick<_, _>>().await,
    ];
    let mut lines = Vec::new();
    for (stage, (name, _)) in STAGES.iter().enumerate() {
        let at_each_capacity = |cache: &[Footprint]| -> Vec<f64> {
            cache.iter().map(|footprint| footprint[stage]).collect()
        };
        let mean = |bytes: Vec<f64>| bytes.iter().sum::<f64>() / bytes.len() as f64;
        lines.push(Line {
            work: format!("mean bytes per entry {name}"),
            figures: caches.iter().map(|c| mean(at_each_capacity(c))).collect(),
            note: format!("{:.0?}", at_each_capacity(&caches[0])),
        });
    }
    table::print("bytes", &format!("cortado at {CAPACITIES:?}"), &lines);
}

async fn footprints<C: Contender<u64, u64>>() -> Vec<Footprint> {
    let mut footprints = Vec::new();
    for capacity in CAPACITIES {
        eprintln!("Weighing {} at {capacity} entries", C::NAME);
        footprints.push(footprint::<C>(capacity).await);
        // A dropped cache's task must free what it holds before the next count begins.
        tokio::task::yield_now().await;
    }
    footprints
}

async fn footprint<C: Contender<u64, u64>>(capacity: usize) -> Footprint {
    let region = Region::new(ALLOCATOR);
    let cache = C::new(capacity, Lifetime::Unlimited);
    let mut footprint = Footprint::default();
    let mut written = 0;
    for (bytes_per_entry, (_, multiple)) in footprint.iter_mut().zip(STAGES) {
        let end = (capacity * multiple) as u64;
        cache.write(written..end).await;
        written = end;
        let entries = cache.catch_up().await;
        let change = region.change();
        *bytes_per_entry =
            (change.bytes_allocated as f64 - change.bytes_deallocated as f64) / entries as f64;
    }
    footprint
}
