//! G10: the capacity is one real, global bound.

use std::sync::Arc;

use cortado::{AsyncCache, Cache};

use crate::cores::cores;
use crate::origin::Origin;
use crate::support::*;

/// A value is a clone of one `Arc`, whose count is then the number of live values.
type Counted = Arc<()>;
const CAPACITY: u64 = 10_000;

fn live(token: &Counted) -> u64 {
    Arc::strong_count(token) as u64 - 1
}

/// Inserts new keys from two threads, and checks the number of live values after each.
fn flood(cache: &Cache<u64, Counted>, token: &Counted, inserts: u64) {
    const PENDING_PER_CORE: u64 = 128;
    let limit = CAPACITY + PENDING_PER_CORE * cores() + 2;
    on_two_threads(|thread| {
        for n in 0..inserts / 2 {
            cache.insert(2 * n + thread, Arc::clone(token));
            let live = live(token);
            assert!(live <= limit, "{live} live values, over {limit}");
        }
    });
}

/// An unoptimised build does a twentieth of the five million.
const INSERTS: u64 = if cfg!(debug_assertions) {
    250_000
} else {
    5_000_000
};

#[test]
fn g10_two_writers_cannot_outrun_eviction() {
    let (cache, token) = (Cache::builder().max_capacity(CAPACITY), Counted::default());
    let cache = cache.build().unwrap();
    flood(&cache, &token, INSERTS);
    assert_eq!(live(&token), CAPACITY, "with no further call");
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn g10_the_bound_holds_while_the_maintenance_task_is_starved() {
    let cache = AsyncCache::builder().max_capacity(CAPACITY);
    let cache = cache.removal_listener(|_, _, _| ()).build().unwrap();
    let token = Counted::default();
    cache.insert(0, Arc::clone(&token));
    run_tasks().await;
    flood(&cache, &token, INSERTS / 4);
    pass(PROMPTLY).await;
    assert_eq!(live(&token), CAPACITY, "with no further call");
}

#[tokio::test(start_paused = true)]
async fn g10_invalidate_all_is_no_way_round_the_bound() {
    let cache = AsyncCache::builder().max_capacity(CAPACITY);
    let (cache, token) = (cache.build().unwrap(), Counted::default());
    for _ in 0..3 {
        cache.insert(0, Arc::clone(&token));
        flood(&cache, &token, 2 * CAPACITY);
        cache.invalidate_all();
    }
}

#[test]
fn g10_the_whole_capacity_is_usable_however_small() {
    for capacity in [1, 2, 3, 7, 64, 100, 1_000] {
        let cache = Cache::<u64, u64>::builder().max_capacity(capacity);
        let cache = cache.build().unwrap();
        let count = |keys| (0..keys).filter_map(|key| held(&cache, key)).count() as u64;
        (0..capacity).for_each(|key| cache.insert(key, 0));
        assert_eq!(count(capacity), capacity);
        (capacity..3 * capacity).for_each(|key| cache.insert(key, 0));
        assert_eq!(count(3 * capacity), capacity);
        cache.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn g10_one_write_too_many_is_evicted_with_no_further_call() {
    let (origin, notices) = (Origin::default(), Notices::default());
    let cache = roomy!(AsyncCache, removal_listener(notices.listener()));
    (0..ROOMY).for_each(|key| cache.insert(key, 0));
    pass(secs(100)).await;
    origin.through(&cache, ROOMY).await.unwrap();
    pass(PROMPTLY).await;
    assert_eq!(notices.take().len(), 1);
    cache.insert(ROOMY + 1, 0);
    pass(PROMPTLY).await;
    assert_eq!(notices.take().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn g10_capacity_zero_keeps_nothing_but_shares_loads() {
    let cache = AsyncCache::builder().max_capacity(0).build().unwrap();
    let origin = Origin::default();
    origin.set_latency(secs(1));
    let both = tokio::try_join!(origin.through(&cache, KEY), origin.through(&cache, KEY));
    assert!(both.is_ok());
    assert_eq!((origin.reads(), held(&cache, KEY)), (1, None));
}
