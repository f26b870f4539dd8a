//! A hit through `entry` beside one through `get_with`: `cargo bench --bench entry`.
//!
//! The calls take short turns on one cache, so that the machine's drift falls on all alike.

use std::hint::black_box;
use std::io;
use std::time::{Duration, Instant};

use cortado::AsyncCache;

const HITS_PER_TURN: usize = 200_000;
const TURNS: usize = 61;
const HOUR: Duration = Duration::from_secs(3_600);

type Cache = AsyncCache<u64, u64>;

/// Defines a loop of hits. Each is a function of its own, with its own loader type, as in a handler.
macro_rules! hits {
    ($name:ident, |$cache:ident, $key:ident| $call:expr) => {
        #[inline(never)]
        async fn $name($cache: &Cache, keys: &[u64]) -> f64 {
            let began = Instant::now();
            for &$key in keys {
                black_box($call);
            }
            began.elapsed().as_secs_f64()
        }
    };
}

async fn load<E>(key: u64) -> Result<u64, E> {
    Ok(key)
}

hits!(get_with, |cache, key| cache.get_with(key, load).await.ok());
hits!(or_load, |cache, key| cache
    .entry(key)
    .or_load(load::<io::Error>)
    .await
    .ok()
    .map(|found| found.value));
hits!(with_age, |cache, key| cache
    .entry(key)
    .or_load(load::<String>)
    .await
    .ok());
hits!(or_spawn, |cache, key| {
    let found = cache
        .entry(key)
        .or_spawn(&(), async |(), key| load::<io::Error>(key).await);
    found.await.ok().map(|found| found.value)
});

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    println!(
        "| Entries | Lifetimes | get_with, ns | or_load, × its time | or_spawn | or_load, using the age |"
    );
    println!("| ---: | --- | ---: | ---: | ---: | ---: |");
    for (entries, is_timed) in [
        (16_384, false),
        (16_384, true),
        (1_000_000, false),
        (1_000_000, true),
    ] {
        let mut builder = Cache::builder().max_capacity(2 * entries);
        if is_timed {
            builder = builder
                .refresh_after_write(HOUR)
                .expire_after_write(2 * HOUR);
        }
        let (cache, mut random) = (builder.build()?, fastrand::Rng::with_seed(1));
        (0..entries).for_each(|key| cache.insert(key, key));
        let mut keys = || Vec::from_iter((0..HITS_PER_TURN).map(|_| random.u64(..entries)));
        let mut columns = [const { Vec::new() }; 4];
        for _ in 0..TURNS {
            let base = get_with(&cache, &keys()).await;
            columns[0].push(base * 1e9 / HITS_PER_TURN as f64);
            columns[1].push(or_load(&cache, &keys()).await / base);
            columns[2].push(or_spawn(&cache, &keys()).await / base);
            columns[3].push(with_age(&cache, &keys()).await / base);
        }
        let [base, or_load, or_spawn, with_age] = columns.map(|mut column| {
            column.sort_by(f64::total_cmp);
            column[TURNS / 2]
        });
        let lifetimes = if is_timed { "yes" } else { "no" };
        println!(
            "| {entries} | {lifetimes} | {base:.1} | {or_load:.2} | {or_spawn:.2} | {with_age:.2} |"
        );
    }
    Ok(())
}
