//! G5: loaders and listeners may call their own cache.

use std::sync::{Arc, OnceLock};

use cortado::{AsyncCache, Cache, Error, ErrorKind, RemovalCause, WeakCache};
use futures_util::future::{BoxFuture, join_all, try_join};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::origin::FIRST;
use crate::support::*;

type Shared = AsyncCache<u64, u64>;

/// Loads the first stop with a loader that pauses, then asks for the next stop, and so on.
fn chain(stops: &[(&Shared, u64)], pause_ms: u64) -> BoxFuture<'static, Result<u64, Error>> {
    let mut call: BoxFuture<'static, _> = Box::pin(async { Ok(0) });
    for &(cache, key) in stops.iter().rev() {
        let cache = cache.clone();
        let load = move |_| async move {
            if pause_ms > 0 {
                sleep(millis(pause_ms)).await;
            }
            Ok(call.await? + 1)
        };
        call = Box::pin(async move { cache.get_with(key, load).await });
    }
    call
}

#[tokio::test(start_paused = true)]
async fn g5_a_loader_may_load_other_keys() {
    for pause in [0, 1] {
        let cache = roomy!(AsyncCache);
        let stops: Vec<_> = (0..20).map(|key| (&cache, key)).collect();
        assert_eq!(chain(&stops, pause).await.unwrap(), 20);
        assert_eq!(held(&cache, 19), Some(1));
    }
}

#[tokio::test(start_paused = true)]
async fn g5_a_very_deep_chain_of_loads_does_not_overflow_the_stack() {
    let cache = roomy!(AsyncCache);
    let stops: Vec<_> = (0..2_000).map(|key| (&cache, key)).collect();
    assert_eq!(chain(&stops, 0).await.unwrap(), 2_000);
}

#[tokio::test(start_paused = true)]
async fn g5_a_loader_that_awaits_its_own_key_gets_cycle() {
    for pause in [0, 1] {
        let (a, b) = (&roomy!(AsyncCache), &roomy!(AsyncCache));
        for between in [&[][..], &[(a, 1)], &[(a, 1), (a, 2), (a, 3)], &[(b, KEY)]] {
            let stops = [&[(a, KEY)], between, &[(a, KEY)]].concat();
            assert_eq!(kind(chain(&stops, pause).await), ErrorKind::Cycle);
        }
        assert_eq!(chain(&[(a, KEY)], pause).await.unwrap(), 1);
        a.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn g5_loaders_that_await_each_other_get_cycle() {
    let (a, b) = (&roomy!(AsyncCache), &roomy!(AsyncCache));
    let rings = [
        &[(a, 1), (a, 2)][..],
        &[(a, 1), (b, 1)],
        &[(a, 1), (b, 2), (a, 3)],
    ];
    for ring in rings {
        let calls = (0..ring.len()).map(|i| chain(&[ring[i], ring[(i + 1) % ring.len()]], 1));
        for outcome in join_all(calls).await {
            assert_eq!(kind(outcome), ErrorKind::Cycle);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g5_a_cycle_through_one_of_two_concurrent_waits_is_found() {
    let cache = &roomy!(AsyncCache);
    let back = chain(&[(cache, 1), (cache, KEY)], 1);
    let harmless = chain(&[(cache, 2)], 100);
    let load = |_| async { Ok(try_join(back, harmless).await?.0) };
    assert_eq!(kind(cache.get_with(KEY, load).await), ErrorKind::Cycle);
}

#[tokio::test(start_paused = true)]
async fn g5_two_paths_to_one_key_are_no_cycle() {
    let (cache, other) = (&roomy!(AsyncCache), &roomy!(AsyncCache));
    let path = |via| chain(&[(cache, via), (other, KEY)], 1);
    let both = try_join(path(1), path(2));
    let load = |_| async { Ok(both.await.map(|(left, right)| left + right)?) };
    assert_eq!(cache.get_with(KEY, load).await.unwrap(), 4);
}

#[tokio::test(start_paused = true)]
async fn g5_a_wait_that_was_given_up_is_no_cycle() {
    let cache = &roomy!(AsyncCache);
    let inner = chain(&[(cache, OTHER), (cache, KEY)], 10);
    let load = |_| async {
        assert!(tokio::time::timeout(millis(5), inner).await.is_err());
        sleep(millis(50)).await;
        Ok(40)
    };
    assert_eq!(cache.get_with(KEY, load).await.unwrap(), 40);
    cache.settle().await;
    assert_eq!(held(cache, OTHER), Some(41));
}

#[tokio::test(start_paused = true)]
async fn g5_a_refresh_that_reads_its_own_key_gets_the_old_value() {
    let cache = &roomy!(AsyncCache, refresh_after_write(secs(1)));
    cache.insert(KEY, 10);
    pass(secs(2)).await;
    assert_eq!(chain(&[(cache, KEY), (cache, KEY)], 0).await.unwrap(), 10);
    cache.settle().await;
    assert_eq!(held(cache, KEY), Some(11));
}

#[tokio::test(start_paused = true)]
async fn g5_a_cycle_through_a_spawned_task_ends_at_the_timeout() {
    let cache = &roomy!(AsyncCache, load_timeout(secs(5)));
    let inner = chain(&[(cache, KEY)], 0);
    let load = |_| async { Ok(tokio::spawn(inner).await??) };
    let start = Instant::now();
    assert_eq!(kind(cache.get_with(KEY, load).await), ErrorKind::Timeout);
    assert!(start.elapsed() < secs(6));
}

#[tokio::test(start_paused = true)]
async fn g5_a_loader_that_awaits_settle_or_close_ends_at_the_timeout() {
    for close in [false, true] {
        let cache = roomy!(AsyncCache);
        let inner = cache.clone();
        let load = move |_| async move {
            if close {
                inner.close().await;
            } else {
                inner.settle().await;
            }
            Ok(FIRST)
        };
        assert_eq!(kind(cache.get_with(KEY, load).await), ErrorKind::Timeout);
    }
}

#[test]
fn g5_a_listener_may_make_any_call_on_its_cache() {
    let own = Arc::new(OnceLock::new());
    let slot = Arc::clone(&own);
    let listener = move |key: u64, _, cause| {
        let Some(cache): Option<Cache<u64, u64>> = slot.get().and_then(|f: &Upgrade| f()) else {
            return;
        };
        if cause == RemovalCause::Replaced {
            // Far more than the cache holds.
            (100..5_000).for_each(|key| cache.insert(key, 0));
            cache.run_maintenance();
            cache.invalidate_all();
            cache.insert(OTHER, 5);
        } else {
            cache.get_if_present(key);
            cache.invalidate(key);
        }
    };
    type Upgrade = Box<dyn Fn() -> Option<Cache<u64, u64>> + Send + Sync>;
    let cache = roomy!(Cache, removal_listener(listener));
    let weak = cache.downgrade();
    assert!(own.set(Box::new(move || weak.upgrade())).is_ok());

    cache.insert(KEY, 1);
    cache.insert(KEY, 2);
    cache.check_invariants().unwrap();
    assert_eq!((held(&cache, OTHER), cache.len()), (Some(5), 1));
}

#[test]
fn g5_a_long_chain_of_listeners_that_invalidate_the_next_key_needs_little_stack() {
    const CHAIN: u64 = 5_000;
    /// A quarter of a thread's default stack.
    const MOST: usize = 512 << 10;
    let own = Arc::new(OnceLock::<WeakCache<u64, u64>>::new());
    let frames = Arc::new(Mutex::new(Vec::new()));
    let (slot, seen) = (own.clone(), frames.clone());
    let listener = move |key: u64, _, _| {
        seen.lock().push((&raw const key).addr());
        slot.get().unwrap().upgrade().unwrap().invalidate(key + 1);
    };
    let cache = roomy!(Cache, max_capacity(CHAIN), removal_listener(listener));
    own.set(cache.downgrade()).unwrap();
    (0..CHAIN).for_each(|key| cache.insert(key, 0));

    // An overflow would abort every test, so give the chain room and measure what it takes.
    let (thread, first) = (std::thread::Builder::new(), cache.clone());
    let thread = thread
        .stack_size(256 << 20)
        .spawn(move || first.invalidate(0));
    thread.unwrap().join().unwrap();
    let frames = sorted(frames.lock().drain(..));
    assert_eq!((frames.len() as u64, cache.len()), (CHAIN, 0));
    let depth = frames[frames.len() - 1] - frames[0];
    assert!(depth < MOST, "{depth} bytes of stack");
}
