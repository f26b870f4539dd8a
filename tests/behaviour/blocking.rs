//! Loads on the caller's own thread, with no runtime.

use std::sync::Barrier;
use std::thread;

use cortado::{Cache, Clock, ErrorKind};

use crate::fencing::WRITES;
use crate::origin::{FIRST, Origin, Outage};
use crate::support::*;

#[test]
fn g1_two_threads_load_each_key_once() {
    let cache = Cache::<u64, u64>::builder().unbounded().build().unwrap();
    on_two_threads(|_| {
        (0..30_000).for_each(|key| assert_eq!(cache.get_with_blocking(key, Ok).unwrap(), key))
    });
    let stats = cache.stats();
    assert_eq!((stats.loads, stats.requests()), (30_000, 60_000));
    assert_eq!(stats.misses, stats.loads + stats.joined);
}

#[test]
fn g1_a_waiting_thread_shares_a_failure_and_g8_a_panic() {
    for expected in [ErrorKind::Load, ErrorKind::Panicked] {
        let cache = roomy!(Cache);
        thread::scope(|scope| {
            let mut waiter = None;
            let load = |_| {
                let joining = waiter.insert(scope.spawn(|| cache.get_with_blocking(KEY, Ok)));
                while cache.stats().joined == 0 && !joining.is_finished() {
                    thread::yield_now();
                }
                assert_ne!(expected, ErrorKind::Panicked, "planned");
                Err(Outage.into())
            };
            let panicked = panics(|| kind(cache.get_with_blocking(KEY, load)));
            assert_eq!(panicked, expected == ErrorKind::Panicked);
            assert_eq!(kind(waiter.unwrap().join().unwrap()), expected);
        });
        assert_eq!(cache.get_with_blocking(KEY, Ok).unwrap(), KEY);
    }
}

#[test]
fn g3_a_write_during_a_blocking_load_fences_it() {
    for (write, left) in WRITES {
        let cache = roomy!(Cache);
        let load = |_| {
            write(&cache);
            Ok(FIRST)
        };
        assert_eq!(
            (
                cache.get_with_blocking(KEY, load).unwrap(),
                held(&cache, KEY)
            ),
            (FIRST, left)
        );
    }
}

#[test]
fn g5_blocking_loaders_that_need_each_others_keys_get_cycle() {
    let cache = roomy!(Cache);
    let own = cache.get_with_blocking(KEY, |key| Ok(cache.get_with_blocking(key, Ok)?));
    assert_eq!(kind(own), ErrorKind::Cycle);
    let back = |_| Ok(cache.get_with_blocking(KEY, Ok)?);
    let ring = cache.get_with_blocking(KEY, |_| Ok(cache.get_with_blocking(OTHER, back)?));
    assert_eq!(kind(ring), ErrorKind::Cycle);
    let both_loading = Barrier::new(2);
    on_two_threads(|key| {
        let load = |_| {
            both_loading.wait();
            Ok(cache.get_with_blocking(1 - key, |_| Err("the other failed first".into()))?)
        };
        assert!(cache.get_with_blocking(key, load).is_err());
    });
    assert_eq!(
        cache
            .get_with_blocking(0, |_| Ok(cache.get_with_blocking(1, Ok)?))
            .unwrap(),
        1
    );
}

#[tokio::test(start_paused = true)]
async fn a_blocking_call_never_waits_on_an_async_load_and_stores_nothing() {
    for inline in [false, true] {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let load = waiting(async {
            if inline {
                cache.get_with_inline(KEY, origin.read(KEY)).await
            } else {
                origin.through(&cache, KEY).await
            }
        });
        assert_eq!(
            (cache.get_with_blocking(KEY, Ok).unwrap(), held(&cache, KEY)),
            (KEY, None)
        );
        stall.release();
        assert_eq!(
            (load.await.unwrap(), held(&cache, KEY)),
            (FIRST, Some(FIRST))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn g1_an_async_caller_shares_a_blocking_load() {
    let ((cache, origin), mut joiner) = (fixture(), None);
    let load = |key| {
        // On this thread it would be the loader awaiting its own key.
        let call = origin.through(&cache, key);
        joiner = thread::spawn(|| waiting(call)).join().ok();
        Ok(5)
    };
    cache.get_with_blocking(KEY, load).unwrap();
    assert_eq!((joiner.unwrap().await.unwrap(), origin.reads()), (5, 0));
}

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
