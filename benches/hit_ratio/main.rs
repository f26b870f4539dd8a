//! Hit ratios on access traces: `cargo bench --bench hit_ratio -- DIR`; `--help` lists the options.
//! With `--shapes CAPACITY` in place of `DIR`, it makes its own traffic.
//!
//! Each cell starts with an empty cache on one thread, looks each key up and inserts it on a miss.
//! No warm-up is left out. Maintenance runs after every insertion, since a cache that may overshoot
//! its capacity between passes looks better than it is.

mod goals;
mod input;
mod players;
mod plot;
mod restart;
mod shapes;

use std::collections::HashMap;
use std::iter::once;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum, value_parser};
use cortado::{Cache, EvictionPolicy};

use goals::Goals;
use input::{Cell, Peers, Request};
use shapes::Shape;

/// Cells replayed at a time: even a small machine has two cores.
const THREADS: usize = 2;
/// In a smaller cache, the writes that wait for the task are a large share of the capacity.
const LEAST_ASYNC_CAPACITY: u64 = 1_000;

/// Replays access traces through cortado, and prints its hit ratios beside its peers'.
#[derive(Parser)]
struct Arguments {
    /// Holds peers.tsv, and TRACE.txt.gz for each trace that it names
    #[arg(group = "input")]
    dir: Option<PathBuf>,
    /// Replay made-up service traffic at these capacities, beside LRU, instead of traces
    #[arg(long, group = "input", value_name = "CAPACITY", value_delimiter = ',', value_parser = value_parser!(u64).range(10..=1_000_000), conflicts_with_all = ["weighted", "restart", "plot", "get_with_within"])]
    shapes: Vec<u64>,
    /// How requests reach the cache
    #[arg(long, value_enum, default_value_t = Mode::Direct, conflicts_with_all = ["weighted", "restart", "rust_peers", "get_with_within"])]
    mode: Mode,
    #[arg(long, value_enum, default_value_t = Policy::Adaptive)]
    policy: Policy,
    /// Replay this cell with a weigher, beside a peer's hit ratio, instead of those in peers.tsv
    #[arg(long, value_name = "TRACE:CAPACITY:PERCENT", requires = "dir")]
    weighted: Vec<Cell>,
    /// Restart this cell from a snapshot halfway, and fail if its hit ratio moves by more points
    #[arg(long, value_name = "TRACE:CAPACITY:POINTS", requires = "dir")]
    restart: Vec<Cell>,
    /// Also replay through `get_with` with the task running, and fail if the mean moves by more
    #[arg(long, value_name = "POINTS")]
    get_with_within: Option<f64>,
    /// Also replay through moka and quick_cache
    #[arg(long, conflicts_with = "weighted")]
    rust_peers: bool,
    /// Draw the table in this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    #[command(flatten)]
    goals: Goals,
    /// Seeds each cache's hashing and randomness, and the made-up traffic
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Cargo passes this to every benchmark.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Policy {
    Adaptive,
    HillClimbing,
    Lru,
}

#[derive(Clone, Copy, ValueEnum)]
enum Mode {
    /// One thread looks up, inserts, and runs maintenance
    Direct,
    /// Two threads call `get_with`, and nothing forces maintenance
    TwoThreads,
    /// As `direct`, with a made-up weight for each key, and the capacity scaled by their mean
    Weigher,
}

impl From<Policy> for EvictionPolicy {
    fn from(policy: Policy) -> Self {
        match policy {
            Policy::Adaptive => Self::Adaptive,
            Policy::HillClimbing => Self::HillClimbing,
            Policy::Lru => Self::Lru,
        }
    }
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    if !arguments.shapes.is_empty() {
        return run_shapes(arguments);
    }
    let Some(dir) = &arguments.dir else {
        println!("For hit ratios: cargo bench --bench hit_ratio -- DIR, or -- --shapes 10000");
        return Ok(());
    };
    if !arguments.restart.is_empty() {
        return restart::compare(dir, &arguments.restart, arguments);
    }
    let mut peers = match arguments.weighted.as_slice() {
        [] => Peers::read(dir)?,
        cells => Peers::given(cells),
    };
    let traces = input::read_traces(dir, &peers.cells)?;
    let ours = replay_all(&traces, &peers.cells, |capacity, requests| {
        play(
            arguments.policy,
            arguments.mode,
            capacity,
            requests,
            arguments,
        )
    })?;
    if arguments.rust_peers {
        for (name, play) in players::RUST_PEERS {
            let ratios = replay_all(&traces, &peers.cells, play)?;
            peers.names.push(name.to_owned());
            peers
                .cells
                .iter_mut()
                .zip(ratios)
                .for_each(|(cell, ratio)| cell.ratios.push(ratio));
        }
    }
    print_table(&peers, &ours);
    if let Some(path) = &arguments.plot {
        std::fs::write(path, plot::draw(&peers, &ours)?)?;
    }
    if let Some(allowed) = arguments.get_with_within {
        let large = peers.cells.iter().cloned().zip(ours.iter().copied());
        let (cells, direct): (Vec<_>, Vec<_>) = large
            .filter(|(cell, _)| cell.capacity >= LEAST_ASYNC_CAPACITY)
            .unzip();
        let through = replay_all(&traces, &cells, |capacity, requests| {
            players::through_get_with(capacity, arguments.seed, requests)
        })?;
        let (direct, through) = (mean(direct.into_iter()), mean(through.into_iter()));
        println!(
            "\nOver the {} cells of {LEAST_ASYNC_CAPACITY} entries or more: {direct:.2}, and {through:.2} through get_with.",
            cells.len()
        );
        ensure!(
            (direct - through).abs() <= allowed,
            "get_with is more than {allowed} points away"
        );
    }
    arguments.goals.check(&peers, &ours)
}

/// One shape at a time, since the requests of a large capacity take much memory.
fn run_shapes(arguments: &Arguments) -> Result<()> {
    let rust_peers = players::RUST_PEERS.iter().filter(|_| arguments.rust_peers);
    let names = once("lru").chain(rust_peers.clone().map(|&(name, _)| name));
    let mut peers = Peers {
        names: names.map(str::to_owned).collect(),
        cells: Vec::new(),
    };
    // On two threads LRU is not exact: it loses hits, and overshoots by enough to hold a loop.
    let lru_mode = match arguments.mode {
        Mode::Direct | Mode::TwoThreads => Mode::Direct,
        Mode::Weigher => Mode::Weigher,
    };
    let mut ours = Vec::new();
    for shape in Shape::ALL {
        for &capacity in &arguments.shapes {
            let keys = shape.keys(capacity, arguments.seed).into_iter();
            let requests: Vec<_> = keys.map(|key| Request { key, weight: 1 }).collect();
            let lru = play(Policy::Lru, lru_mode, capacity, &requests, arguments);
            let others = rust_peers
                .clone()
                .map(|(_, play)| play(capacity, &requests));
            peers.cells.push(Cell {
                trace: format!("{shape:?}").to_lowercase(),
                capacity,
                ratios: once(lru).chain(others).collect::<Result<_>>()?,
            });
            ours.push(play(
                arguments.policy,
                arguments.mode,
                capacity,
                &requests,
                arguments,
            )?);
        }
    }
    print_table(&peers, &ours);
    arguments.goals.check(&peers, &ours)
}

/// The percentage of the requests that hit one of our policies.
fn play(
    policy: Policy,
    mode: Mode,
    capacity: u64,
    requests: &[Request],
    arguments: &Arguments,
) -> Result<f64> {
    let (policy, seed) = (policy.into(), arguments.seed);
    match mode {
        Mode::Direct => Ok(replay(&new_cache(policy, capacity, arguments)?, requests)),
        Mode::TwoThreads => players::on_two_threads(policy, capacity, seed, requests),
        Mode::Weigher => {
            let cache = Cache::<u64, u64>::builder()
                .max_capacity(capacity.saturating_mul(shapes::MEAN_WEIGHT))
                .weigher(|&key, _| shapes::weight(key))
                .eviction_policy(policy)
                .seed(seed);
            Ok(replay(&cache.build()?, requests))
        }
    }
}

/// The hit ratio of each cell, in the cells' order.
fn replay_all(
    traces: &HashMap<String, Vec<Request>>,
    cells: &[Cell],
    play: impl Fn(u64, &[Request]) -> Result<f64> + Sync,
) -> Result<Vec<f64>> {
    let next = AtomicUsize::new(0);
    let take_cells = || -> Result<Vec<(usize, f64)>> {
        let mut done = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(cell) = cells.get(index) else {
                return Ok(done);
            };
            done.push((index, play(cell.capacity, &traces[&cell.trace])?));
        }
    };
    thread::scope(|scope| {
        let workers = [(); THREADS].map(|()| scope.spawn(take_cells));
        let mut ratios = vec![0.0; cells.len()];
        for worker in workers {
            for (index, ratio) in worker.join().expect("no replay panics")? {
                ratios[index] = ratio;
            }
        }
        Ok(ratios)
    })
}

fn new_cache(
    policy: EvictionPolicy,
    capacity: u64,
    arguments: &Arguments,
) -> Result<Cache<u64, u64>> {
    let mut builder = Cache::<u64, u64>::builder()
        .max_capacity(capacity)
        .eviction_policy(policy)
        .seed(arguments.seed);
    if !arguments.weighted.is_empty() {
        builder = builder.weigher(|_, &weight| weight);
    }
    Ok(builder.build()?)
}

/// The percentage of the requests that hit.
fn replay(cache: &Cache<u64, u64>, requests: &[Request]) -> f64 {
    let mut hits = 0_u64;
    for &Request { key, weight } in requests {
        if cache.get_if_present(key).is_some() {
            hits += 1;
        } else {
            cache.insert(key, weight);
            cache.run_maintenance();
        }
    }
    100.0 * hits as f64 / requests.len() as f64
}

fn print_table(peers: &Peers, ours: &[f64]) {
    println!(
        "| trace | capacity | {} | cortado |",
        peers.names.join(" | ")
    );
    println!("| --- |{}", " ---: |".repeat(peers.names.len() + 2));
    for (cell, ours) in peers.cells.iter().zip(ours) {
        let ratios = cell.ratios.iter().chain([ours]);
        let ratios: String = ratios.map(|ratio| format!(" {ratio:.1} |")).collect();
        println!("| {} | {} |{ratios}", cell.trace, cell.capacity);
    }
    let means: String = (0..peers.names.len())
        .map(|peer| mean(peers.cells.iter().map(|cell| cell.ratios[peer])))
        .chain([mean(ours.iter().copied())])
        .map(|mean| format!(" {mean:.2} |"))
        .collect();
    println!("| mean of {} | |{means}", ours.len());
}

fn mean(ratios: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = ratios.len();
    ratios.sum::<f64>() / count as f64
}
