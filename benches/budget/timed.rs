//! What advice and a budget cost a hit or a write, and how long moving a share holds a thread.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::Result;
use cortado::{Budget, Cache};
use rustix::time::{ClockId, clock_gettime};

use crate::common::{keys, median};

const ENTRIES: usize = 100_000;
const ROUNDS: usize = 31;
/// About what an entry of two words is charged.
const ENTRY_BYTES: u64 = 105;

type Numbers = Cache<u64, u64>;

/// The median of `on`'s time over `off`'s, in turns.
fn ratio(off: &Numbers, on: &Numbers, threads: usize, work: impl Fn(&Numbers) + Sync) -> f64 {
    let time = |cache| {
        let began = Instant::now();
        std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(|| work(cache))));
        began.elapsed().as_secs_f64()
    };
    median((0..ROUNDS).map(|_| time(on) / time(off)))
}

pub fn hits() -> Result<()> {
    let (all, popular) = (keys::distinct(ENTRIES), keys::zipf(ENTRIES, 1 << 20));
    let bounded = || Numbers::builder().max_capacity(ENTRIES as u64);
    let budget = Budget::bytes(ENTRIES as u64 * ENTRY_BYTES * 5 / 4);
    let pairs = [
        ("track_sizing", bounded(), bounded().track_sizing()),
        (
            "budget",
            bounded().weigher(|_, _| 1),
            Numbers::builder().budget(&budget, |_, _| 0),
        ),
    ];
    println!("time with the option, over time without it, on one thread and on two");
    for (name, off, on) in pairs {
        let (off, on) = (off.build()?, on.build()?);
        all.iter()
            .for_each(|&key| [&off, &on].iter().for_each(|cache| cache.insert(key, key)));
        let both = |work: &(dyn Fn(&Numbers) + Sync)| {
            [1, 2].map(|threads| ratio(&off, &on, threads, work))
        };
        let read = |cache: &Numbers, keys: &[u64]| {
            keys.iter()
                .for_each(|key| _ = black_box(cache.get_if_present(key)))
        };
        println!(
            "{name:13} Zipf hits    {:.2?} ({} entries)",
            both(&|cache| read(cache, &popular)),
            on.len()
        );
        println!(
            "{name:13} even hits    {:.2?}",
            both(&|cache| (0..5).for_each(|_| read(cache, &all)))
        );
        println!(
            "{name:13} new keys     {:.2?}",
            both(&|cache| (0..ENTRIES).for_each(|_| cache.insert(fastrand::u64(..), 0)))
        );
    }
    Ok(())
}

fn thread_time() -> Result<Duration> {
    Ok(clock_gettime(ClockId::ThreadCPUTime).try_into()?)
}

/// A newcomer takes half of the budget from a full member. Each write's time is the thread's own, so that
/// a busy machine does not count.
pub fn stalls() -> Result<()> {
    println!("the longest write in ms, and the writes over 2 ms");
    for (megabytes, giver_bytes) in [
        (16, 0),
        (64, 0),
        (256, 0),
        (64, 1_000),
        (256, 1_000),
        (1_024, 1_000),
    ] {
        let budget = Budget::bytes(megabytes << 20);
        let join = |bytes| {
            Cache::<u64, Box<[u8]>>::builder()
                .budget(&budget, move |_, _| bytes)
                .build()
        };
        let fill = |cache: &Cache<u64, Box<[u8]>>, bytes: u64| -> Result<(f64, usize)> {
            let (mut longest, mut over, mut last) = (Duration::ZERO, 0, thread_time()?);
            for key in 0..budget.total() / (bytes + ENTRY_BYTES) {
                cache.insert(key, vec![1; bytes as usize].into());
                let now = thread_time()?;
                let took = now - std::mem::replace(&mut last, now);
                (longest, over) = (
                    longest.max(took),
                    over + usize::from(took > Duration::from_millis(2)),
                );
            }
            Ok((longest.as_secs_f64() * 1e3, over))
        };
        let giver = join(giver_bytes)?;
        let (filling, entries) = (fill(&giver, giver_bytes)?, giver.len());
        let moving = fill(&join(4_000)?, 4_000)?;
        println!(
            "{megabytes:5} MiB, {entries:8} entries to {:8}: moving {moving:.2?}, first filling {filling:.2?}",
            giver.len()
        );
    }
    Ok(())
}
