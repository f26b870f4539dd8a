//! Speed beside moka and quick_cache: `cargo bench --bench peers --features quanta [-- FILTER]`.
//!
//! Each row is one criterion benchmark, whose reported time is cortado's. The peers take their
//! turns inside each of its samples, and the closing table compares the medians. The filter is a
//! regular expression over the names in that table. Criterion owns the arguments, so the other
//! settings come from the environment:
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `BENCH_THREADS=1,2,8` | the numbers of tokio workers to run each row on; default `1,2` |
//! | `BENCH_QUICK=1` | shorter and fewer samples |
//! | `BENCH_ALONE=1` | no peers, for a profile of cortado |

#[path = "../common/mod.rs"]
mod common;
mod keys;
mod lane;
mod race;
mod settings;
mod work;

use std::sync::Arc;

use criterion::{Criterion, SamplingMode, Throughput};

use common::caches::{Datum, Lifetime, Origin};
use common::table::{self, Line};
use race::Race;
use settings::Settings;
use work::Work;

/// Fits in the processor's caches.
const FEW_KEYS: usize = 16_384;
/// Does not fit in them.
const MANY_KEYS: usize = 1_000_000;

fn main() -> anyhow::Result<()> {
    if !common::benchmarking() {
        return Ok(());
    }
    let settings = Settings::from_environment()?;
    let mut suite = Suite {
        criterion: settings.criterion().configure_from_args(),
        settings,
        lines: Vec::new(),
    };
    let fast_clock = if cfg!(feature = "quanta") {
        "fast_clock_16k"
    } else {
        "fast_clock_16k_without_quanta"
    };
    for (name, keys, lifetime) in [
        ("hits_16k", FEW_KEYS, Lifetime::Unlimited),
        ("hits_1m", MANY_KEYS, Lifetime::Unlimited),
        ("expiry_16k", FEW_KEYS, Lifetime::DefaultClock),
        ("expiry_1m", MANY_KEYS, Lifetime::DefaultClock),
        (fast_clock, FEW_KEYS, Lifetime::FastClock),
    ] {
        suite.row::<_, u64>(name, || Work::hits(keys, lifetime));
    }
    suite.row::<_, u64>("hot_key", || Work::hot_key(FEW_KEYS));
    suite.row::<_, Arc<u64>>("string_keys", || {
        Work::hits(FEW_KEYS, Lifetime::Unlimited).with_string_keys()
    });
    suite.row::<_, u64>("read_through_ready", || {
        Work::read_through(FEW_KEYS, Origin::Ready)
    });
    suite.row::<_, u64>("read_through_yielding", || {
        Work::read_through(FEW_KEYS, Origin::YieldsOnce)
    });
    suite.row::<_, u64>("insert_churn", || Work::churn(FEW_KEYS));

    suite.criterion.final_summary();
    if !suite.lines.is_empty() {
        table::print("Mops/s", "Hits, %", &suite.lines);
    }
    Ok(())
}

struct Suite {
    criterion: Criterion,
    settings: Settings,
    lines: Vec<Line>,
}

impl Suite {
    /// Measures the work on each number of threads.
    fn row<K: Datum, V: Datum>(&mut self, name: &str, work: impl Fn() -> Work<K>) {
        let mut group = self.criterion.benchmark_group(name);
        group.sampling_mode(SamplingMode::Flat);
        group.throughput(Throughput::Elements(1));
        for &threads in &self.settings.threads {
            let id = format!("{threads}t");
            // Set up at first use, so that a row which the filter skips costs nothing.
            let mut race = None;
            group.bench_function(&id, |bencher| {
                let race = race
                    .get_or_insert_with(|| Race::new::<K, V>(work(), threads, self.settings.field));
                bencher.iter_custom(|operations| race.round(operations));
            });
            self.lines
                .extend(race.map(|race| race.summary(format!("{name}/{id}"))));
        }
    }
}
