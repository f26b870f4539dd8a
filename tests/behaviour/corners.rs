//! Where two features meet.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cortado::{AsyncCache, Clock, ErrorKind, Op, Reload, Status};

use crate::origin::{FIRST, Origin};
use crate::support::{KEY, OTHER, kind, pass, roomy, run_tasks, secs, waiting};

#[tokio::test(start_paused = true)]
async fn g2_a_stuck_blocking_load_frees_its_key_for_async_callers_at_the_timeout() {
    let (clock, origin) = (Clock::manual(), Origin::default());
    let cache = roomy!(AsyncCache, load_timeout(secs(1)), clock(clock.clone()));
    let stuck = cache.get_with_blocking(KEY, |_| {
        clock.advance(secs(2));
        drop(waiting(origin.through(&cache, KEY)));
        Ok(0)
    });
    run_tasks().await;
    assert_eq!(
        (stuck.unwrap(), cache.get_if_present(KEY)),
        (0, Some(FIRST))
    );
}

#[tokio::test(start_paused = true)]
async fn g4_no_refresh_starts_while_a_write_would_discard_it() {
    let (cache, origin) = (
        roomy!(AsyncCache, refresh_after_write(secs(1))),
        Origin::default(),
    );
    cache.insert(KEY, 0);
    pass(secs(1)).await;
    let _write = waiting(cache.write_with(KEY, |_| std::future::pending::<Result<Op<u64>, _>>()));
    origin.through(&cache, KEY).await.unwrap();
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

#[tokio::test(start_paused = true)]
async fn g6_a_bulk_load_that_fails_for_want_of_another_key_is_an_error() {
    let (cache, other) = (roomy!(AsyncCache), roomy!(AsyncCache));
    let call = cache.get_all_with([KEY], |_| async move {
        other
            .get_entry_with(OTHER, |_, _| async { Ok(Reload::Unchanged) })
            .await?;
        Ok(Vec::new())
    });
    assert_eq!(kind(call.await), ErrorKind::Missing);
}

#[tokio::test(start_paused = true)]
async fn a_shortage_sheds_a_large_cache_to_its_floor_in_one_round() {
    let short = Arc::new(AtomicBool::new(false));
    let probe = short.clone();
    let cache = AsyncCache::builder()
        .unbounded()
        .soft_values(move || probe.load(Ordering::SeqCst))
        .build()
        .unwrap();
    (0..20_000_u64).for_each(|key| cache.insert(key, key));
    cache.settle().await;
    short.store(true, Ordering::SeqCst);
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
