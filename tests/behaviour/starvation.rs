//! The rules hold when a loader, a listener or a runtime does not give way.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

use cortado::{AsyncCache, Cache, Clock, ErrorKind, EvictionPolicy};
use parking_lot::Mutex;
use tokio_test::task;

use crate::origin::{Call, FIRST, Origin};
use crate::support::*;
use crate::ways::WAYS;

#[tokio::test(start_paused = true)]
async fn g2_a_loader_that_uses_up_every_turn_still_times_out() {
    let cache = roomy!(AsyncCache, load_timeout(secs(1)));
    let mut call = waiting(cache.get_with(KEY, |_| async {
        loop {
            tokio::task::consume_budget().await;
        }
    }));
    run_tasks().await;
    tokio::time::advance(secs(2)).await;
    run_tasks().await;
    assert_eq!(
        kind(tokio_test::assert_ready!(call.poll())),
        ErrorKind::Timeout
    );
}

#[test]
fn g14_a_load_left_on_an_idle_runtime_frees_its_key_at_the_timeout() {
    let (clock, origin) = (Clock::manual(), Origin::default());
    let cache = roomy!(AsyncCache, load_timeout(secs(1)), clock(clock.clone()));
    let (idle, _stall) = (paused_runtime(), origin.stall_next_read());
    idle.block_on(async { drop(waiting(origin.through(&cache, KEY))) });

    clock.advance(secs(2));
    let read = paused_runtime().block_on(async { at_once(origin.through(&cache, KEY)) });
    assert_eq!(read.unwrap(), FIRST);
}

#[test]
fn g14_a_thread_locals_destructor_may_call_the_cache() {
    struct Parting(Cache<u64, u64>);
    impl Drop for Parting {
        fn drop(&mut self) {
            self.0.insert(KEY, 2);
        }
    }
    thread_local!(static PARTING: std::cell::OnceCell<Parting> = const { std::cell::OnceCell::new() });

    let cache = roomy!(Cache);
    let shared = cache.clone();
    let work = move || PARTING.with(|slot| slot.get_or_init(|| Parting(shared)).0.insert(KEY, 1));
    std::thread::spawn(work).join().unwrap();
    assert_eq!(cache.get_if_present(KEY), Some(2));
}

#[tokio::test(start_paused = true)]
async fn g10_cleared_values_do_not_pile_up_while_the_task_is_starved() {
    const ROUND: u64 = 1_000;
    let cache = AsyncCache::builder().unbounded().build().unwrap();
    let value = Arc::new(());
    for _ in 0..10 {
        (0..ROUND).for_each(|key| cache.insert(key, value.clone()));
        cache.invalidate_all();
    }
    assert!(Arc::strong_count(&value) as u64 <= ROUND + 1);
}

#[tokio::test(start_paused = true)]
async fn g10_nor_do_they_when_a_cache_that_was_large_is_cleared_every_few_writes() {
    const ROUND: u64 = 10;
    let cache = AsyncCache::builder().unbounded().build().unwrap();
    let value = Arc::new(());
    (0..5_000).for_each(|key| cache.insert(key, value.clone()));
    cache.invalidate_all();
    cache.settle().await;

    for round in 0..500 {
        (0..ROUND).for_each(|key| cache.insert(round * ROUND + key, value.clone()));
        cache.invalidate_all();
        let live = Arc::strong_count(&value) as u64 - 1;
        assert!(live <= 2 * ROUND, "{live} live values in round {round}");
    }
}

#[tokio::test(start_paused = true)]
async fn g1_a_follower_is_answered_before_the_listener_hears_what_its_load_evicted() {
    for way in WAYS {
        let follower = Arc::new(Mutex::new(None::<task::Spawn<Call<u64>>>));
        let (watched, (report, reports)) = (follower.clone(), mpsc::channel());
        let listener = move |key, _, _| {
            let mut follower = watched.lock().take().unwrap();
            let is_answered = follower.is_woken() && follower.poll().is_ready();
            report.send((key, is_answered)).unwrap();
        };
        let cache = roomy!(
            AsyncCache,
            max_capacity(1),
            eviction_policy(EvictionPolicy::Lru),
            eviction_listener(listener)
        );
        cache.insert(OTHER, 0);
        let origin = Origin::default();
        let stall = origin.stall_next_read();
        let leader = start(way.read(&cache, &origin, KEY)).await;
        *follower.lock() = Some(waiting(origin.through(&cache, KEY)));

        stall.release();
        assert_eq!(leader.end().await.unwrap(), FIRST);
        assert_eq!(reports.try_recv(), Ok((OTHER, true)), "{way:?}");
    }
}

#[test]
fn g9_settle_waits_for_the_notice_of_another_threads_write() {
    let (entered, listening) = mpsc::channel();
    let (release, released) = mpsc::channel::<()>();
    let (released, heard) = (Mutex::new(released), Arc::new(AtomicU64::new(0)));
    let count = heard.clone();
    let listener = move |_, _, _| {
        entered.send(()).unwrap();
        let _ = released.lock().recv();
        count.fetch_add(1, Ordering::SeqCst);
    };
    let cache = roomy!(AsyncCache, removal_listener(listener));
    cache.insert(KEY, 1);

    let mut settle = task::spawn(cache.settle());
    std::thread::scope(|scope| {
        scope.spawn(|| cache.insert(KEY, 2));
        listening.recv().unwrap();
        let early = settle.poll();
        drop(release);
        assert!(early.is_pending());
    });
    assert!(settle.poll().is_ready());
    assert_eq!(heard.load(Ordering::SeqCst), 1);
}
