//! G8: a panic in users' code leaves the cache working, and that code runs under no lock.

use std::future::{Ready, ready};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::task::{Context, Poll};

use cortado::{AsyncCache, Cache, Clock, ErrorKind, LoadError};
use futures_util::FutureExt;

use crate::origin::{FIRST, Origin};
use crate::support::*;
use crate::tracked::{Tracked, Tracker};

type Loaded = Result<u64, LoadError>;

fn unmakeable(_: u64) -> Ready<Loaded> {
    panic!("while making the future")
}

/// A load that answers, or hangs if it has no answer, and panics when dropped.
struct Undroppable(Option<u64>);

impl Future for Undroppable {
    type Output = Loaded;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Loaded> {
        self.0.map_or(Poll::Pending, |value| Poll::Ready(Ok(value)))
    }
}

impl Drop for Undroppable {
    fn drop(&mut self) {
        panic!("while dropping the future");
    }
}

/// A hook that panics at its `nth` call alone, counting from zero.
fn panic_at(nth: i64) -> impl Fn() + Send + Sync {
    let calls = AtomicI64::new(0);
    move || assert_ne!(calls.fetch_add(1, SeqCst), nth, "a planned panic")
}

#[tokio::test(start_paused = true)]
async fn g8_a_panic_while_making_the_future_is_an_error() {
    let (cache, origin) = fixture();
    let error = cache.get_with(KEY, unmakeable).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Panicked);
    assert_eq!(origin.through(&cache, KEY).await.unwrap(), FIRST);
}

#[tokio::test(start_paused = true)]
async fn g8_a_panic_while_making_a_refresh_still_serves_the_old_value() {
    let cache = roomy!(AsyncCache, refresh_after_write(secs(1)));
    cache.insert(KEY, 0);
    pass(secs(2)).await;
    assert_eq!(cache.get_with(KEY, unmakeable).await.unwrap(), 0);
    pass(secs(2)).await;
    Origin::default().through(&cache, KEY).await.unwrap();
    cache.settle().await;
    assert_eq!(held(&cache, KEY), Some(FIRST));
}

#[tokio::test(start_paused = true)]
async fn g8_a_panic_while_dropping_the_future_frees_the_key() {
    for answer in [Some(FIRST), None] {
        let (cache, origin) = fixture();
        match cache.get_with(KEY, |_| Undroppable(answer)).await {
            Ok(value) => assert_eq!((Some(value), held(&cache, KEY)), (answer, answer)),
            Err(error) => {
                assert!(matches!(
                    (error.kind(), answer),
                    (ErrorKind::Panicked, _) | (ErrorKind::Timeout, None)
                ));
                assert_eq!(held(&cache, KEY), None);
            }
        }
        assert_eq!(origin.through(&cache, KEY).await.unwrap(), FIRST);
        cache.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn g8_a_listener_that_panicked_is_called_again() {
    let notices = Notices::default();
    let record = notices.listener();
    let listener = move |key, value, cause| {
        record(key, value, cause);
        panic!("in the listener");
    };
    let cache = roomy!(
        AsyncCache,
        expire_after_write(secs(1)),
        removal_listener(listener)
    );
    for round in 0..2 {
        (0..6).for_each(|value| cache.insert(value / 2, value));
        pass(secs(1) + PROMPTLY).await;
        assert_eq!(notices.take().len(), 6, "round {round}");
    }
}

#[test]
fn g8_the_bound_holds_when_keys_and_values_panic_as_they_are_dropped() {
    let tracker = Tracker::default();
    let cache = Cache::<Tracked, Tracked>::builder().max_capacity(100);
    let cache = cache.build().unwrap();
    for id in 0..50_000 {
        let (key, value) = (tracker.track(id), tracker.track(id));
        match id % 10_000 {
            1 => cache.insert(key.on_drop(panic_at(0)), value),
            2 => cache.insert(key, value.on_drop(panic_at(0))),
            3 => cache.insert(key.on_drop(panic_at(0)), value.on_drop(panic_at(0))),
            _ => cache.insert(key, value),
        }
    }
    cache.check_invariants().unwrap();
    assert_eq!((cache.len(), tracker.live()), (100, 200));
}

#[test]
fn g8_a_value_that_panics_when_dropped_spoils_no_kind_of_removal() {
    let (tracker, clock) = (Tracker::default(), Clock::manual());
    let cache = timed(&clock);
    let fill = || {
        for id in 0..10 {
            cache.insert(tracker.track(id), tracker.track(id).on_drop(panic_at(0)));
        }
    };
    fill();
    fill();
    cache.invalidate_all();
    assert_eq!(tracker.live(), 0);
    fill();
    clock.advance(secs(10));
    cache.check_invariants().unwrap();
    assert_eq!(tracker.live(), 0);
    fill();
    drop(cache);
    assert_eq!(tracker.live(), 0);
}

fn timed(clock: &Clock) -> Cache<Tracked, Tracked> {
    let builder = Cache::builder().max_capacity(10).clock(clock.clone());
    builder.expire_after_write(secs(1)).build().unwrap()
}

#[tokio::test(start_paused = true)]
async fn g8_a_panic_in_any_clone_leaves_the_key_usable() {
    for (nth, in_key, slow) in (0..24).map(|case| (case / 4, case & 1 == 0, case & 2 == 0)) {
        let tracker = Tracker::default();
        let cache = AsyncCache::<Tracked, Tracked>::builder().max_capacity(10);
        let cache = cache.removal_listener(|_, _, _| ()).build().unwrap();
        let (mut key, mut value) = (tracker.track(KEY), tracker.track(1));
        if in_key {
            key = key.on_clone(panic_at(nth));
        } else {
            value = value.on_clone(panic_at(nth));
        }
        let load = |_| async move {
            if slow {
                tokio::task::yield_now().await;
            }
            Ok(value)
        };
        let first = AssertUnwindSafe(cache.get_with(&key, load)).catch_unwind();
        if let Ok(Err(error)) = first.await {
            assert_eq!(error.kind(), ErrorKind::Panicked, "clone {nth}");
        }
        _ = catch_unwind(AssertUnwindSafe(|| cache.get_if_present(&key)));
        _ = catch_unwind(AssertUnwindSafe(|| cache.invalidate(&key)));
        drop(key);
        cache.invalidate_all();

        let again = cache.get_with(tracker.track(KEY), |_| ready(Ok(tracker.track(2))));
        assert_eq!(again.await.unwrap().id, 2);
        cache.settle().await;
        cache.check_invariants().unwrap();
        assert_eq!(tracker.live(), 2);
    }
}

#[test]
fn g8_keys_and_values_are_dropped_under_no_lock() {
    let (tracker, clock) = (Tracker::default(), Clock::manual());
    let cache = timed(&clock);
    let reentered = Arc::new(AtomicI64::new(0));
    // If a stripe's lock or the policy's were held, this would deadlock.
    let reentrant = |id| {
        let (weak, reentered) = (cache.downgrade(), Arc::clone(&reentered));
        tracker.track(id).on_drop(move || {
            if let Some(cache) = weak.upgrade() {
                // Absent keys, so that nothing is cloned; enough of them to meet every stripe.
                (1_000..1_200).for_each(|id| _ = cache.peek(Tracker::default().track(id)));
                cache.run_maintenance();
                reentered.fetch_add(1, SeqCst);
            }
        })
    };
    let fill = |ids: std::ops::Range<u64>| {
        ids.for_each(|id| cache.insert(reentrant(id), reentrant(id)));
    };
    fill(0..5);
    fill(0..5);
    cache.invalidate(tracker.track(0));
    cache.invalidate_all();
    fill(0..30);
    clock.advance(secs(10));
    cache.run_maintenance();
    assert!(reentered.load(SeqCst) >= 80);
    assert_eq!(tracker.live(), 0);
}

#[tokio::test(start_paused = true)]
async fn g8_callers_are_answered_though_their_key_cannot_be_compared_as_the_load_ends() {
    let (tracker, origin) = (Tracker::default(), Origin::default());
    let cache = AsyncCache::<Tracked, u64>::builder().max_capacity(ROOMY);
    let cache = cache.expire_after_write(secs(1)).stale_if_error(YEAR);
    let cache = cache.build().unwrap();
    let broken = Arc::new(AtomicBool::new(false));
    let key = tracker.track(KEY).on_compare({
        let broken = broken.clone();
        move || assert!(!broken.swap(false, SeqCst), "a planned panic")
    });
    // The load's result must be compared with the expired entry that it replaces.
    cache.insert(key.clone(), 0);
    pass(secs(2)).await;
    let read = || cache.get_with(&key, |key| origin.read(key.id));
    let stall = origin.stall_next_read();
    let mut callers = [(); 2].map(|()| waiting(read()));

    broken.store(true, SeqCst);
    stall.release();
    run_tasks().await;
    broken.store(false, SeqCst);
    for caller in &mut callers {
        assert!(caller.is_woken() && caller.poll().is_ready(), "it hangs");
    }
    assert_eq!(read().await.unwrap(), FIRST);
    cache.check_invariants().unwrap();
}
