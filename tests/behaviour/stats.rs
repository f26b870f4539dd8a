//! G15: the counters add up.

use cortado::{AsyncLoadingCache, Stats};
use futures_util::future::join_all;

use crate::origin::{Fate, Origin};
use crate::support::*;

fn lookups(stats: Stats) -> (u64, u64, u64) {
    (stats.hits, stats.misses, stats.joined)
}

#[test]
fn g15_only_lookups_count_as_hits_and_misses() {
    let cache = roomy!(Cache);
    assert!(cache.stats().hit_ratio().is_finite());
    cache.insert(KEY, 0);
    for key in [KEY, KEY, KEY, OTHER] {
        cache.get_if_present(key);
        cache.peek(key);
    }
    cache.invalidate(KEY);
    assert_eq!(lookups(cache.stats()), (3, 1, 0));
    assert_eq!(cache.stats().hit_ratio(), 0.75);
}

#[tokio::test(start_paused = true)]
async fn g15_a_caller_who_shares_a_load_is_a_miss_and_joined() {
    let (cache, origin) = fixture();
    origin.set_latency(secs(1));
    join_all((0..10).map(|_| origin.through(&cache, KEY))).await;
    origin.through(&cache, KEY).await.unwrap();
    assert_eq!(lookups(cache.stats()), (1, 10, 9));
    assert_eq!(cache.stats().loads, 1);
}

#[tokio::test(start_paused = true)]
async fn g15_loads_include_refreshes_and_every_kind_of_failure() {
    let origin = Origin::default();
    let cache = AsyncLoadingCache::builder(origin.clone()).unbounded();
    let cache = cache.refresh_after_write(secs(1)).build().unwrap();
    cache.get(KEY).await.unwrap();
    pass(secs(2)).await;
    cache.get(KEY).await.unwrap();
    cache.settle().await;
    for fate in [Fate::Fail, Fate::Panic] {
        origin.set_fate(fate);
        cache.get(OTHER).await.unwrap_err();
    }
    let _hung = origin.stall_next_read();
    cache.get(OTHER).await.unwrap_err();

    let stats = cache.stats();
    assert_eq!((stats.loads, origin.reads()), (5, 5));
    assert_eq!((stats.refreshes, stats.load_failures), (1, 3));
    assert_eq!(lookups(stats), (1, 4, 0));
}

#[tokio::test(start_paused = true)]
async fn g15_a_refused_miss_is_a_miss_and_no_load() {
    let (cache, origin) = fixture();
    cache.close().await;
    origin.through(&cache, KEY).await.unwrap_err();
    assert_eq!(
        (lookups(cache.stats()), cache.stats().loads),
        ((0, 1, 0), 0)
    );
}

#[test]
fn g15_counts_from_threads_that_have_ended_are_kept() {
    let cache = roomy!(Cache);
    cache.insert(0, 0);
    for _ in 0..5 {
        on_two_threads(|_| (0..10_000).for_each(|n| _ = cache.get_if_present(n % 2)));
    }
    assert_eq!(lookups(cache.stats()), (50_000, 50_000, 0));
}

#[tokio::test(start_paused = true)]
async fn stats_can_be_switched_off() {
    let cache = roomy!(AsyncCache, record_stats(false));
    for key in (0..2 * ROOMY).flat_map(|key| [key, key]) {
        Origin::default().through(&cache, key).await.unwrap();
    }
    cache.settle().await;
    let stats = cache.stats();
    assert_eq!((stats.loads, stats.evictions), (0, 0));
    assert_eq!(lookups(stats), (0, 0, 0));
}

#[tokio::test]
async fn g15_a_miss_whose_tag_function_panics_is_still_a_miss() {
    let builder = cortado::AsyncCache::<u64, u64>::builder().max_capacity(10);
    let cache = builder.tags(|_| panic!("no tags")).build().unwrap();
    assert!(cache.get_with(1, |_| async { Ok(1) }).await.is_err());
    assert!(cache.get_with_inline(1, async { Ok(1) }).await.is_err());
    assert!(
        cache
            .get_all_with([1], |_| async { Ok(vec![]) })
            .await
            .is_err()
    );
    let blocking = std::panic::AssertUnwindSafe(|| cache.get_with_blocking(1, |_| Ok(1)));
    assert!(std::panic::catch_unwind(blocking).is_err());
    assert_eq!(lookups(cache.stats()), (0, 4, 0));
}
