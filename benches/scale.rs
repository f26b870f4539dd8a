//! The cost of an operation as a cache grows, beside moka and quick_cache.
//!
//! ```sh
//! (ulimit -v 16000000; timeout 600 cargo bench --bench scale [-- --largest 100000])
//! ```
//!
//! Filling takes most of the time, so each cache is filled once for all three rows of a size. They
//! run on one worker, in an order in which none spoils the next. Caches above a million entries
//! are measured full, but before their contents have turned over.

mod common;

use std::num::NonZeroUsize;
use std::time::Duration;

use clap::Parser;

use common::caches::Origin;
use common::race::{Field, Race};
use common::table::{self, Line};
use common::work::{Operation, Work};

const SIZES: [u64; 4] = [10_000, 100_000, 1_000_000, 10_000_000];
/// One read in so many is of a new key, which gives about 80% hits at every size.
const READS_PER_MISS: usize = 5;
/// Long enough to win back the processor's caches, and too short for the machine to drift.
const TURN: Duration = Duration::from_millis(40);
/// Enough for a median, and the twelve rows take about 20 seconds.
const ROUNDS: usize = 15;
/// The round that finds how many operations make a turn.
const TRIAL_OPERATIONS: u64 = 100_000;

#[derive(Parser)]
struct Arguments {
    /// Leaves out the sizes above this many entries.
    #[arg(long, value_parser = clap::value_parser!(u64).range(SIZES[0]..))]
    largest: Option<u64>,
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    if !common::benchmarking() {
        return;
    }
    let largest = Arguments::parse().largest.unwrap_or(u64::MAX);
    let mut by_work: [Vec<Line>; 3] = Default::default();
    for size in SIZES.into_iter().filter(|&size| size <= largest) {
        eprintln!("Measuring at {size} entries");
        for (lines, line) in by_work.iter_mut().zip(rows(size as usize)) {
            lines.push(line);
        }
    }
    let lines: Vec<Line> = by_work.into_iter().flatten().collect();
    table::print("ns", "Hits, %", &lines);
}

fn rows(size: usize) -> [Line; 3] {
    let hits = Work::hits_when_full(size);
    let reads = hits.with_new_keys(Operation::ReadThrough(Origin::Ready), READS_PER_MISS, 0);
    let churn = hits.with_new_keys(Operation::Insert, 1, 1);

    let mut race = Race::new::<u64>(hits, NonZeroUsize::MIN, Field::WithPeers);
    let hits = costs(&mut race, format!("hits/{size}"));
    race = race.then(reads);
    let reads = costs(&mut race, format!("read_through/{size}"));
    race = race.then(churn);
    let churn = costs(&mut race, format!("insert_churn/{size}"));
    // Freeing takes seconds, and would leave the next size a fragmented heap.
    std::mem::forget(race);
    [hits, reads, churn]
}

/// Each cache's median nanoseconds per operation.
fn costs(race: &mut Race<u64>, name: String) -> Line {
    // A race's first round only finds the peers' speeds, and from a single operation each.
    race.round(TRIAL_OPERATIONS);
    let trial = race.round(TRIAL_OPERATIONS);
    let operations = TRIAL_OPERATIONS as f64 * TURN.div_duration_f64(trial);
    for _ in 0..ROUNDS {
        race.round(operations as u64);
    }
    let mut line = race.summary(name);
    line.figures = line.figures.iter().map(|mops| 1e3 / mops).collect();
    line
}
