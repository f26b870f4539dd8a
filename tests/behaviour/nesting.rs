//! G5 under a limit: a load that a loader starts or joins runs on that loader's permit.

use cortado::{AsyncCache, ErrorKind, LoadError};
use tokio::time::{Instant, sleep};

use crate::limits::assert_permits;
use crate::origin::{Batched, Call, FIRST, Origin};
use crate::support::*;
use crate::ways::{WAYS, Way, pairs};

fn one_permit() -> (AsyncCache<u64, u64>, Origin) {
    let origin = Origin::default();
    origin.set_latency(secs(1));
    (roomy!(AsyncCache, max_concurrent_loads(1)), origin)
}

/// A loader that works for a second, and then adds one to what `inner` gives.
async fn after_a_second(inner: Call<u64>) -> Result<u64, LoadError> {
    sleep(secs(1)).await;
    Ok(inner.await? + 1)
}

#[tokio::test(start_paused = true)]
async fn g5_nested_loads_need_neither_a_permit_nor_a_place_in_the_queue() {
    for (outer, middle) in pairs() {
        for inner in WAYS {
            let origin = Origin::default();
            let cache = roomy!(AsyncCache, max_concurrent_loads(1), max_queued_loads(0));
            let third = inner.read(&cache, &origin, 3);
            let second = middle.get(&cache, 2, async { Ok(third.await? + 1) });
            let first = outer.get(&cache, 1, after_a_second(second));
            assert_eq!(first.await.unwrap(), FIRST + 2, "{inner:?}");
            cache.settle().await;
            assert_eq!(cache.stats().loads_running, 0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g5_a_queued_load_that_a_loader_joins_runs_at_once_and_alone() {
    for (outer, queued) in pairs() {
        for joining in WAYS {
            let ((cache, origin), began) = (one_permit(), Instant::now());
            let join = joining.read(&cache, &origin, 2);
            let first = start(outer.get(&cache, 1, after_a_second(join))).await;
            let bystander = start(Way::Single.read(&cache, &origin, 3)).await;
            let second = start(queued.read(&cache, &origin, 2)).await;
            assert_eq!(first.end().await.unwrap(), FIRST + 1, "{joining:?}");
            assert_eq!(began.elapsed(), secs(2));
            bystander.end().await.unwrap();
            second.end().await.unwrap();
            assert_eq!(origin.peak(), 1);
            assert_permits(&cache, 1).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g5_a_permit_reaches_through_a_second_cache() {
    for (middle, inner) in pairs() {
        for between in [roomy!(AsyncCache), one_permit().0] {
            let (cache, origin) = one_permit();
            let third = inner.read(&cache, &origin, 2);
            let second = middle.get(&between, 1, after_a_second(third));
            let first = Way::Single.get(&cache, 1, after_a_second(second));
            assert_eq!(first.await.unwrap(), FIRST + 2);
            assert_permits(&cache, 1).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g5_a_permit_reaches_through_another_caller_s_load_in_a_second_cache() {
    // The load in between asks for a permit before the permit's holder joins it, and after.
    for delay in [500, 1_500].map(millis) {
        for (middle, inner) in pairs() {
            let ((cache, origin), between) = (one_permit(), roomy!(AsyncCache));
            let join = Way::Single.read(&between, &origin, 1);
            let first = start(Way::Single.get(&cache, 1, after_a_second(join))).await;
            let third = inner.read(&cache, &origin, 2);
            let second = middle.get(&between, 1, async move {
                sleep(delay).await;
                Ok(third.await?)
            });
            assert_eq!(second.await.unwrap(), FIRST, "{delay:?}");
            assert_eq!(first.end().await.unwrap(), FIRST + 1);
            assert_permits(&cache, 1).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_permit_of_one_cache_is_none_in_another() {
    let ((limited, origin), (outer, _)) = (one_permit(), one_permit());
    let _busy = start(Way::Single.read(&limited, &origin, 1)).await;
    let inner = Way::Single.read(&limited, &origin, 2);
    let loaded = Way::Single.get(&outer, 1, async { Ok(inner.await?) }).await;
    assert_eq!((loaded.unwrap(), origin.peak()), (FIRST, 1));
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_a_loader_sets_off_waits_for_a_permit_of_its_own() {
    let (_, origin) = one_permit();
    let cache = roomy!(
        AsyncCache,
        max_concurrent_loads(1),
        refresh_after_write(secs(0))
    );
    cache.insert(2, 0);
    let (hit, read) = (Way::Single.read(&cache, &origin, 2), origin.lazy_read(1));
    let load = async { Ok(hit.await? + read.await?) };
    assert_eq!(Way::Single.get(&cache, 1, load).await.unwrap(), FIRST);
    cache.settle().await;
    assert_eq!((origin.reads(), origin.peak()), (2, 1));
}

#[tokio::test(start_paused = true)]
async fn g5_a_loader_may_start_or_join_a_batch() {
    for joins in [false, true] {
        for outer in WAYS {
            let (_, origin) = one_permit();
            let cache = loading!(
                Batched(origin.clone()),
                max_concurrent_loads(1),
                batch_loads(9, millis(2))
            );
            let handle = cache.clone();
            let inner = Box::pin(async move { handle.get(2).await });
            let first = start(outer.get(&cache, 1, after_a_second(inner))).await;
            if joins {
                drop([2, 3].map(|key| waiting(cache.get(key))));
            }
            assert_eq!(first.end().await.unwrap(), FIRST + 1, "{outer:?} {joins}");
            assert_eq!(origin.reads(), 1);
            assert_permits(&cache, 1).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g5_a_cycle_through_a_queued_load_is_found() {
    let ((cache, origin), began) = (one_permit(), Instant::now());
    let ring = |key, next| {
        let next = Way::Single.read(&cache, &origin, next);
        Way::Single.get(&cache, key, after_a_second(next))
    };
    let first = start(ring(1, 2)).await;
    assert_eq!(kind(ring(2, 1).await), ErrorKind::Cycle);
    assert_eq!(kind(first.end().await), ErrorKind::Cycle);
    assert_eq!(began.elapsed(), secs(2));
    assert_permits(&cache, 1).await;
}

#[tokio::test(start_paused = true)]
async fn g5_a_permit_reaches_through_a_line_of_writes() {
    let (cache, origin) = one_permit();
    let write = origin.write_through(&cache, KEY, 2);
    let loader = after_a_second(Box::pin(async { write.await.map(|()| 0) }));
    let holder = start(Way::Single.get(&cache, 1, loader)).await;
    let queued = Way::Single.read(&cache, &origin, 2);
    let earlier = cache.write_with(KEY, |_| async { Ok(cortado::Op::Put(queued.await?)) });
    earlier.await.unwrap();
    assert_eq!(holder.end().await.unwrap(), 1);
    assert_permits(&cache, 1).await;
}

#[tokio::test(start_paused = true)]
async fn g5_limited_caches_whose_loaders_read_each_other_all_succeed() {
    for (outer, inner) in pairs() {
        // A ring of caches, each with every permit held by a loader that reads from the next.
        for (ring, permits, reads) in [(2, 1, 1), (3, 1, 1), (2, 4, 1), (2, 1, 3)] {
            let (began, origin) = (Instant::now(), one_permit().1);
            let limited = |_| roomy!(AsyncCache, max_concurrent_loads(permits));
            let caches = Vec::from_iter((0..ring).map(limited));
            let mut calls = Vec::new();
            for (at, key) in (0..ring).flat_map(|at| (0..permits as u64).map(move |key| (at, key)))
            {
                let read = |n| inner.read(&caches[(at + 1) % ring], &origin, 100 + 10 * key + n);
                let all = futures_util::future::try_join_all((0..reads).map(read));
                let load = after_a_second(Box::pin(async { Ok(all.await?[0]) }));
                calls.push(start(outer.get(&caches[at], key, load)).await);
            }
            for call in calls {
                assert_eq!(call.end().await.unwrap(), FIRST + 1);
            }
            assert!(began.elapsed() <= secs(1 + ring as u64 * reads));
            assert_eq!(origin.peak(), permits as u64);
            for cache in &caches {
                assert_permits(cache, permits as u64).await;
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_bulk_loader_that_reads_many_keys_from_a_limited_cache_keeps_to_its_limit() {
    let (outer, origin) = (roomy!(AsyncCache), Origin::default());
    origin.set_latency(millis(10));
    let inner = loading!(origin.clone(), max_concurrent_loads(32));
    let load = |keys: Vec<u64>| async move { Ok(Vec::from_iter(inner.get_all(keys).await?)) };
    let rows = outer.get_all_with(0..10_000, load).await.unwrap();
    assert_eq!((rows.len(), origin.peak()), (10_000, 32));
}
