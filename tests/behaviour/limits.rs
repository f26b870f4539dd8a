//! `max_concurrent_loads` and `max_queued_loads`: who runs, who waits and who is refused.

use cortado::{AsyncCache, Config, ErrorKind};
use tokio::time::Instant;

use crate::builder::assert_names;
use crate::origin::{FIRST, Fate, Origin};
use crate::support::*;
use crate::ways::{WAYS, Way, pairs};

/// Running and queued loads.
fn traffic(cache: &AsyncCache<u64, u64>) -> (u64, u64) {
    let stats = cache.stats();
    (stats.loads_running, stats.loads_queued)
}

/// Checks that the cache is idle, and has neither lost nor gained a permit.
pub async fn assert_permits(cache: &AsyncCache<u64, u64>, permits: u64) {
    cache.settle().await;
    assert_eq!(traffic(cache), (0, 0));
    let origin = Origin::default();
    origin.set_latency(millis(100));
    let mut calls = Vec::new();
    for key in 900..=900 + permits {
        calls.push(start(Way::Single.read(cache, &origin, key)).await);
    }
    assert_eq!(origin.running(), permits);
    for call in calls {
        assert_eq!(call.end().await.unwrap(), FIRST);
    }
    cache.check_invariants().unwrap();
}

fn one_at_a_time() -> (AsyncCache<u64, u64>, Origin) {
    let cache = roomy!(
        AsyncCache,
        max_concurrent_loads(1),
        max_queued_loads(2),
        load_timeout(secs(10))
    );
    (cache, Origin::default())
}

#[tokio::test(start_paused = true)]
async fn loads_take_turns_in_order_and_past_the_queue_are_refused() {
    for (running, way) in pairs() {
        let (cache, origin) = one_at_a_time();
        origin.set_latency(secs(1));
        let began = Instant::now();
        let mut calls = Vec::new();
        for (way, key) in [(running, 1), (way, 2), (way, 3), (Way::Single, 3)] {
            calls.push(start(way.read(&cache, &origin, key)).await);
        }
        assert_eq!(
            kind(at_once(way.read(&cache, &origin, 4))),
            ErrorKind::Overloaded
        );
        assert_eq!((traffic(&cache), cache.stats().loads), ((1, 2), 1));
        for (call, ends) in calls.into_iter().zip([1, 2, 3, 3]) {
            assert_eq!(call.end().await.unwrap(), FIRST);
            assert_eq!(began.elapsed(), secs(ends));
        }
        let stats = cache.stats();
        assert_eq!((stats.misses, stats.joined, stats.loads), (5, 1, 3));
        assert_eq!(origin.peak(), 1);
        assert_permits(&cache, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn at_the_limit_a_refused_closure_is_not_called_and_hits_and_writes_go_on() {
    let origin = Origin::default();
    let cache = roomy!(
        AsyncCache,
        max_concurrent_loads(1),
        max_queued_loads(0),
        refresh_after_write(secs(0)),
        failure_backoff(secs(9), secs(9))
    );
    let stall = origin.stall_next_read();
    let busy = start(origin.through(&cache, 1)).await;
    assert_eq!(kind(origin.through(&cache, 2).await), ErrorKind::Overloaded);
    assert_eq!(
        kind(origin.all_through(&cache, &[2, 3]).await),
        ErrorKind::Overloaded
    );
    assert_eq!(origin.reads(), 1);
    assert_eq!(cache.get_with_blocking(3, |_| Ok(0)).unwrap(), 0);
    assert_eq!(at_once(origin.through(&cache, 3)).unwrap(), 0);
    origin.write_through(&cache, 4, 0).await.unwrap();
    stall.release();
    busy.end().await.unwrap();
    assert_eq!(
        origin.through(&cache, 2).await.unwrap(),
        FIRST,
        "a refusal is no failure"
    );
}

#[tokio::test(start_paused = true)]
async fn g2_time_in_the_queue_counts_toward_the_timeout() {
    for way in WAYS {
        let (cache, origin) = one_at_a_time();
        origin.set_latency(secs(6));
        let began = Instant::now();
        let first = start(way.read(&cache, &origin, 1)).await;
        let second = start(way.read(&cache, &origin, 2)).await;
        assert_eq!(kind(way.read(&cache, &origin, 3).await), ErrorKind::Timeout);
        assert_eq!(kind(second.end().await), ErrorKind::Timeout);
        assert_eq!(began.elapsed(), secs(10));
        first.end().await.unwrap();
        assert_permits(&cache, 1).await;
    }
}

/// One permit that key 1 holds for a second, and a refresh of `KEY` in the queue.
async fn with_a_queued_refresh(queue: usize) -> (cortado::AsyncLoadingCache<u64, u64>, Origin) {
    let origin = Origin::default();
    let cache = loading!(
        origin.clone(),
        max_concurrent_loads(1),
        max_queued_loads(queue),
        refresh_after_write(secs(20)),
        expire_after_write(millis(20_500))
    );
    cache.insert(KEY, 0);
    pass(secs(20)).await;
    origin.set_latency(secs(1));
    drop(waiting(cache.get(1)));
    assert_eq!(at_once(cache.get(KEY)).unwrap(), 0);
    run_tasks().await;
    assert_eq!(traffic(&cache), (1, 1));
    (cache, origin)
}

#[tokio::test(start_paused = true)]
async fn a_refresh_gives_way_to_a_caller_who_came_later() {
    for way in WAYS {
        let (cache, origin) = with_a_queued_refresh(9).await;
        let began = Instant::now();
        way.read(&cache, &origin, 2).await.unwrap();
        assert_eq!(began.elapsed(), secs(2));
        assert_permits(&cache, 1).await;
        assert_eq!(held(&cache, KEY), Some(FIRST));
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_displaces_a_refresh_from_a_full_queue() {
    let (cache, origin) = with_a_queued_refresh(1).await;
    let caller = start(Way::Single.read(&cache, &origin, 2)).await;
    assert_eq!(held(&cache, KEY), Some(0));
    assert_eq!(caller.end().await.unwrap(), FIRST);
    assert_permits(&cache, 1).await;
    assert_eq!(origin.reads(), 2);
    assert_eq!(cache.get(KEY).await.unwrap(), FIRST);
}

#[tokio::test(start_paused = true)]
async fn g4_a_queued_refresh_that_a_caller_waits_for_no_longer_gives_way() {
    for queue in [1, 9] {
        let (cache, origin) = with_a_queued_refresh(queue).await;
        let began = Instant::now();
        pass(millis(600)).await;
        let waiter = start(origin.through(&cache, KEY)).await;
        let _later = start(Way::Single.read(&cache, &origin, 2)).await;
        assert_eq!(waiter.end().await.unwrap(), FIRST);
        assert_eq!(began.elapsed(), secs(2));
    }
}

#[tokio::test(start_paused = true)]
async fn g12_no_end_of_a_load_or_of_its_caller_leaks_a_permit() {
    for (running, queued) in pairs() {
        for fate in [Fate::Answer, Fate::Fail, Fate::Panic] {
            for upset in 0..5 {
                let (cache, origin) = one_at_a_time();
                origin.set_fate(fate);
                origin.set_latency(secs(1));
                let first = start(running.read(&cache, &origin, 1)).await;
                let second = start(queued.read(&cache, &origin, 2)).await;
                let third = start(Way::Single.read(&cache, &origin, 3)).await;
                match upset {
                    0 => first.abort().await,
                    1 => second.abort().await,
                    2 => cache.invalidate_all(),
                    3 => origin.set_latency(YEAR),
                    _ => {}
                }
                let answered = fate == Fate::Answer && upset != 3;
                assert_eq!(third.end().await.is_ok(), answered, "{fate:?} {upset}");
                assert_eq!(origin.peak(), 1);
                assert_permits(&cache, 1).await;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_queued_load_outlives_its_caller_and_g3_a_write_fences_it() {
    let (cache, origin) = one_at_a_time();
    origin.set_latency(secs(1));
    drop([1, 2, 3].map(|key| waiting(Way::Single.read(&cache, &origin, key))));
    cache.insert(3, 30);
    cache.close().await;
    assert_eq!(sorted(cache.iter()), [(1, FIRST), (2, FIRST), (3, 30)]);
}

#[tokio::test(start_paused = true)]
async fn g12_the_last_handle_drops_queued_loads_unstarted() {
    let (cache, origin) = one_at_a_time();
    origin.set_latency(secs(1));
    drop([1, 2, 3].map(|key| waiting(Way::Single.read(&cache, &origin, key))));
    run_tasks().await;
    drop(cache);
    run_tasks().await;
    assert_eq!((origin.reads(), origin.running(), alive_tasks()), (1, 0, 0));
}

#[test]
fn g14_a_stopped_runtime_gives_back_its_permits_and_places() {
    for way in [Way::Single, Way::Bulk] {
        for polled in [false, true] {
            let (cache, origin) = one_at_a_time();
            let (first, second) = (paused_runtime(), paused_runtime());
            origin.set_latency(secs(1));
            let start_on = |runtime: &tokio::runtime::Runtime, key| {
                let _context = runtime.enter();
                waiting(way.read(&cache, &origin, key))
            };
            let doomed = [start_on(&first, 1), start_on(&first, 2)];
            let survivor = start_on(&second, 3);
            if polled {
                first.block_on(run_tasks());
            }
            drop(first);
            assert_eq!(
                doomed.map(|call| kind(at_once(call))),
                [ErrorKind::Cancelled; 2]
            );
            assert_eq!(second.block_on(survivor).unwrap(), FIRST);
            second.block_on(assert_permits(&cache, 1));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn new_limits_apply_at_once_and_end_no_load() {
    let origin = Origin::default();
    let cache = roomy!(AsyncCache, max_concurrent_loads(1), max_queued_loads(9));
    let limit = |running, queued| {
        let mut config = Config::default();
        config.max_concurrent_loads = Some(running);
        config.max_queued_loads = Some(queued);
        cache.reconfigure(&config)
    };
    origin.set_latency(secs(1));
    drop([1, 2, 3, 4, 5, 6].map(|key| waiting(Way::Single.read(&cache, &origin, key))));
    limit(3, 9).unwrap();
    run_tasks().await;
    assert_eq!((origin.running(), traffic(&cache)), (3, (3, 3)));
    limit(2, 1).unwrap();
    assert_eq!(kind(origin.through(&cache, 7).await), ErrorKind::Overloaded);
    pass(secs(1)).await;
    assert_eq!((origin.running(), traffic(&cache)), (2, (2, 1)));
    assert_names(limit(0, 1), &["max_concurrent_loads"]);
    cache.settle().await;
    assert_eq!(cache.len(), 6);
    assert_permits(&cache, 2).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_limit_holds_on_two_threads_with_callers_that_give_up() {
    let origin = Origin::default();
    let cache = roomy!(AsyncCache, max_concurrent_loads(3));
    let mut callers = tokio::task::JoinSet::new();
    for (key, way) in (1_000..7_000).zip(WAYS.into_iter().cycle()) {
        let read = origin.lazy_read(key);
        let origin = origin.clone();
        let caller = callers.spawn(way.get(&cache, key, async move {
            let _at_the_origin = origin.read(key);
            tokio::task::yield_now().await;
            drop(_at_the_origin);
            read.await
        }));
        if key % 5 == 0 {
            caller.abort();
        }
    }
    while let Some(caller) = callers.join_next().await {
        assert!(caller.map_or_else(|end| end.is_cancelled(), |value| value.is_ok()));
    }
    cache.settle().await;
    assert!(origin.peak() <= 3, "{}", origin.peak());
    assert_eq!(traffic(&cache), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn g13_limits_may_be_huge_but_not_zero_or_a_queue_alone() {
    let builder = || AsyncCache::<u64, u64>::builder().unbounded();
    assert_names(
        builder().max_concurrent_loads(0).build(),
        &["max_concurrent_loads"],
    );
    assert_names(
        builder().max_queued_loads(1).build(),
        &["max_queued_loads", "max_concurrent_loads"],
    );
    let cache = roomy!(
        AsyncCache,
        max_concurrent_loads(usize::MAX),
        max_queued_loads(usize::MAX)
    );
    assert_eq!(Origin::default().through(&cache, KEY).await.unwrap(), FIRST);
}
