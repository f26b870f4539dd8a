//! The longest that maintenance holds a thread: `cargo bench --bench stalls`.
//!
//! All runs on a current-thread runtime. The measuring task yields in a loop, so each of its
//! turns waits for exactly one slice of the cache's task. Values own memory, and there is a listener.

mod common;

use std::hint::black_box;
use std::time::{Duration, Instant};

use cortado::{AsyncCache, Clock};

const ENTRIES: u64 = 1_000_000;
const GROWN_ENTRIES: u64 = 10_000_000;
const LIFETIME: Duration = Duration::from_secs(60);
/// The machine itself stalls now and then, so each row shows every round's longest.
const ROUNDS: usize = 3;
/// Shorter slices are counted and not kept.
const NOTABLE: Duration = Duration::from_micros(500);
const AIM: Duration = Duration::from_millis(2);

type Subject = AsyncCache<u64, Box<u64>>;

#[derive(Default)]
struct Slices {
    count: u64,
    notable: Vec<Duration>,
    longest: Duration,
}

impl Slices {
    async fn time(&mut self, slice: impl Future<Output = ()>) {
        let started = Instant::now();
        slice.await;
        let time = started.elapsed();
        self.count += 1;
        self.longest = self.longest.max(time);
        if time >= NOTABLE {
            self.notable.push(time);
        }
    }

    /// Lets the cache's task run until it has removed every value.
    async fn watch_removal(mut self, cache: &Subject) -> Self {
        while cache.stats().expirations + cache.stats().invalidations < ENTRIES {
            self.time(tokio::task::yield_now()).await;
        }
        self
    }
}

fn subject(capacity: u64, clock: &Clock) -> Subject {
    let builder = Subject::builder()
        .max_capacity(capacity)
        .clock(clock.clone());
    let builder = builder.removal_listener(|_, value, _| drop(black_box(value)));
    builder
        .expire_after_write(LIFETIME)
        .build()
        .expect("the options agree")
}

async fn full(clock: &Clock) -> Subject {
    let cache = subject(ENTRIES, clock);
    (0..ENTRIES).for_each(|key| cache.insert(key, Box::new(key)));
    cache.settle().await;
    cache
}

async fn expire() -> Slices {
    let clock = Clock::manual();
    let cache = full(&clock).await;
    clock.advance(LIFETIME);
    Slices::default().watch_removal(&cache).await
}

async fn clear() -> Slices {
    let cache = full(&Clock::manual()).await;
    let mut slices = Slices::default();
    slices.time(async { cache.invalidate_all() }).await;
    slices.watch_removal(&cache).await
}

async fn grow() -> Slices {
    let cache = subject(GROWN_ENTRIES, &Clock::manual());
    let mut slices = Slices::default();
    for key in 0..GROWN_ENTRIES {
        slices
            .time(async { cache.insert(key, Box::new(key)) })
            .await;
        if key.is_multiple_of(1_000) {
            slices.time(tokio::task::yield_now()).await;
        }
    }
    slices
}

async fn row(work: &str, run: impl AsyncFn() -> Slices) {
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        rounds.push(run().await);
    }
    let longest = rounds
        .iter()
        .map(|round| format!("{:.2}", round.longest.as_secs_f64() * 1e3));
    let notable = || rounds.iter().flat_map(|round| &round.notable);
    println!(
        "| {work} | {} | {} | {} | {} |",
        longest.collect::<Vec<_>>().join(", "),
        rounds.iter().map(|round| round.count).sum::<u64>(),
        notable().count(),
        notable().filter(|&&time| time >= AIM).count(),
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if !common::benchmarking() {
        return;
    }
    println!(
        "| Work | Longest slice of each round, ms | Slices | Over {NOTABLE:?} | Over {AIM:?} |"
    );
    println!("| --- | ---: | ---: | ---: | ---: |");
    row("expire 1,000,000 entries at once", expire).await;
    row("clear 1,000,000 entries", clear).await;
    row("grow to 10,000,000 entries", grow).await;
}
