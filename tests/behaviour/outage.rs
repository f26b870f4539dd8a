//! Whole stories at a service's scale: an outage and a cold start. `--nocapture` shows the figures.

use std::time::Duration;

use cortado::AsyncLoadingCache;
use futures_util::FutureExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::origin::{ABSENT, Batched, FIRST, Fate, Origin};
use crate::support::*;

const WARM_KEYS: u64 = 1_000;
const READS_PER_MILLISECOND: u64 = 10;

/// What callers saw during a stretch of traffic.
#[derive(Default)]
struct Seen {
    reads: u64,
    errors: u64,
    /// When an answer last differed from the origin's row.
    last_outdated: Duration,
}

/// Reads random warm keys at a steady rate, whether or not earlier reads have ended.
async fn traffic(cache: &AsyncLoadingCache<u64, u64>, time: Duration, row: u64) -> Seen {
    let (began, mut random) = (Instant::now(), fastrand::Rng::with_seed(1));
    let (mut seen, mut waiting) = (Seen::default(), JoinSet::new());
    let mut note = |(answer, at): (Result<u64, cortado::Error>, Duration)| {
        seen.reads += 1;
        match answer {
            Ok(value) if value == row => {}
            Ok(_) => seen.last_outdated = seen.last_outdated.max(at),
            Err(_) => seen.errors += 1,
        }
    };
    while began.elapsed() < time {
        for _ in 0..READS_PER_MILLISECOND {
            let (cache, key) = (cache.clone(), random.u64(..WARM_KEYS));
            let mut call = Box::pin(async move { (cache.get(key).await, began.elapsed()) });
            match call.as_mut().now_or_never() {
                Some(answer) => note(answer),
                None => _ = waiting.spawn(call),
            }
        }
        sleep(millis(1)).await;
    }
    waiting.join_all().await.into_iter().for_each(note);
    seen
}

#[tokio::test(start_paused = true)]
async fn a_minute_s_outage_reaches_no_caller_spares_the_origin_and_heals() {
    let origin = Origin::default();
    let cache = loading!(
        origin.clone(),
        refresh_after_write(secs(5)),
        expire_after_write(secs(10)),
        stale_if_error(secs(300)),
        failure_backoff(secs(1), secs(30)),
        seed(1)
    );
    origin.set_latency(millis(5));
    cache.get_all(0..WARM_KEYS).await.unwrap();
    // Every key is about to refresh, which gives the most tries during the outage.
    pass(secs(5)).await;

    origin.set_fate(Fate::Fail);
    let outage = traffic(&cache, secs(60), FIRST).await;
    let asked = origin.reads() - WARM_KEYS;
    origin.set_fate(Fate::Answer);
    (0..WARM_KEYS).for_each(|key| origin.write(key, 2));
    let after = traffic(&cache, secs(32), 2).await;

    let errors = outage.errors + after.errors;
    println!(
        "outage: {} reads, {errors} errors, {asked} at the origin ({:.2}%), last old value {:?} after its return",
        outage.reads,
        100.0 * asked as f64 / outage.reads as f64,
        after.last_outdated
    );
    assert_eq!((outage.reads, errors), (600_000, 0));
    assert!(asked * 50 < outage.reads);
    assert!(after.last_outdated < secs(32));
    assert!((0..WARM_KEYS).all(|key| held(&cache, key) == Some(2)));
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_cold_start_keeps_to_the_limit_and_batches_make_few_calls() {
    const KEYS: u64 = 10_000;
    const LIMIT: usize = 16;
    let (single, bulk) = (Origin::default(), Origin::default());
    let plain = loading!(single.clone(), max_concurrent_loads(LIMIT));
    let batching = loading!(
        Batched(bulk.clone()),
        max_concurrent_loads(LIMIT),
        batch_loads(100, millis(2))
    );
    for (cache, origin, most_calls) in [(plain, single, KEYS), (batching, bulk, 150)] {
        origin.set_latency(millis(20));
        let mut callers = JoinSet::new();
        for key in (ABSENT + 1..).take(KEYS as usize) {
            origin.write(key, key);
            let cache = cache.clone();
            callers.spawn(async move { assert_eq!(cache.get(key).await.unwrap(), key) });
        }
        callers.join_all().await;
        println!(
            "cold start: {} calls, at most {} at once",
            origin.reads(),
            origin.peak()
        );
        assert_eq!(origin.peak(), LIMIT as u64);
        assert!(origin.reads() <= most_calls);
        cache.check_invariants().unwrap();
    }
}
