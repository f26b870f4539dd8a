//! How long one hit takes while another thread writes: `cargo bench --bench latency`.
//!
//! The reader times each load-through call on a full cache, and drops those that loaded. The
//! writer alternates a key from the reader's Zipf distribution with a new one, as fast as the cache
//! lets it, so a cache with faster writes is disturbed more often. The reader waits for each call,
//! so a stall is one sample however long it lasts. It needs two idle cores.
//!
//! A second table has eight readers and eight writers, for when threads outnumber the cores.

mod common;

use std::hint::black_box;
use std::num::NonZeroUsize;
use std::slice;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::runtime;
use tokio::sync::oneshot;

use common::caches::{Contender, Cortado, Moka, Origin, Quick};
use common::lane::{self, BURST};
use common::median;
use common::table::{self, Line};
use common::work::{Operation, Work};

/// How many threads read, and how many write.
const PAIRS: [usize; 2] = [1, 8];
const ENTRIES: usize = 100_000;
/// Every other write is of a new key.
const WRITES_PER_NEW_KEY: usize = 2;
/// Long enough for the slowest cache to have some tens of samples above its p99.9.
const TURN: Duration = Duration::from_millis(100);
/// Untimed, while the policies learn which keys are popular.
const WARM_UP_ROUNDS: usize = 5;
const ROUNDS: usize = 25;
const PERCENTILES: [f64; 3] = [50.0, 99.0, 99.9];

/// Nanoseconds at each of `PERCENTILES`.
type Spread = [f64; PERCENTILES.len()];

struct Turn {
    hits: Spread,
    hit_percent: f64,
    million_writes_per_second: f64,
}

fn main() {
    if !common::benchmarking() {
        return;
    }
    let reads = Arc::new(Work::hits_when_full(ENTRIES));
    let writes = Arc::new(reads.with_new_keys(Operation::Insert, WRITES_PER_NEW_KEY, 0));
    for pairs in PAIRS.into_iter().filter_map(NonZeroUsize::new) {
        let mut caches = [
            turns_of::<Cortado<_, _>>(&reads, &writes, pairs),
            turns_of::<Moka<_, _>>(&reads, &writes, pairs),
            turns_of::<Quick<_, _>>(&reads, &writes, pairs),
        ];
        let (timer, rounds): (Vec<Spread>, Vec<[Turn; 3]>) = (0..WARM_UP_ROUNDS + ROUNDS)
            .map(|_| (timer_alone(), caches.each_mut().map(|turn| turn())))
            .unzip();
        println!("\nReaders: {pairs}. Writers: {pairs}.");
        print(&timer[WARM_UP_ROUNDS..], &rounds[WARM_UP_ROUNDS..]);
    }
}

/// Fills a cache, and gives what runs its next turn.
fn turns_of<'a, C: Contender<u64, u64>>(
    reads: &'a Arc<Work<u64>>,
    writes: &'a Arc<Work<u64>>,
    pairs: NonZeroUsize,
) -> Box<dyn FnMut() -> Turn + 'a> {
    let (_, cache) = lane::start::<C, _, _>(reads, NonZeroUsize::MIN);
    let one_thread = |_| {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_time()
            .build();
        runtime.expect("the system can start a runtime")
    };
    let threads = Vec::from_iter((0..pairs.get()).map(|pair| [pair; 2].map(one_thread)));
    let (mut read_so_far, mut written) = (0, 0);
    Box::new(move || {
        let (stop, mut writers, mut readers) =
            (Arc::new(AtomicBool::new(false)), Vec::new(), Vec::new());
        for (pair, [writer, reader]) in threads.iter().enumerate() {
            let offset = |work: &Work<u64>| pair * work.requests.len() / pairs;
            let (begin, begun) = oneshot::channel();
            writers.push(writer.spawn(write(
                cache.clone(),
                writes.clone(),
                written + offset(writes),
                begin,
                stop.clone(),
            )));
            readers.push(reader.spawn(read(
                cache.clone(),
                reads.clone(),
                read_so_far + offset(reads),
                begun,
            )));
        }
        threads[0][0].block_on(async {
            let (mut hits, mut misses, mut writes_per_second) = (Vec::new(), 0, 0.0);
            for reader in readers {
                let (times, missed) = reader.await.expect("no reader panics");
                hits.extend(times);
                misses += missed;
            }
            stop.store(true, Relaxed);
            for writer in writers {
                let (count, time) = writer.await.expect("no writer panics");
                written += count / pairs;
                writes_per_second += count as f64 / time.as_secs_f64();
            }
            read_so_far += (hits.len() + misses) / pairs;
            Turn {
                hit_percent: 100.0 * hits.len() as f64 / (hits.len() + misses) as f64,
                million_writes_per_second: writes_per_second / 1e6,
                hits: spread(hits),
            }
        })
    })
}

/// Writes from the request at `first` until stopped, and gives how many writes took how long.
async fn write<C: Contender<u64, u64>>(
    cache: Arc<C>,
    work: Arc<Work<u64>>,
    first: usize,
    begin: oneshot::Sender<()>,
    stop: Arc<AtomicBool>,
) -> (usize, Duration) {
    begin.send(()).expect("the reader waits");
    let (started, mut count) = (Instant::now(), 0);
    while !stop.load(Relaxed) {
        lane::drive(cache.clone(), work.clone(), first + count, BURST).await;
        count += BURST;
    }
    // So that no backlog runs into the next cache's turn.
    cache.catch_up().await;
    (count, started.elapsed())
}

/// Reads for a turn from the request at `first`, and gives the time of each hit and the number of misses.
async fn read<C: Contender<u64, u64>>(
    cache: Arc<C>,
    work: Arc<Work<u64>>,
    first: usize,
    writer_has_begun: oneshot::Receiver<()>,
) -> (Vec<Duration>, usize) {
    let (all, first) = (&work.requests, first % work.requests.len());
    let mut keys = all[first..].iter().chain(all.iter().cycle());
    writer_has_begun.await.expect("the writer starts");
    let (mut hits, mut misses) = (Vec::new(), 0);
    let end = Instant::now() + TURN;
    while Instant::now() < end {
        for key in keys.by_ref().take(BURST) {
            // So that fetching the key is not timed.
            let key = black_box(*key);
            let started = Instant::now();
            let loads = cache.read(slice::from_ref(&key), Origin::Ready).await;
            let time = started.elapsed();
            if loads == 0 {
                hits.push(time);
            } else {
                misses += 1;
            }
        }
        tokio::task::yield_now().await;
    }
    (hits, misses)
}

/// What a call that did nothing would measure.
fn timer_alone() -> Spread {
    /// A hundred samples above the p99.9.
    const SAMPLES: usize = 100_000;
    spread((0..SAMPLES).map(|_| Instant::now().elapsed()).collect())
}

fn spread(mut times: Vec<Duration>) -> Spread {
    PERCENTILES.map(|percentile| {
        let rank = (times.len() as f64 * percentile / 100.0) as usize;
        times.select_nth_unstable(rank).1.as_nanos() as f64
    })
}

/// Every figure is the median over the rounds.
fn print(timer: &[Spread], rounds: &[[Turn; 3]]) {
    let of_each = |figure: &dyn Fn(&Turn) -> f64| {
        [0, 1, 2].map(|cache| median(rounds.iter().map(|turns| figure(&turns[cache]))))
    };
    let lines: Vec<Line> = (PERCENTILES.iter().enumerate())
        .map(|(index, percentile)| Line {
            work: format!("p{percentile} of a hit"),
            figures: of_each(&|turn| turn.hits[index]).into(),
            note: format!("{:.0}", median(timer.iter().map(|spread| spread[index]))),
        })
        .collect();
    table::print("ns", "Timer alone, ns (not subtracted)", &lines);
    println!(
        "\nIn the same order, {:.1?}% of reads hit, beside {:.2?} million writes a second.",
        of_each(&|turn| turn.hit_percent),
        of_each(&|turn| turn.million_writes_per_second),
    );
}
