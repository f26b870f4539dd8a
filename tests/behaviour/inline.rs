//! Loads that their caller drives, so that they may borrow.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cortado::ErrorKind;
use futures_util::FutureExt;

use crate::fencing::WRITES;
use crate::origin::{FIRST, Fate, Origin};
use crate::support::*;

#[test]
fn an_inline_load_borrows_needs_no_runtime_and_never_refreshes() {
    let (cache, mut calls) = (roomy!(AsyncCache, refresh_after_write(secs(0))), 0);
    for _ in 0..3 {
        let load = async {
            calls += 1;
            Ok(calls)
        };
        assert_eq!(at_once(cache.get_with_inline(KEY, load)).unwrap(), 1);
    }
    assert_eq!((calls, cache.stats().hits, cache.stats().loads), (1, 2, 1));
}

#[tokio::test(start_paused = true)]
async fn g1_waiters_share_an_inline_loads_outcome() {
    for (fate, latency, expected) in [
        (Fate::Answer, secs(1), Ok(FIRST)),
        (Fate::Fail, secs(1), Err(ErrorKind::Load)),
        (Fate::Panic, secs(1), Err(ErrorKind::Panicked)),
        (Fate::Answer, YEAR, Err(ErrorKind::Timeout)),
    ] {
        let (cache, origin) = fixture();
        origin.set_fate(fate);
        origin.set_latency(latency);
        let inline = || cache.get_with_inline(KEY, async { origin.read(KEY).await });
        let outcomes: [_; 3] = tokio::join!(inline(), inline(), origin.through(&cache, KEY)).into();
        assert_eq!(
            outcomes.map(|outcome| outcome.map_err(|error| error.kind())),
            [expected; 3]
        );
        assert_eq!((origin.reads(), held(&cache, KEY)), (1, expected.ok()));
    }
}

#[tokio::test(start_paused = true)]
async fn g2_a_dropped_inline_load_hands_the_turn_to_one_waiter() {
    for inline in [false, true] {
        let (cache, origin) = fixture();
        origin.set_latency(secs(1));
        let call = || match inline {
            true => cache
                .get_with_inline(KEY, async { origin.read(KEY).await })
                .boxed(),
            false => origin.through(&cache, KEY),
        };
        let leader = waiting(cache.get_with_inline(KEY, pending()));
        let [gone, _never_polled, second, third] = [(); 4].map(|()| waiting(call()));
        drop((leader, gone));
        assert_eq!(tokio::try_join!(second, third).unwrap(), (FIRST, FIRST));
        assert_eq!((origin.reads(), cache.stats().requests()), (1, 5));
        cache.settle().await;
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_write_during_an_inline_load_fences_it() {
    for (write, left) in WRITES {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let early = waiting(cache.get_with_inline(KEY, origin.read(KEY)));
        write(&cache);
        stall.release();
        assert_eq!((early.await.unwrap(), held(&cache, KEY)), (FIRST, left));
    }
}

#[tokio::test(start_paused = true)]
async fn g5_a_ring_through_an_inline_load_is_a_cycle() {
    let (cache, origin) = fixture();
    let ask = |key, next| {
        let inner = origin.through(&cache, next);
        cache.get_with_inline(key, async {
            tokio::time::sleep(secs(1)).await;
            Ok(inner.await?)
        })
    };
    assert_eq!(kind(ask(KEY, KEY).await), ErrorKind::Cycle);
    let (one, other) = tokio::join!(ask(KEY, OTHER), ask(OTHER, KEY));
    assert_eq!(kind(one.and(other)), ErrorKind::Cycle);

    let own = cache.clone();
    let load = |_| async move {
        let back = Origin::default().through(&own, 1);
        Ok(own.get_with_inline(2, async { Ok(back.await?) }).await?)
    };
    assert_eq!(kind(cache.get_with(1, load).await), ErrorKind::Cycle);
}

#[tokio::test(start_paused = true)]
async fn g6_a_bulk_call_takes_a_key_over_from_an_inline_load() {
    let (cache, origin) = fixture();
    let stall = origin.stall_next_read();
    let inline = waiting(cache.get_with_inline(KEY, origin.read(KEY)));
    origin.write(KEY, 2);
    assert_eq!(
        origin.all_through(&cache, &[KEY]).await.unwrap(),
        [(KEY, 2)]
    );
    stall.release();
    assert_eq!((inline.await.unwrap(), held(&cache, KEY)), (FIRST, Some(2)));
}

#[tokio::test(start_paused = true)]
async fn g2_each_hand_over_wakes_one_waiter() {
    let (cache, polls) = (roomy!(AsyncCache), Arc::new(AtomicU64::new(0)));
    let mut callers = Vec::new();
    for _ in 0..1_000 {
        let (cache, polls) = (cache.clone(), polls.clone());
        callers.push(tokio::spawn(async move {
            let mut call = std::pin::pin!(cache.get_with_inline(KEY, pending()));
            let counted = std::future::poll_fn(|cx| {
                polls.fetch_add(1, Relaxed);
                call.poll_unpin(cx)
            });
            counted.await
        }));
        tokio::task::yield_now().await;
    }
    for caller in callers {
        caller.abort();
        pass(millis(20)).await;
    }
    assert_eq!((polls.load(Relaxed), cache.stats().loads), (1_999, 1_000));
}

#[tokio::test(start_paused = true)]
async fn g2_a_waiter_that_is_handed_the_turn_and_never_polled_harms_no_other() {
    let (cache, origin) = fixture();
    let leader = waiting(cache.get_with_inline(KEY, pending()));
    let _never_polled = waiting(origin.through(&cache, KEY));
    let last = start(origin.through(&cache, KEY)).await;
    drop(leader);
    assert_eq!(last.end().await.unwrap(), FIRST);
}

#[test]
fn g16_the_inline_future_is_under_twice_the_size_of_its_loaders() {
    let cache = roomy!(AsyncCache);
    let load = async {
        let buffer = [0_u8; 4_200];
        tokio::task::yield_now().await;
        Ok(u64::from(std::hint::black_box(&buffer)[0]))
    };
    let loader = size_of_val(&load);
    let size = size_of_val(&cache.get_with_inline(KEY, load));
    assert!(size < 2 * loader, "{size} bytes for a loader of {loader}");
}
