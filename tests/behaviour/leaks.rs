//! G12: nothing outlives its use.

use std::future::pending;

use cortado::{AsyncCache, AsyncLoadingCache, LoadError};

use crate::origin::Origin;
use crate::support::*;
use crate::tracked::{Tracked, Tracker};

#[tokio::test(start_paused = true)]
async fn g12_no_key_outlives_its_failed_hung_or_fenced_load() {
    let tracker = Tracker::default();
    let cache = AsyncCache::<Tracked, Tracked>::builder().max_capacity(10);
    let cache = cache.build().unwrap();
    cache.settle().await;
    for id in 0..300 {
        let load = |key: Tracked| async move {
            tokio::time::sleep(secs(1)).await;
            match key.id % 3 {
                0 => Err(LoadError::from("down")),
                1 => pending().await,
                _ => Ok(key),
            }
        };
        drop(waiting(cache.get_with(tracker.track(id), load)));
        if id % 3 == 2 {
            cache.invalidate(tracker.track(id));
        }
    }
    pass(secs(70)).await;
    assert_eq!(tracker.live(), 0);
    assert!(alive_tasks() <= 1);
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn g12_the_last_handle_drops_every_key_and_value_with_no_notice() {
    let (tracker, notices) = (Tracker::default(), Notices::default());
    let record = notices.listener();
    let cache = AsyncCache::<Tracked, Tracked>::builder()
        .max_capacity(ROOMY)
        .expire_after_write(secs(100))
        .removal_listener(move |key, value, cause| record(key.id, value.id, cause))
        .build()
        .unwrap();
    (0..50).for_each(|id| cache.insert(tracker.track(id), tracker.track(id)));
    cache.settle().await;
    // No maintenance has run since these were written.
    (50..55).for_each(|id| cache.insert(tracker.track(id), tracker.track(id)));
    let last = cache.clone();
    drop(cache);
    assert_eq!(tracker.live(), 110);

    drop(last);
    run_tasks().await;
    assert_eq!((tracker.live(), alive_tasks()), (0, 0));
    assert_eq!(notices.take(), []);
}

#[tokio::test(start_paused = true)]
async fn g12_the_last_handle_aborts_loads_refreshes_and_fenced_loads() {
    let origin = Origin::default();
    let cache = roomy!(AsyncCache, refresh_after_write(secs(0)));
    origin.set_latency(secs(30));
    cache.insert(KEY, 0);
    origin.through(&cache, KEY).await.unwrap();
    drop([1, 2].map(|key| waiting(origin.through(&cache, key))));
    cache.invalidate(2);
    run_tasks().await;
    assert_eq!(origin.running(), 3);

    drop(cache);
    run_tasks().await;
    assert_eq!((origin.running(), alive_tasks()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn g12_a_weak_handle_keeps_neither_cache_nor_loader_alive() {
    let tracker = Tracker::default();
    let pool = tracker.track(5);
    let load = move |_: u64| {
        let pool = pool.clone();
        async move { Ok(pool.id) }
    };
    let loading = AsyncLoadingCache::builder_fn(load).unbounded();
    let loading = loading.build().unwrap();
    let weak = loading.downgrade();
    let weak_shared = AsyncCache::downgrade(&loading);
    let weak_plain = cortado::Cache::downgrade(&loading);

    assert_eq!(weak.clone().upgrade().unwrap().get(KEY).await.unwrap(), 5);
    assert_eq!(weak_shared.upgrade().unwrap().get_if_present(KEY), Some(5));
    assert_eq!(weak_plain.upgrade().unwrap().get_if_present(KEY), Some(5));
    drop(loading);
    assert!(weak.upgrade().is_none());
    assert!(weak_shared.upgrade().is_none() && weak_plain.upgrade().is_none());
    run_tasks().await;
    assert_eq!(tracker.live(), 0);
}
