//! Whether the cost of a load grows with the number of other loads or caches.
//!
//! Each row is timed at one size and at ten times that. A linear cost gives a ratio of about 1.

use std::future::pending;
use std::time::{Duration, Instant};

use cortado::{AsyncCache, AsyncLoadingCache};
use futures_util::FutureExt;
use futures_util::future::join_all;

const SMALL: u64 = 6_000;
const LIMIT: usize = 32;

fn cache(limit: Option<usize>) -> AsyncCache<u64, u64> {
    let builder = AsyncCache::builder().unbounded();
    let builder = limit
        .into_iter()
        .fold(builder, |b, max| b.max_concurrent_loads(max));
    builder.load_timeout(Duration::MAX).build().unwrap()
}

fn limited_loader() -> AsyncLoadingCache<u64, u64> {
    let load = |key| tokio::time::sleep(Duration::from_millis(1)).map(move |()| Ok(key));
    let builder = AsyncLoadingCache::builder_fn(load).unbounded();
    builder.max_concurrent_loads(LIMIT).build().unwrap()
}

async fn invalidate_a_hung_key(rounds: u64, limit: Option<usize>) {
    let cache = cache(limit);
    for _ in 0..rounds {
        cache.invalidate(0);
        assert!(cache.get_with(0, |_| pending()).now_or_never().is_none());
    }
}

async fn read_a_second_cache_in_bulk(keys: u64, other_caches: u64) {
    let _others = Vec::from_iter((0..other_caches).map(|_| {
        let builder = AsyncCache::<u64, u64>::builder().max_capacity(1);
        builder.max_concurrent_loads(1).build().unwrap()
    }));
    let inner = limited_loader();
    let load = |keys: Vec<u64>| async move { Ok(Vec::from_iter(inner.get_all(keys).await?)) };
    let rows = cache(None).get_all_with(0..keys, load).await.unwrap();
    assert_eq!(rows.len() as u64, keys);
}

async fn queue_a_burst(keys: u64) {
    let cache = limited_loader();
    let results = join_all((0..keys).map(|key| cache.get(key))).await;
    assert!(results.iter().all(Result::is_ok));
}

/// Microseconds for each unit of work: the best of three, on a paused clock.
fn cost<F: Future>(size: u64, work: impl Fn(u64) -> F) -> f64 {
    let once = |_| {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        let began = Instant::now();
        runtime.block_on(work(size));
        began.elapsed().as_secs_f64() * 1e6 / size as f64
    };
    (0..3).map(once).fold(f64::MAX, f64::min)
}

fn row<F: Future>(name: &str, work: impl Fn(u64) -> F) {
    let (small, large) = (cost(SMALL, &work), cost(10 * SMALL, &work));
    println!(
        "| {name} | {small:.1} | {large:.1} | {:.2} |",
        large / small
    );
}

fn main() {
    println!("| Work | µs each, of {SMALL} | of {} | ratio |", 10 * SMALL);
    println!("| --- | ---: | ---: | ---: |");
    row("a burst of misses, queued", queue_a_burst);
    row("a hung key, invalidated and read", |n| {
        invalidate_a_hung_key(n, None)
    });
    row("the same with a limit", |n| {
        invalidate_a_hung_key(n, Some(LIMIT))
    });
    row("a bulk loader reads a limited cache", |n| {
        read_a_second_cache_in_bulk(n, 0)
    });
    row("the same, with a cache built for every six keys", |n| {
        read_a_second_cache_in_bulk(n, n / 6)
    });
}
