//! `--overload`: more misses over HTTP than the database can answer, and then few again.
//!
//! Reads are sent on a schedule, whether or not earlier ones were answered, as independent users
//! send them. Each is of another product, so a fresh answer takes a query of its own. Goodput is
//! the number of fresh answers a second: the queries whose result reached a caller.

use std::{ops::Range, time::Duration};

use anyhow::{Result, bail, ensure};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::{
    reader::{Answer, Reader},
    report::percentile,
    service::{Caches, Catalog},
    throttle::{self, Finished, NOMINAL_CAPACITY},
};

const SECOND: Duration = Duration::from_secs(1);
/// Long enough for the cache to begin refusing loads, and for one slow second to matter little.
const OVERLOADED: Range<usize> = 3..15;
/// Leaves three seconds that must be normal, after those allowed for recovery.
const SECONDS: usize = OVERLOADED.end + RECOVERY_SECONDS + 2;
/// Reads a second outside the overload.
const NORMAL_RATE: u32 = NOMINAL_CAPACITY / 2;
/// Each waiting read holds two sockets, so more would exceed macOS's default of 256 open files.
const OVERLOAD_RATE: u32 = NOMINAL_CAPACITY * 2;
/// When an impatient caller gives up. It is less than the `load_timeout` of `overload.toml`.
const PATIENCE: Duration = SECOND;
/// Longer than the lifetime in `overload.toml`, with its jitter.
const UNTIL_EXPIRED: Duration = Duration::from_millis(1_200);

/// What the cache guarantees: this share of the origin's capacity, and recovery in this time.
const MIN_GOODPUT_PERCENT: f64 = 90.0;
const RECOVERY_SECONDS: usize = 2;
/// The bounds of a normal second. They allow for a pause of the whole process on a busy machine.
const NORMAL_FRESH_PERCENT: usize = 90;
const NORMAL_MEDIAN: Duration = throttle::DELAY.saturating_mul(3);
const NORMAL_QUEUE: u64 = 2 * throttle::SLOTS as u64;

/// One planned read.
struct Read<'a> {
    sku: &'a str,
    /// Whether the cache holds an expired value of the product.
    has_stale: bool,
    /// Whether the caller gives up after [`PATIENCE`].
    impatient: bool,
}

/// How a read ended.
struct Outcome {
    /// `None` if the caller gave up.
    answer: Option<Answer>,
    latency: Duration,
}

/// A read counts in the second in which it ends.
#[derive(Default)]
struct Callers {
    fresh: usize,
    stale: usize,
    refused: usize,
    timed_out: usize,
    gave_up: usize,
    /// Of all of these.
    latencies: Vec<Duration>,
}

#[derive(Default)]
struct Second {
    /// From 1.
    number: usize,
    callers: Callers,
    begun: u64,
    finished: Finished,
    /// The cache's loads as the second ended.
    running: u64,
    queued: u64,
}

/// Prints a row for each second. Fails unless goodput holds, and all is soon normal again.
pub async fn run(catalog: &Catalog, caches: &Caches, skus: &[String]) -> Result<()> {
    let reader = Reader::start(catalog).await?;
    let plan = plan(skus);
    for read in plan.iter().flatten().filter(|read| read.has_stale) {
        let outdated = reader.outdated(read.sku);
        caches.products.insert(read.sku.to_owned(), outdated);
    }
    sleep(UNTIL_EXPIRED).await;
    let throttle = catalog.database.throttle();

    print_heading();
    let (mut seconds, mut waiting) = (Vec::new(), JoinSet::new());
    let mut start = Instant::now();
    let (mut begun_before, mut finished_before) = (catalog.database.queries(), throttle.finished());
    for (number, reads) in (1..).zip(&plan) {
        for (position, read) in (0..).zip(reads) {
            sleep_until(start + SECOND * position / rate(number)).await;
            waiting.spawn(read.send(&reader));
        }
        start += SECOND;
        sleep_until(start).await;

        let (begun, finished) = (catalog.database.queries(), throttle.finished());
        let stats = caches.products.stats();
        ensure!(
            stats.hits == 0,
            "a read was a hit, but --overload needs misses: keep expire_after_write at 1s or less"
        );
        let second = Second {
            number,
            callers: Callers::collect(&mut waiting)?,
            begun: begun - begun_before,
            finished: finished - finished_before,
            running: stats.loads_running,
            queued: stats.loads_queued,
        };
        second.print();
        seconds.push(second);
        (begun_before, finished_before) = (begun, finished);
    }
    println!();
    // Both are run, so that a failure of one does not hide the other's figure.
    check_goodput(&seconds).and(check_recovery(&seconds))
}

fn rate(second: usize) -> u32 {
    match OVERLOADED.contains(&second) {
        true => OVERLOAD_RATE,
        false => NORMAL_RATE,
    }
}

/// Each second's reads, with equal numbers of the four kinds.
fn plan(skus: &[String]) -> Vec<Vec<Read<'_>>> {
    // Shuffled, since a regular pattern would let the queue serve only some kinds.
    let mut rng = fastrand::Rng::with_seed(1);
    let mut reads = skus.iter().enumerate().map(|(index, sku)| Read {
        sku,
        has_stale: index % 2 == 0,
        impatient: index % 4 < 2,
    });
    let second = |number| {
        let mut reads: Vec<_> = reads.by_ref().take(rate(number) as usize).collect();
        rng.shuffle(&mut reads);
        reads
    };
    (1..=SECONDS).map(second).collect()
}

/// Capacity comes from the queries' own times, so a slow machine does not count against the cache.
fn check_goodput(seconds: &[Second]) -> Result<()> {
    let (mut fresh, mut finished) = (0, Finished::default());
    for second in seconds.iter().filter(|s| OVERLOADED.contains(&s.number)) {
        fresh += second.callers.fresh;
        finished = finished + second.finished;
    }
    let (goodput, capacity) = (fresh as f64 / OVERLOADED.len() as f64, finished.capacity());
    let percent = 100.0 * goodput / capacity;
    println!(
        "Under overload callers got {goodput:.1} fresh answers a second: \
         {percent:.1}% of the {capacity:.1} that the database can do."
    );
    ensure!(
        percent >= MIN_GOODPUT_PERCENT,
        "goodput under overload was {percent:.1}% of the database's capacity, \
         below {MIN_GOODPUT_PERCENT}%"
    );
    Ok(())
}

fn check_recovery(seconds: &[Second]) -> Result<()> {
    let after = seconds.iter().filter(|s| s.number >= OVERLOADED.end);
    let last_abnormal = after.rev().find(|second| !second.is_normal());
    let normal_from = last_abnormal.map_or(OVERLOADED.end, |second| second.number + 1);
    let took = normal_from - OVERLOADED.end;
    ensure!(
        took <= RECOVERY_SECONDS,
        "not back to normal within {RECOVERY_SECONDS} s of the overload's end: see second {}",
        normal_from - 1
    );
    println!("All was normal from second {normal_from}, {took} s after the overload ended.");
    Ok(())
}

impl Read<'_> {
    fn send(&self, reader: &Reader) -> impl Future<Output = Result<Outcome>> + use<> {
        let (read, impatient) = (reader.read(self.sku), self.impatient);
        async move {
            let start = Instant::now();
            let answer = match impatient {
                true => timeout(PATIENCE, read).await.ok(),
                false => Some(read.await),
            };
            Ok(Outcome {
                answer: answer.transpose()?,
                latency: start.elapsed(),
            })
        }
    }
}

impl Callers {
    /// Counts the reads that have ended, and leaves the others.
    fn collect(reads: &mut JoinSet<Result<Outcome>>) -> Result<Self> {
        let mut callers = Self::default();
        while let Some(outcome) = reads.try_join_next() {
            let Outcome { answer, latency } = outcome??;
            match answer {
                Some(Answer::Current) => callers.fresh += 1,
                Some(Answer::Outdated) => callers.stale += 1,
                Some(Answer::Refused) => callers.refused += 1,
                Some(Answer::TimedOut) => callers.timed_out += 1,
                Some(Answer::Failed) => bail!("a query failed: check the database"),
                None => callers.gave_up += 1,
            }
            callers.latencies.push(latency);
        }
        callers.latencies.sort_unstable();
        Ok(callers)
    }
}

fn print_heading() {
    println!(
        "\nThe database runs {} queries at once, of {:?} each: at most {NOMINAL_CAPACITY} a second.\n",
        throttle::SLOTS,
        throttle::DELAY,
    );
    println!("{:16}{:59}database", "", "callers");
    println!(
        "second  reads   fresh  stale  refused  timed out  gave up  p50 ms  p99 ms  \
         begun  finished  running  queued"
    );
}

impl Second {
    fn is_normal(&self) -> bool {
        let Callers {
            fresh, latencies, ..
        } = &self.callers;
        *fresh > 0
            && 100 * fresh >= NORMAL_FRESH_PERCENT * latencies.len()
            && percentile(latencies, 50) <= NORMAL_MEDIAN
            && self.queued <= NORMAL_QUEUE
    }

    fn print(&self) {
        let callers = &self.callers;
        println!(
            "{:6}  {:5}   {:5}  {:5}  {:7}  {:9}  {:7}  {:6}  {:6}  {:5}  {:8}  {:7}  {:6}",
            self.number,
            rate(self.number),
            callers.fresh,
            callers.stale,
            callers.refused,
            callers.timed_out,
            callers.gave_up,
            percentile(&callers.latencies, 50).as_millis(),
            percentile(&callers.latencies, 99).as_millis(),
            self.begun,
            self.finished.queries,
            self.running,
            self.queued,
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A run in which callers get `fresh` answers a second.
    fn seconds(fresh: usize, query_time: Duration) -> Vec<Second> {
        let second = |number| Second {
            number,
            callers: Callers {
                fresh,
                latencies: vec![query_time; fresh],
                ..Callers::default()
            },
            finished: Finished {
                queries: 1,
                busy: query_time,
            },
            ..Second::default()
        };
        (1..=SECONDS).map(second).collect()
    }

    #[test]
    fn goodput_is_judged_against_the_speed_that_queries_had() {
        assert!(check_goodput(&seconds(58, throttle::DELAY)).is_ok());
        assert!(check_goodput(&seconds(57, throttle::DELAY)).is_err());
        assert!(check_goodput(&seconds(29, throttle::DELAY * 2)).is_ok());
    }

    #[test]
    fn a_queue_slow_answers_or_errors_may_outlast_the_overload_by_two_seconds() {
        let faults: [fn(&mut Second); 4] = [
            |second| second.queued = 100,
            |second| second.callers.latencies.fill(SECOND),
            |second| second.callers.fresh /= 2,
            |second| second.callers = Callers::default(),
        ];
        for fault in faults {
            for (late, passes) in [(2, true), (3, false), (5, false)] {
                let mut seconds = seconds(32, throttle::DELAY);
                let last_overloaded = OVERLOADED.end - 2;
                fault(&mut seconds[last_overloaded + late]);
                assert_eq!(check_recovery(&seconds).is_ok(), passes, "{late}");
            }
        }
    }
}
