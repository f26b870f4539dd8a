//! `settle` and `close`.

use cortado::{AsyncLoadingCache, ErrorKind, Reload, Status};
use tokio_test::{assert_pending, assert_ready};

use crate::origin::{FIRST, Origin};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn settle_waits_for_earlier_loads_even_fenced_ones_but_not_for_later_ones() {
    let (cache, origin) = fixture();
    let [stored, fenced, _later] = [(); 3].map(|()| origin.stall_next_read());
    drop([1, 2].map(|key| waiting(origin.through(&cache, key))));
    cache.invalidate(2);
    let mut settle = waiting(cache.settle());
    drop(waiting(origin.through(&cache, 3)));

    stored.release();
    run_tasks().await;
    assert_pending!(settle.poll());
    fenced.release();
    run_tasks().await;
    assert!(settle.is_woken());
    let settled = tokio::time::timeout(secs(1), settle).await;
    assert!(settled.is_ok(), "it waited for the later load");
}

#[tokio::test(start_paused = true)]
async fn settle_finishes_maintenance_and_notices() {
    let notices = Notices::default();
    let cache = roomy!(AsyncCache, removal_listener(notices.listener()));
    (0..ROOMY + 5).for_each(|key| cache.insert(key, 0));
    cache.settle().await;
    assert_eq!((cache.len(), notices.take().len()), (ROOMY, 5));
}

#[tokio::test(start_paused = true)]
async fn close_refuses_new_loads_and_lets_running_ones_finish() {
    let (cache, origin) = fixture();
    let stall = origin.stall_next_read();
    let running = waiting(origin.through(&cache, KEY));
    let close = waiting(cache.close());
    assert_eq!(kind(origin.through(&cache, OTHER).await), ErrorKind::Closed);

    stall.release();
    close.await;
    assert_eq!(at_once(running).unwrap(), FIRST);
    assert_eq!(origin.through(&cache, KEY).await.unwrap(), FIRST);
    assert_ready!(tokio_test::task::spawn(cache.close()).poll());
}

#[tokio::test(start_paused = true)]
async fn a_closed_cache_serves_due_values_without_refreshing() {
    let origin = Origin::default();
    let cache = AsyncLoadingCache::builder(origin.clone()).unbounded();
    let cache = cache.refresh_after_write(secs(0)).build().unwrap();
    cache.insert(KEY, 0);
    cache.close().await;
    assert_eq!(cache.get(KEY).await.unwrap(), 0);
    assert_eq!(kind(cache.refresh(KEY).await), ErrorKind::Closed);
    run_tasks().await;
    assert_eq!(origin.reads(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_due_hit_on_a_closed_cache_does_not_claim_to_be_refreshing() {
    let cache = roomy!(AsyncCache, refresh_after_write(secs(1)));
    cache.insert(KEY, 0);
    pass(secs(1)).await;
    cache.close().await;
    let (_, status) = cache
        .get_entry_with(KEY, |_, _| async { Ok(Reload::Unchanged) })
        .await
        .unwrap();
    assert_eq!(status, Status::Hit);
}
