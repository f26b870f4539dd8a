//! A caller's closure is called only if the origin is needed, and no caller can hold others up.
//!
//! This origin is read as soon as a closure is called, before its future is polled.

use std::pin::pin;

use cortado::Status;
use futures_util::FutureExt;

use crate::fixture::*;

#[tokio::test]
async fn a_shared_hit_does_not_call_the_closure() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    let load = |key, _| {
        fleet
            .origin
            .read(key)
            .map(|row| row.map(cortado::Reload::Changed))
    };
    for cache in [&a, &b] {
        let (entry, status) = cache.get_entry_with(KEY, load).await.unwrap();
        assert_eq!((entry.value, status), (FIRST, Status::Loaded));
    }
    assert_eq!(fleet.origin.reads(), 1);
}

#[tokio::test]
async fn a_load_is_stored_and_shared_even_if_its_caller_is_dropped() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    assert!(fleet.origin.through(&a, KEY).now_or_never().is_none());
    a.settle().await;
    assert_eq!((held(&a, KEY), load(&b, KEY).await), (Some(FIRST), FIRST));
    assert_eq!(fleet.origin.reads(), 1);
}

#[tokio::test]
async fn what_a_closure_read_before_an_invalidation_is_not_shared_under_a_later_lease() {
    let fleet = Fleet::new();
    let ((a, proxy), b) = (fleet.join_by_proxy().await, fleet.join().await);
    let stall = fleet.stalled(read(&b, KEY)).await;
    proxy.silence_readers();
    // Dropped, it calls its closure at once, and its task then waits on the other's lease.
    assert!(fleet.origin.through(&a, KEY).now_or_never().is_none());
    eventually("it waits", || stats(&a).lease_waits > 0).await;
    fleet.change(&b, KEY, SECOND).await;
    a.settle().await;
    drop(stall);

    assert_eq!((stats(&a).shared_misses, stats(&a).stores), (1, 0));
    assert_eq!(load(&b, KEY).await, SECOND);
}

#[tokio::test]
async fn a_caller_who_is_no_longer_polled_loses_its_turn_and_still_gets_its_answer() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    let mut single = fleet.origin.through(&cache, KEY);
    let mut bulk = fleet.origin.all_through(&cache, &[OTHER]);
    assert!((&mut single).now_or_never().is_none());
    assert!((&mut bulk).now_or_never().is_none());

    let others = tokio::spawn(fleet.origin.all_through(&cache, &[KEY]));
    assert_eq!(answer(tokio::spawn(read(&cache, OTHER))).await, FIRST);
    assert_eq!(answer(others).await, [(KEY, FIRST)]);
    assert_eq!(single.await.unwrap(), FIRST);
    assert_eq!(bulk.await.unwrap(), [(OTHER, FIRST)]);
    assert_eq!((fleet.origin.reads(), cache.stats().requests()), (2, 4));
}

#[tokio::test]
async fn a_bulk_read_of_hits_that_are_due_for_refresh_is_ready_at_once() {
    let fleet = Fleet::new();
    let cache = connected(fleet.builder(fleet.tier())).await;
    load(&cache, KEY).await;
    fleet.origin.write(KEY, SECOND);
    cache.mark_stale(KEY);

    let rows = fleet.origin.all_through(&cache, &[KEY]).now_or_never();
    assert_eq!(rows.unwrap().unwrap(), [(KEY, FIRST)]);
    cache.settle().await;
    assert_eq!(held(&cache, KEY), Some(SECOND));
}

#[tokio::test]
async fn a_load_that_overlaps_a_write_through_is_not_shared() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    let mut write = pin!(cache.write_with(KEY, |_| std::future::pending()));
    assert!((&mut write).now_or_never().is_none());
    assert_eq!(cache.get(KEY).await.unwrap(), FIRST);
    assert_eq!(stats(&cache).stores, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_closure_that_outlasts_the_turn_still_loads() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    let slow = |key| {
        std::thread::sleep(millis(1_500));
        fleet.origin.read(key)
    };
    assert_eq!(cache.get_with(KEY, slow).await.unwrap(), FIRST);
}

#[tokio::test]
async fn a_caller_who_has_missed_one_cue_does_not_wait_for_another() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    let mut single = fleet.origin.through(&cache, KEY);
    let mut bulk = fleet.origin.all_through(&cache, &[OTHER]);
    for _ in 0..2 {
        assert!((&mut single).now_or_never().is_none());
        assert!((&mut bulk).now_or_never().is_none());
        cache.settle().await;
    }
    assert_eq!([KEY, OTHER].map(|key| held(&cache, key)), [Some(FIRST); 2]);
}
