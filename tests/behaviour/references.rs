//! The sweep behind `weak_values`, `collect_when` and `soft_values`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cortado::RemovalCause::Collected;
use cortado::{AsyncCache, Clock, EvictionPolicy};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_weak_value_goes_with_no_call_once_only_the_cache_holds_it() {
    let notices = Notices::default();
    let record = notices.listener();
    let cache = AsyncCache::<u64, Arc<u64>>::builder()
        .unbounded()
        .weak_values();
    let cache = cache.removal_listener(move |key, value, cause| record(key, *value, cause));
    let cache = cache.build().unwrap();
    let inserted = Arc::new(0);
    cache.insert(KEY, inserted.clone());
    let loaded = cache
        .get_with(OTHER, |_| async { Ok(Arc::new(1)) })
        .await
        .unwrap();
    for (key, value) in [(KEY, inserted), (OTHER, loaded)] {
        pass(secs(60)).await;
        assert_eq!(notices.take(), []);
        let expected = (key, *value, Collected);
        drop(value);
        pass(PROMPTLY).await;
        assert_eq!(notices.take(), [expected]);
    }
    assert_eq!((cache.stats().collections, cache.stats().evictions), (2, 0));
    cache.check_invariants().unwrap();
    drop(cache);
    run_tasks().await;
    assert_eq!(alive_tasks(), 0);
}

#[test]
fn maintenance_collects_everything_that_is_dead_and_g8_survives_a_panic() {
    let dead = |&key: &u64, _: &u64| {
        assert_ne!(key, KEY, "planned");
        key % 2 == 0
    };
    let cache = roomy!(Cache, collect_when(dead));
    (0..ROOMY).for_each(|key| cache.insert(key, 0));
    cache.run_maintenance();
    assert_eq!(
        sorted(cache.iter().map(|(key, _)| key)),
        Vec::from_iter((1..ROOMY).step_by(2))
    );
    cache.check_invariants().unwrap();
}

#[test]
fn writes_alone_sweep_a_cache_with_no_task() {
    let clock = Clock::manual();
    let cache = roomy!(
        Cache,
        clock(clock.clone()),
        collect_when(|&key, _| key == KEY)
    );
    cache.insert(KEY, 0);
    for value in 0..10_000 {
        clock.advance(millis(10));
        cache.insert(OTHER, value);
    }
    assert_eq!(held(&cache, KEY), None);
}

#[test]
fn shedding_takes_the_coldest_and_stops_at_a_floor_for_each_shortage() {
    let (short, notices) = (Arc::new(AtomicBool::new(false)), Notices::default());
    let gauge = short.clone();
    let cache = roomy!(
        Cache,
        eviction_policy(EvictionPolicy::Lru),
        soft_values(move || gauge.load(SeqCst)),
        eviction_listener(notices.listener())
    );
    (0..800).for_each(|n| cache.insert(n, n));
    for (is_short, coldest) in [
        (false, 0),
        (true, 600),
        (true, 600),
        (false, 600),
        (true, 750),
    ] {
        short.store(is_short, SeqCst);
        cache.run_maintenance();
        assert_eq!(
            sorted(cache.iter().map(|(key, _)| key)),
            Vec::from_iter(coldest..800)
        );
    }
    assert_eq!(
        notices.take(),
        Vec::from_iter((0..750).map(|n| (n, n, Collected)))
    );
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn g8_an_unbounded_cache_sheds_with_no_call_after_its_gauge_panicked() {
    let first = AtomicBool::new(true);
    let gauge = move || !first.swap(false, SeqCst) || panic!("planned");
    let cache = AsyncCache::<u64, u64>::builder().unbounded();
    let cache = cache.soft_values(gauge).build().unwrap();
    (0..400).for_each(|key| cache.insert(key, 0));
    pass(secs(100)).await;
    assert_eq!(cache.iter().count(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_shortage_sheds_a_large_cache_to_its_floor_in_one_round() {
    let short = Arc::new(AtomicBool::new(false));
    let probe = short.clone();
    let cache = AsyncCache::builder()
        .unbounded()
        .soft_values(move || probe.load(SeqCst))
        .build()
        .unwrap();
    (0..20_000_u64).for_each(|key| cache.insert(key, key));
    cache.settle().await;
    short.store(true, SeqCst);
    pass(secs(2)).await;
    assert_eq!(cache.len(), 5_000);
}

#[test]
fn a_sweep_ends_though_writers_keep_giving_it_more_to_shed() {
    let writer = Arc::new(std::sync::OnceLock::<cortado::WeakCache<u64, u64>>::new());
    let slot = writer.clone();
    let refill = move |key: u64, value, _| {
        if let Some(cache) = slot.get().and_then(|cache| cache.upgrade())
            && key < 100_000
        {
            cache.insert(key + 100, value);
        }
    };
    let cache = roomy!(
        Cache,
        soft_values(|| true),
        removal_listener(refill),
        clock(Clock::manual())
    );
    (0..100).for_each(|key| cache.insert(key, key));
    writer.set(cache.downgrade()).unwrap();
    cache.run_maintenance();
    assert!((1..1_000).contains(&cache.stats().collections));
}
