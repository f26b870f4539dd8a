//! `batch_loads`: single misses and due refreshes share `load_all` calls.

use std::time::Duration;

use cortado::{AsyncLoadingCache, ErrorKind};
use futures_util::future::join_all;
use tokio::time::Instant;

use crate::builder::assert_names;
use crate::fencing::WRITES;
use crate::origin::{ABSENT, Batched, FIRST, Fate, Origin};
use crate::support::*;

const WAIT: Duration = secs(2);

fn in_threes() -> (AsyncLoadingCache<u64, u64>, Origin) {
    let origin = Origin::default();
    let cache = loading!(
        Batched(origin.clone()),
        batch_loads(3, WAIT),
        refresh_after_write(secs(100)),
        load_timeout(secs(10))
    );
    (cache, origin)
}

#[tokio::test(start_paused = true)]
async fn a_batch_leaves_when_full_or_when_its_first_key_has_waited() {
    let ((cache, origin), began) = (in_threes(), Instant::now());
    (1..=5).for_each(|key| origin.write(key, key * 10));
    let calls = [1, 2, 1, 3, 4].map(|key| waiting(cache.get(key)));
    run_tasks().await;
    assert_eq!(origin.batches(), [[1, 2, 3]]);
    pass(secs(1)).await;
    assert_eq!(cache.get(5).await.unwrap(), 50);
    assert_eq!(began.elapsed(), WAIT);
    assert_eq!(
        calls.map(|call| at_once(call).unwrap()),
        [10, 20, 10, 30, 40]
    );
    assert_eq!(origin.batches(), [vec![1, 2, 3], vec![4, 5]]);
    let stats = cache.stats();
    assert_eq!((stats.misses, stats.joined, stats.loads), (6, 1, 2));
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn g4_due_refreshes_share_a_batch_with_misses_and_a_failure_keeps_their_values() {
    for (fate, left) in [(Fate::Answer, FIRST), (Fate::Fail, 0), (Fate::Panic, 0)] {
        let (cache, origin) = in_threes();
        (1..=2).for_each(|key| cache.insert(key, 0));
        pass(secs(100)).await;
        origin.set_fate(fate);
        assert_eq!(
            [1, 2, 1].map(|key| at_once(cache.get(key)).unwrap()),
            [0; 3]
        );
        assert_eq!(cache.get(3).await.is_ok(), fate == Fate::Answer);
        assert_eq!(
            [1, 2].map(|key| at_once(cache.get(key)).unwrap()),
            [left; 2]
        );
        cache.settle().await;
        assert_eq!(origin.batches(), [[1, 2, 3]]);
    }
}

#[tokio::test(start_paused = true)]
async fn g6_a_key_left_out_of_a_batch_is_missing_for_its_callers_alone() {
    let (cache, _) = in_threes();
    let (found, absent) = tokio::join!(cache.get(KEY), cache.get(ABSENT));
    assert_eq!((found.unwrap(), kind(absent)), (FIRST, ErrorKind::Missing));
    assert_eq!(sorted(cache.iter()), [(KEY, FIRST)]);
}

#[tokio::test(start_paused = true)]
async fn g8_a_batch_fails_panics_or_times_out_as_one_and_frees_its_keys() {
    for (fate, latency, expected, ends) in [
        (Fate::Fail, 0, ErrorKind::Load, 2),
        (Fate::Panic, 0, ErrorKind::Panicked, 2),
        (Fate::Answer, 9, ErrorKind::Timeout, 10),
    ] {
        let ((cache, origin), began) = (in_threes(), Instant::now());
        origin.set_fate(fate);
        origin.set_latency(secs(latency));
        let first = waiting(cache.get(1));
        pass(secs(1)).await;
        assert_eq!(
            (kind(cache.get(2).await), kind(first.await)),
            (expected, expected)
        );
        assert_eq!(
            (began.elapsed(), cache.stats().load_failures),
            (secs(ends), 1)
        );
        origin.set_fate(Fate::Answer);
        origin.set_latency(secs(0));
        assert_eq!(cache.get(1).await.unwrap(), FIRST);
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_write_fences_a_key_of_a_batch_that_is_gathering_or_running() {
    for (write, left) in WRITES {
        for wait in [secs(0), WAIT] {
            let (cache, origin) = in_threes();
            origin.set_latency(secs(1));
            let early = waiting(cache.get(KEY));
            pass(wait).await;
            origin.write(KEY, 2);
            write(&cache);
            assert!(early.await.is_ok());
            assert_eq!(held(&cache, KEY), left);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g6_a_key_asked_for_again_after_a_fence_answers_both_callers() {
    let (cache, origin) = in_threes();
    let early = waiting(cache.get(KEY));
    origin.write(KEY, 2);
    cache.invalidate(KEY);
    assert_eq!(
        (cache.get(KEY).await.unwrap(), early.await.unwrap()),
        (2, 2)
    );
    assert_eq!(held(&cache, KEY), Some(2));
    assert!(
        origin.batches().iter().all(|keys| keys == &[KEY]),
        "{:?}",
        origin.batches()
    );
}

#[tokio::test(start_paused = true)]
async fn g2_a_batch_outlives_its_callers_but_g12_not_the_last_handle() {
    let (cache, origin) = in_threes();
    drop(waiting(cache.get(1)));
    cache.settle().await;
    assert_eq!(held(&cache, 1), Some(FIRST));
    drop(waiting(cache.get(2)));
    drop(cache);
    run_tasks().await;
    assert_eq!((origin.reads(), alive_tasks()), (1, 0));
}

#[test]
fn g14_a_batch_whose_runtime_stops_frees_its_keys_and_takes_no_more() {
    for polled in [false, true] {
        let ((cache, origin), first) = (in_threes(), paused_runtime());
        let call = first.block_on(async { Some(waiting(cache.get(KEY))) });
        if polled {
            first.block_on(run_tasks());
        }
        drop(first);
        assert_eq!(kind(at_once(call.unwrap())), ErrorKind::Cancelled);
        assert_eq!(paused_runtime().block_on(cache.get(KEY)).unwrap(), FIRST);
        assert_eq!(origin.batches(), [[KEY]]);
    }
}

#[tokio::test(start_paused = true)]
async fn get_all_refresh_and_closures_do_not_wait_for_a_batch() {
    let ((cache, origin), began) = (in_threes(), Instant::now());
    cache.get_all(1..=5).await.unwrap();
    cache.refresh(1).await.unwrap();
    assert_eq!(cache.get_with(KEY, |_| async { Ok(70) }).await.unwrap(), 70);
    assert_eq!(origin.batches(), [[1, 2, 3, 4, 5]]);
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn a_loader_without_load_all_loads_each_key_alone_within_the_limit() {
    let origin = Origin::default();
    let cache = loading!(
        origin.clone(),
        batch_loads(3, WAIT),
        max_concurrent_loads(2)
    );
    origin.set_latency(secs(1));
    origin.stall_next_read().end(Fate::Fail);
    let answers = join_all((1..=6).map(|key| cache.get(key))).await;
    assert_eq!(answers.iter().filter(|answer| answer.is_ok()).count(), 5);
    cache.get_all(10..20).await.unwrap();
    assert_eq!((origin.reads(), origin.peak()), (16, 2));
}

#[tokio::test(start_paused = true)]
async fn a_failed_batch_gives_each_key_its_stale_value_or_its_back_off() {
    let origin = Origin::default();
    let cache = loading!(
        Batched(origin.clone()),
        batch_loads(3, WAIT),
        expire_after_write(secs(1)),
        stale_if_error(YEAR),
        failure_backoff(secs(9), secs(9))
    );
    cache.insert(KEY, 0);
    pass(secs(1)).await;
    origin.set_fate(Fate::Fail);
    for _ in 0..2 {
        let (warm, cold) = tokio::join!(cache.get(KEY), cache.get(OTHER));
        assert_eq!((warm.unwrap(), kind(cold)), (0, ErrorKind::Load));
    }
    assert_eq!(origin.reads(), 1);
}

#[tokio::test(start_paused = true)]
async fn g13_a_batch_may_be_of_any_size_but_zero_and_wait_any_time() {
    let origin = Origin::default();
    let batching = |keys, wait| {
        let builder = AsyncLoadingCache::builder(Batched(origin.clone()));
        builder.unbounded().batch_loads(keys, wait).build()
    };
    assert_names(batching(0, WAIT), &["batch"]);
    let endless = loading!(
        Batched(origin.clone()),
        batch_loads(2, Duration::MAX),
        load_timeout(Duration::MAX)
    );
    for cache in [
        batching(1, WAIT).unwrap(),
        batching(usize::MAX, Duration::ZERO).unwrap(),
        endless,
    ] {
        let began = Instant::now();
        tokio::try_join!(cache.get(1), cache.get(2)).unwrap();
        assert_eq!(began.elapsed(), Duration::ZERO);
    }
}

#[test]
fn a_batch_that_would_wait_out_its_whole_timeout_is_refused() {
    let builder = AsyncLoadingCache::builder(Origin::default()).max_capacity(ROOMY);
    let error = builder
        .batch_loads(10, secs(2))
        .load_timeout(secs(2))
        .build()
        .unwrap_err();
    assert!(error.to_string().contains("batch_max_wait"), "{error}");
}
