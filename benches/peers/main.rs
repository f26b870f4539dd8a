//! Speed beside moka and quick_cache: `cargo bench --bench peers [-- FILTER]`.
//!
//! Each row is one criterion benchmark, whose reported time is cortado's. The peers take their
//! turns inside each of its samples, and the closing table compares the medians. The filter is a
//! regular expression over the names in that table. Criterion owns the arguments, so the other
//! settings come from the environment:
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `BENCH_THREADS=1,2,8` | the numbers of tokio workers to run each row on; default `1,2`, and 16 too for some rows of writes |
//! | `BENCH_QUICK=1` | shorter and fewer samples |
//! | `BENCH_ALONE=1` | no peers, for a profile of cortado |
//!
//! In the rows of plain hits a read-only `hashbrown` map takes turns too, for a second table.

#[path = "../common/mod.rs"]
mod common;
mod settings;

use std::num::NonZeroUsize;
use std::sync::Arc;

use criterion::{Criterion, SamplingMode, Throughput};

use common::caches::{Datum, Lifetime, Origin};
use common::race::{Field, Race};
use common::table::{self, Line};
use common::work::{Handle, Work};
use settings::Settings;

/// Fits in the processor's caches.
const FEW_KEYS: usize = 16_384;
/// Does not fit in them.
const MANY_KEYS: usize = 1_000_000;
/// The keys of Caffeine's own benchmark of reads and writes.
const MIX_KEYS: usize = 1 << 15;
/// The entries of a cache whose keys do not fit.
const CAPACITY: usize = 1 << 16;
/// The rows that also run on more threads than most machines have cores.
const CROWDED: [&str; 2] = ["mix_25", "zipf_inserts"];
/// The rows that a read-only map can run too.
const PLAIN_HITS: [&str; 4] = ["hits_16k", "hits_1m", "hot_key", "string_keys"];

fn main() -> anyhow::Result<()> {
    if !common::benchmarking() {
        return Ok(());
    }
    let settings = Settings::from_environment()?;
    let mut suite = Suite {
        criterion: settings.criterion().configure_from_args(),
        settings,
        lines: Vec::new(),
        limits: Vec::new(),
    };
    for (name, keys, lifetime) in [
        ("hits_16k", FEW_KEYS, Lifetime::Unlimited),
        ("hits_1m", MANY_KEYS, Lifetime::Unlimited),
        ("expiry_16k", FEW_KEYS, Lifetime::DefaultClock),
        ("expiry_1m", MANY_KEYS, Lifetime::DefaultClock),
        ("fast_clock_16k", FEW_KEYS, Lifetime::FastClock),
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
    for (name, period) in [("mix_25", 4), ("replace", 1), ("mix_1_in_128", 128)] {
        suite.rows_without_loads(name, || Work::mix(MIX_KEYS, period));
    }
    suite.rows_without_loads("zipf_inserts", || Work::zipf_inserts(1 << 24, CAPACITY));
    for (name, keys, capacity) in [
        ("service_fits", MIX_KEYS, MIX_KEYS + MIX_KEYS / 2),
        ("service_evicts", 8 * CAPACITY, CAPACITY),
    ] {
        suite.row::<_, Arc<u64>>(name, || Work::service(keys, capacity).with_string_keys());
    }

    suite.criterion.final_summary();
    if !suite.lines.is_empty() {
        table::print("Mops/s", "Hits, %", &suite.lines);
    }
    if !suite.limits.is_empty() {
        println!("\n| Work | hashbrown, Mops/s | cortado, × hashbrown | moka | quick_cache |");
        println!("| --- | ---: | ---: | ---: | ---: |");
        println!("{}", suite.limits.join("\n"));
    }
    Ok(())
}

struct Suite {
    criterion: Criterion,
    settings: Settings,
    lines: Vec<Line>,
    /// Rows of the table of the limit.
    limits: Vec<String>,
}

impl Suite {
    /// Measures the work on each number of threads.
    fn row<K: Datum, V: Datum>(&mut self, name: &str, work: impl Fn() -> Work<K>) {
        let threads = self.settings.threads.clone();
        self.measure(name, &threads, |threads, field| {
            Race::new::<V>(work(), threads, field)
        });
    }

    /// The same, once on `Cache` and once on `AsyncCache`.
    fn rows_without_loads(&mut self, name: &str, work: impl Fn() -> Work<u64>) {
        let mut threads = self.settings.threads.clone();
        threads.extend(self.settings.crowd.filter(|_| CROWDED.contains(&name)));
        for (suffix, handle) in [("sync", Handle::Sync), ("async", Handle::Async)] {
            self.measure(&format!("{name}_{suffix}"), &threads, |threads, field| {
                Race::without_loads(work(), threads, field, handle)
            });
        }
    }

    fn measure<K: Datum>(
        &mut self,
        name: &str,
        threads: &[NonZeroUsize],
        start: impl Fn(NonZeroUsize, Field) -> Race<K>,
    ) {
        let mut group = self.criterion.benchmark_group(name);
        group.sampling_mode(SamplingMode::Flat);
        group.throughput(Throughput::Elements(1));
        let mut field = self.settings.field;
        if field == Field::WithPeers && PLAIN_HITS.contains(&name) {
            field = Field::WithLimit;
            group.measurement_time(self.settings.measurement_with_limit());
        }
        for &threads in threads {
            let id = format!("{threads}t");
            // Set up at first use, so that a row which the filter skips costs nothing.
            let mut race = None;
            group.bench_function(&id, |bencher| {
                let race = race.get_or_insert_with(|| start(threads, field));
                bencher.iter_custom(|operations| race.round(operations));
            });
            if let Some(mut race) = race {
                let line = race.summary(format!("{name}/{id}"));
                self.limits.extend(beside_limit(&line));
                self.lines.push(line);
            }
        }
    }
}

/// Each cache's speed as a fraction of the bare map's, if that ran.
fn beside_limit(line: &Line) -> Option<String> {
    let (caches, &[limit]) = line.figures.split_first_chunk::<3>()? else {
        return None;
    };
    let cells = caches
        .map(|speed| format!("{:.3}", speed / limit))
        .join(" | ");
    Some(format!("| {} | {limit:.2} | {cells} |", line.work))
}
