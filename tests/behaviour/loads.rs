//! G1, G2 and G16: callers share a load that the cache owns, and hits skip all of it.

use cortado::{AsyncCache, AsyncLoadingCache, ErrorKind, LoadError};
use futures_util::future::join_all;
use tokio::time::{Instant, timeout};
use tokio_test::{assert_pending, assert_ready_ok};

use crate::origin::{FIRST, Fate, Origin, Outage};
use crate::support::*;

async fn a_thousand_callers(fate: Fate) -> Vec<Result<u64, cortado::Error>> {
    let (cache, origin) = fixture();
    origin.set_latency(millis(10));
    origin.set_fate(fate);
    let callers = (0..1_000).map(|_| tokio::spawn(origin.through(&cache, KEY)));
    let outcomes = join_all(callers).await;
    assert_eq!(origin.reads(), 1);
    cache.check_invariants().unwrap();
    outcomes.into_iter().map(Result::unwrap).collect()
}

#[tokio::test(start_paused = true)]
async fn g1_a_thousand_callers_share_one_value() {
    for outcome in a_thousand_callers(Fate::Answer).await {
        assert_eq!(outcome.unwrap(), FIRST);
    }
}

#[tokio::test(start_paused = true)]
async fn g1_a_thousand_callers_share_one_error() {
    for outcome in a_thousand_callers(Fate::Fail).await {
        assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&Outage));
    }
}

#[tokio::test(start_paused = true)]
async fn g1_a_thousand_callers_share_one_panic() {
    for outcome in a_thousand_callers(Fate::Panic).await {
        assert_eq!(kind(outcome), ErrorKind::Panicked);
    }
}

#[test]
fn g1_two_threads_load_each_new_key_once() {
    const KEYS: u64 = 100_000;
    let cache = AsyncCache::<u64, u64>::builder().unbounded();
    let (cache, origin) = (cache.build().unwrap(), Origin::default());
    let runtime = tokio::runtime::Runtime::new().unwrap();
    on_two_threads(|_| {
        runtime.block_on(async {
            for key in 0..KEYS {
                assert_eq!(origin.through(&cache, key).await.unwrap(), FIRST);
            }
        });
    });
    assert_eq!((origin.reads(), cache.stats().loads), (KEYS, KEYS));
}

#[tokio::test(start_paused = true)]
async fn g1_the_value_is_stored_before_any_waiter_is_polled() {
    let (cache, origin) = fixture();
    let stall = origin.stall_next_read();
    let mut callers = [(); 2].map(|()| waiting(origin.through(&cache, KEY)));
    assert_eq!(cache.get_if_present(KEY), None);
    stall.release();
    run_tasks().await;

    assert_eq!(cache.get_if_present(KEY), Some(FIRST));
    for caller in &mut callers {
        assert!(caller.is_woken());
        assert_eq!(assert_ready_ok!(caller.poll()), FIRST);
    }
}

#[tokio::test(start_paused = true)]
async fn g1_different_keys_never_wait_for_each_other() {
    let (cache, origin) = fixture();
    let _stall = origin.stall_next_read();
    let mut stuck = waiting(origin.through(&cache, u64::MAX));
    origin.set_latency(secs(1));
    let start = Instant::now();
    let others = join_all((0..500).map(|key| origin.through(&cache, key))).await;
    assert!(others.iter().all(Result::is_ok));
    assert_eq!(start.elapsed(), secs(1));
    assert_pending!(stuck.poll());
}

#[tokio::test(start_paused = true)]
async fn g1_failures_are_not_cached() {
    for latency in [secs(0), secs(1)] {
        for fate in [Fate::Fail, Fate::Gone, Fate::Panic] {
            let (cache, origin) = fixture();
            origin.set_latency(latency);
            origin.set_fate(fate);
            assert!(origin.through(&cache, KEY).await.is_err());
            origin.set_fate(Fate::Answer);
            assert_eq!(origin.through(&cache, KEY).await.unwrap(), FIRST);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g1_get_get_with_and_refresh_share_one_load() {
    let origin = Origin::default();
    let cache = AsyncLoadingCache::builder(origin.clone()).unbounded();
    let cache = cache.build().unwrap();
    origin.set_latency(secs(1));
    let unused = |_| async { Ok(99) };
    let (a, b, c) = tokio::join!(
        cache.get(KEY),
        cache.get_with(KEY, unused),
        cache.refresh(KEY)
    );
    assert_eq!([a, b, c].map(Result::unwrap), [FIRST; 3]);
    assert_eq!(origin.reads(), 1);
}

#[tokio::test(start_paused = true)]
async fn g2_a_load_outlives_callers_who_all_give_up() {
    let (cache, origin) = fixture();
    origin.set_latency(millis(50));
    let impatient = || timeout(millis(30), origin.through(&cache, KEY));
    let outcomes = join_all((0..10).map(|_| impatient())).await;
    assert!(outcomes.iter().all(Result::is_err));
    pass(millis(20)).await;
    assert_eq!(at_once(origin.through(&cache, KEY)).unwrap(), FIRST);
    assert_eq!(origin.reads(), 1);
}

#[tokio::test(start_paused = true)]
async fn g2_a_first_caller_that_is_dropped_or_never_polled_again_harms_nobody() {
    for keep in [false, true] {
        let (cache, origin) = fixture();
        origin.set_latency(secs(1));
        let first = waiting(origin.through(&cache, KEY));
        let mut second = waiting(origin.through(&cache, KEY));
        let _first = keep.then_some(first);
        pass(secs(1)).await;
        assert_eq!(assert_ready_ok!(second.poll()), FIRST);
        assert_eq!(origin.reads(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_refresh_is_stored_after_its_request_is_aborted() {
    let cache = roomy!(AsyncCache, refresh_after_write(secs(1)));
    let origin = Origin::default();
    cache.insert(KEY, 0);
    pass(secs(2)).await;
    let stall = origin.stall_next_read();
    let read = origin.through(&cache, KEY);
    let request = tokio::spawn(async { (read.await, std::future::pending::<()>().await) });
    run_tasks().await;
    request.abort();
    assert!(request.await.unwrap_err().is_cancelled());

    stall.release();
    cache.settle().await;
    assert_eq!(held(&cache, KEY), Some(FIRST));
}

#[tokio::test(start_paused = true)]
async fn g2_a_hung_load_ends_at_the_timeout_for_every_waiter() {
    let by_default = (roomy!(AsyncCache), secs(60));
    for (cache, limit) in [
        by_default,
        (roomy!(AsyncCache, load_timeout(secs(5))), secs(5)),
    ] {
        let origin = Origin::default();
        let _hung = origin.stall_next_read();
        let first = waiting(origin.through(&cache, KEY));
        pass(limit - millis(5)).await;
        let late = waiting(origin.through(&cache, KEY));
        pass(millis(10)).await;

        assert_eq!(kind(at_once(first)), ErrorKind::Timeout);
        assert_eq!(kind(at_once(late)), ErrorKind::Timeout);
        assert_eq!(origin.running(), 0, "the load was not dropped");
        assert_eq!(origin.through(&cache, KEY).await.unwrap(), FIRST);
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_call_that_is_never_polled_leaves_the_key_free() {
    let (cache, origin) = fixture();
    let _idle = cache.get_with(KEY, |_| async { Ok(99) });
    assert_eq!(origin.through(&cache, KEY).await.unwrap(), FIRST);
}

#[tokio::test(start_paused = true)]
async fn g16_a_hit_is_ready_at_its_first_poll_and_never_calls_the_loader() {
    let origin = Origin::default();
    let cache = AsyncLoadingCache::builder(origin.clone()).max_capacity(ROOMY);
    let cache = cache.expire_after_access(secs(5)).build().unwrap();
    cache.insert(KEY, 5);
    // More than fills the read buffer, or tokio's budget for one poll.
    for _ in 0..5_000 {
        assert_eq!(at_once(cache.get(KEY)).unwrap(), 5);
        assert_eq!(at_once(origin.through(&cache, KEY)).unwrap(), 5);
    }
    assert_eq!(origin.reads(), 0);
}

#[test]
fn g16_the_future_is_small_whatever_the_loaders_size() {
    const ALLOWANCE: usize = 128;
    let cache = roomy!(AsyncCache);
    let captured = [1_u64; 40];
    let load = move |_| async move {
        let buffer = [0_u8; 16_384];
        tokio::task::yield_now().await;
        Ok::<_, LoadError>(captured[0] + u64::from(buffer[0]))
    };
    let arguments = size_of_val(&KEY) + size_of_val(&load);
    let size = size_of_val(&cache.get_with(KEY, load));
    assert!(size <= arguments + ALLOWANCE, "{size} for {arguments}");
}
