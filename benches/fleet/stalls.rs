//! The longest that another instance's change holds this one's thread.
//!
//! The measuring task yields in a loop on a current-thread runtime, so each of its turns waits for
//! one slice of each of the cache's tasks. Values own memory, and there is a listener. The thread's
//! processor time leaves out the moments when another program had the core.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::time::{ClockId, clock_gettime};

use crate::rig::{Instance, Rig, builder, tier_stats, value};
use crate::support::PATIENCE;

const ENTRIES: u64 = 1_000_000;
const SMALL_TAGS: u64 = 1_000;
/// The machine itself stalls now and then, so each row shows every round's longest.
const ROUNDS: usize = 3;
const AIM: Duration = Duration::from_millis(2);
/// The turns watched after the last removal, in which a cleared cache frees its policies.
const LAST_TURNS: usize = 1_000;

#[derive(Clone, Copy)]
enum Change {
    Tag,
    ManyTags,
    All,
    Gap,
}

#[derive(Default)]
struct Turns {
    longest: Duration,
    longest_cpu: Duration,
    over_aim: u64,
}

fn thread_time() -> Result<Duration> {
    Ok(clock_gettime(ClockId::ThreadCPUTime).try_into()?)
}

impl Turns {
    async fn take_one(&mut self) -> Result<()> {
        let (started, used) = (Instant::now(), thread_time()?);
        tokio::task::yield_now().await;
        let cpu = thread_time()? - used;
        self.longest = self.longest.max(started.elapsed());
        self.longest_cpu = self.longest_cpu.max(cpu);
        self.over_aim += u64::from(cpu >= AIM);
        Ok(())
    }
}

/// A cache that is full, and has sent nothing to Redis.
async fn full(rig: &Rig, tags: u64) -> Result<Instance> {
    let builder = builder()
        .max_capacity(ENTRIES)
        .tags(move |key| vec![(key % tags).to_string()])
        .removal_listener(|_, value, _| drop(black_box(value)));
    let cache = rig.join(builder).await?;
    for key in 0..ENTRIES {
        cache.get_with_blocking(key, |_| Ok(value()))?;
        if key.is_multiple_of(1_000) {
            tokio::task::yield_now().await;
        }
    }
    cache.settle().await;
    ensure!(cache.len() == ENTRIES, "only {} entries", cache.len());
    Ok(cache)
}

/// Returns the turns, and how long the whole change took.
async fn watch(change: Change) -> Result<(Turns, Duration)> {
    let tags = match change {
        Change::ManyTags => SMALL_TAGS,
        _ => 1,
    };
    let mut rig = Rig::start().await?;
    let (writer, cache) = (rig.join(builder()).await?, full(&rig, tags).await?);
    let gaps = tier_stats(&cache).gaps;
    let flush = match change {
        Change::Tag | Change::ManyTags => {
            (0..tags).for_each(|tag| writer.invalidate_tag(&tag.to_string()));
            None
        }
        Change::All => {
            writer.invalidate_all();
            None
        }
        // In a task, so that no turn goes unmeasured while it waits for the answer.
        Change::Gap => Some(tokio::spawn(async move {
            rig.query::<()>(&["FLUSHALL"]).await.map(|()| rig)
        })),
    };
    let is_done = || match change {
        Change::Gap => tier_stats(&cache).gaps > gaps,
        _ => cache.stats().invalidations == ENTRIES,
    };
    let (mut turns, started) = (Turns::default(), Instant::now());
    while !is_done() {
        ensure!(started.elapsed() < PATIENCE, "the change was not applied");
        turns.take_one().await?;
    }
    let whole = started.elapsed();
    for _ in 0..LAST_TURNS {
        turns.take_one().await?;
    }
    if let Some(flush) = flush {
        flush.await??;
    }
    Ok((turns, whole))
}

pub async fn report() -> Result<()> {
    println!(
        "\n| Remote change of 1,000,000 entries | Longest hold, ms | In thread CPU time, ms \
         | Holds over {AIM:?} of CPU | Whole change, ms |"
    );
    println!("| --- | ---: | ---: | ---: | ---: |");
    for (name, change) in [
        ("one tag", Change::Tag),
        ("1,000 tags at once", Change::ManyTags),
        ("clear-all", Change::All),
        ("gap", Change::Gap),
    ] {
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push(watch(change).await?);
        }
        let each = |time: fn(&(Turns, Duration)) -> Duration| {
            let millis = rounds.iter().map(|round| time(round).as_secs_f64() * 1e3);
            Vec::from_iter(millis.map(|millis| format!("{millis:.1}"))).join(", ")
        };
        println!(
            "| {name} | {} | {} | {} | {} |",
            each(|(turns, _)| turns.longest),
            each(|(turns, _)| turns.longest_cpu),
            rounds.iter().map(|(turns, _)| turns.over_aim).sum::<u64>(),
            each(|(_, whole)| *whole),
        );
    }
    Ok(())
}
