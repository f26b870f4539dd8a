//! G9 for the eviction listener and the async listener.

use std::future::pending;
use std::sync::Arc;

use cortado::AsyncCache;
use cortado::RemovalCause::{Collected, Expired, Explicit, Replaced, Size};
use parking_lot::Mutex;

use crate::support::*;
use crate::tracked::{Tracked, Tracker};

#[tokio::test(start_paused = true)]
async fn g9_each_listener_hears_its_own_causes_though_another_panics() {
    let [all, evicted, later] = [(); 3].map(|()| Notices::default());
    let faulty = |notices: &Notices| {
        let record = notices.listener();
        move |key, value, cause| {
            record(key, value, cause);
            panic!("planned")
        }
    };
    let record = later.listener();
    let cache = roomy!(
        AsyncCache,
        weigher(|_, &value| value),
        expire_after_write(secs(60)),
        collect_when(|_, &value| value == 4),
        removal_listener(faulty(&all)),
        eviction_listener(faulty(&evicted)),
        async_removal_listener(move |key, value, cause| {
            record(key, value, cause);
            assert_ne!(value, 1, "a planned panic while making the future");
            async move { assert_ne!(value, 2, "a planned panic while polled") }
        })
    );
    let expected = [
        (1, 1, Replaced),
        (1, 2, Explicit),
        (3, 3, Expired),
        (4, 4, Collected),
        (5, 5_000, Size),
    ];
    expected
        .iter()
        .for_each(|&(key, value, _)| cache.insert(key, value));
    cache.invalidate(1);
    pass(secs(60) + PROMPTLY).await;
    assert_eq!([all.take(), later.take()], [expected; 2]);
    assert_eq!(evicted.take(), expected[2..]);
}

#[tokio::test(start_paused = true)]
async fn g9_async_notices_run_one_at_a_time_in_order_and_settle_waits_for_them() {
    let heard = Arc::new(Mutex::new(Vec::new()));
    let log = heard.clone();
    let listener = move |_, value: u64, _| {
        let log = log.clone();
        async move {
            tokio::time::sleep(secs(10 - value)).await;
            log.lock().push(value);
        }
    };
    let cache = roomy!(AsyncCache, async_removal_listener(listener));
    (0..=5).for_each(|value| cache.insert(KEY, value));
    cache.settle().await;
    assert_eq!(*heard.lock(), [0, 1, 2, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn g9_past_its_bound_the_queue_drops_and_counts_and_g12_goes_with_the_cache() {
    const QUEUE: u64 = 65_536;
    let tracker = Tracker::default();
    let cache = AsyncCache::<u64, Tracked>::builder().max_capacity(ROOMY);
    let cache = cache
        .async_removal_listener(|_, _, _| pending())
        .build()
        .unwrap();
    (0..2).for_each(|id| cache.insert(KEY, tracker.track(id)));
    pass(PROMPTLY).await;
    (0..QUEUE + 100).for_each(|id| cache.insert(KEY, tracker.track(id)));
    pass(PROMPTLY).await;
    assert_eq!(
        (cache.stats().dropped_notices, tracker.live() as u64),
        (100, QUEUE + 1)
    );
    drop(cache);
    run_tasks().await;
    assert_eq!((tracker.live(), alive_tasks()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn g11_a_hung_async_listener_does_not_stop_expiry() {
    let notices = Notices::default();
    let cache = roomy!(
        AsyncCache,
        expire_after_write(secs(5)),
        removal_listener(notices.listener()),
        async_removal_listener(|_, _, _| pending())
    );
    for key in 0..3 {
        cache.insert(key, 0);
        pass(secs(5) + PROMPTLY).await;
        assert_eq!(notices.take(), [(key, 0, Expired)]);
    }
}

#[test]
fn g14_async_notices_wait_for_the_next_runtime() {
    let notices = Notices::default();
    let record = notices.listener();
    let listener = move |key, value, cause| {
        record(key, value, cause);
        async {}
    };
    let cache = roomy!(AsyncCache, async_removal_listener(listener));
    cache.insert(KEY, 0);
    for value in 0..3 {
        cache.insert(KEY, value + 1);
        paused_runtime().block_on(cache.settle());
        assert_eq!(notices.take(), [(KEY, value, Replaced)]);
    }
}

#[tokio::test(start_paused = true)]
async fn g9_the_async_listener_still_hears_when_only_a_sync_handle_is_left() {
    let (tracker, notices) = (Tracker::default(), Notices::default());
    let record = notices.listener();
    let builder = AsyncCache::<u64, Tracked>::builder().max_capacity(ROOMY);
    let builder = builder.async_removal_listener(move |key, value, cause| {
        record(key, value.id, cause);
        async {}
    });
    let cache = cortado::Cache::clone(&builder.build().unwrap());
    run_tasks().await;

    (0..ROOMY).for_each(|id| cache.insert(id, tracker.track(id)));
    (0..ROOMY).for_each(|id| _ = cache.invalidate(id));
    pass(PROMPTLY).await;
    assert_eq!((notices.take().len() as u64, tracker.live()), (ROOMY, 0));
    drop(cache);
    run_tasks().await;
    assert_eq!(alive_tasks(), 0);
}
