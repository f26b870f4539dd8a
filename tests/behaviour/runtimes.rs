//! G14: a cache does not depend on any one runtime.

use std::sync::LazyLock;

use cortado::{AsyncCache, Clock, ErrorKind, RemovalCause};

use crate::origin::{FIRST, Origin};
use crate::support::*;

#[test]
fn g14_a_static_cache_serves_one_runtime_after_another() {
    static CACHE: LazyLock<AsyncCache<u64, u64>> = LazyLock::new(|| roomy!(AsyncCache));
    let origin = Origin::default();
    origin.set_latency(secs(1));
    for key in 0..3 {
        for key in [key, KEY] {
            let loaded = paused_runtime().block_on(origin.through(&CACHE, key));
            assert_eq!(loaded.unwrap(), FIRST);
        }
    }
    assert_eq!(origin.reads(), 4);
}

#[test]
fn g14_a_stopped_runtime_cancels_its_loads_and_frees_their_keys() {
    // The runtime stops before it first polls the load's task, and after.
    for polled in [false, true] {
        let (cache, origin) = fixture();
        let (first, second) = (paused_runtime(), paused_runtime());
        let _stall = origin.stall_next_read();
        let start_on = |runtime: &tokio::runtime::Runtime| {
            let _context = runtime.enter();
            waiting(origin.through(&cache, KEY))
        };
        let _starter = start_on(&first);
        let joiner = start_on(&second);
        if polled {
            first.block_on(run_tasks());
        }
        drop(first);

        assert_eq!(kind(at_once(joiner)), ErrorKind::Cancelled);
        assert_eq!(second.block_on(origin.through(&cache, KEY)).unwrap(), FIRST);
        second.block_on(cache.settle());
        cache.check_invariants().unwrap();
    }
}

#[test]
fn g14_the_task_restarts_on_the_next_runtime() {
    let (clock, notices) = (Clock::manual(), Notices::default());
    let cache = roomy!(
        AsyncCache,
        clock(clock.clone()),
        expire_after_write(secs(5)),
        removal_listener(notices.listener())
    );
    for key in 0..3 {
        paused_runtime().block_on(async {
            Origin::default().through(&cache, key).await.unwrap();
            run_tasks().await;
            clock.advance(secs(5) + PROMPTLY);
            run_tasks().await;
            assert_eq!(notices.take(), [(key, FIRST, RemovalCause::Expired)]);
        });
    }
}

#[test]
fn g14_between_runtimes_callers_keep_the_bound() {
    let (cache, origin) = fixture();
    let loaded = paused_runtime().block_on(origin.through(&cache, KEY));
    assert!(loaded.is_ok());
    (0..3 * ROOMY).for_each(|key| cache.insert(key, 0));
    let count = (0..3 * ROOMY).filter_map(|key| held(&cache, key)).count();
    assert_eq!(count as u64, ROOMY);
}

#[test]
fn g14_with_no_runtime_hits_are_served_and_misses_say_why_not() {
    let cache = roomy!(AsyncCache, refresh_after_write(secs(0)));
    let origin = Origin::default();
    cache.insert(KEY, 0);
    assert_eq!(at_once(origin.through(&cache, KEY)).unwrap(), 0);
    let miss = at_once(origin.through(&cache, OTHER));
    assert_eq!(kind(miss), ErrorKind::NoRuntime);
    let later = paused_runtime().block_on(origin.through(&cache, OTHER));
    assert_eq!(later.unwrap(), FIRST);
}

#[test]
fn g14_a_runtime_without_timers_is_no_runtime() {
    let (cache, origin) = fixture();
    let bare = tokio::runtime::Builder::new_current_thread().build();
    let bare = bare.unwrap();
    let _stall = origin.stall_next_read();
    let miss = bare.block_on(origin.through(&cache, KEY));
    assert_eq!(kind(miss), ErrorKind::NoRuntime);
    cache.insert(KEY, 0);
    assert_eq!(bare.block_on(origin.through(&cache, KEY)).unwrap(), 0);
}

#[test]
fn g14_loads_run_on_the_chosen_runtime_whoever_calls() {
    let (chosen, origin) = (paused_runtime(), Origin::default());
    let cache = roomy!(AsyncCache, runtime(chosen.handle().clone()));
    origin.set_latency(secs(1));
    let outside = waiting(origin.through(&cache, KEY));
    let elsewhere =
        paused_runtime().block_on(async { Some(waiting(origin.through(&cache, OTHER))) });
    chosen.block_on(pass(secs(2)));
    assert_eq!(at_once(outside).unwrap(), FIRST);
    assert_eq!(at_once(elsewhere.unwrap()).unwrap(), FIRST);
}

#[test]
fn g14_a_chosen_runtime_that_has_stopped_fails_misses_without_hanging() {
    let cache = roomy!(AsyncCache, runtime(paused_runtime().handle().clone()));
    let origin = Origin::default();
    origin.set_latency(secs(1));
    let miss = kind(at_once(origin.through(&cache, KEY)));
    assert!(matches!(miss, ErrorKind::Cancelled | ErrorKind::NoRuntime));
    cache.insert(KEY, 0);
    assert_eq!(at_once(origin.through(&cache, KEY)).unwrap(), 0);
}

#[test]
fn g14_a_refresh_left_on_an_idle_runtime_is_retried_elsewhere_after_the_timeout() {
    // The runtime falls idle before it first polls the refresh's task, and after.
    for polled in [false, true] {
        let (clock, origin) = (Clock::manual(), Origin::default());
        let cache = roomy!(
            AsyncCache,
            clock(clock.clone()),
            refresh_after_write(secs(1)),
            load_timeout(secs(5))
        );
        cache.insert(KEY, 0);
        clock.advance(secs(1));
        let idle = paused_runtime();
        idle.block_on(async {
            let hung = cache.get_with(KEY, |_| std::future::pending());
            assert_eq!(hung.await.unwrap(), 0);
            if polled {
                run_tasks().await;
            }
        });

        clock.advance(secs(5 + 1));
        paused_runtime().block_on(async {
            assert_eq!(origin.through(&cache, KEY).await.unwrap(), 0);
            run_tasks().await;
        });
        assert_eq!(held(&cache, KEY), Some(FIRST), "polled: {polled}");
    }
}
