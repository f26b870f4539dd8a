//! The fleet loads a key once, however it is asked for.

use cortado::Status;
use tokio::time::sleep;

use crate::fixture::*;

#[tokio::test]
async fn a_miss_takes_the_value_that_another_instance_loaded() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    load(&a, KEY).await;
    let value = b.get_with(KEY, |key| fleet.origin.lazy_read(key)).await;

    assert_eq!((value.unwrap(), held(&b, KEY)), (FIRST, Some(FIRST)));
    assert_eq!(fleet.origin.reads(), 1);
    assert_eq!(
        (stats(&a).shared_misses, stats(&a).stores, a.stats().loads),
        (1, 1, 1)
    );
    assert_eq!(
        (stats(&b).shared_hits, stats(&b).stores, b.stats().loads),
        (1, 0, 0)
    );
}

#[tokio::test]
async fn misses_on_many_instances_at_once_share_one_load() {
    let fleet = Fleet::new();
    let holder = fleet.join().await;
    let (first, stall) = fleet.stalled(read(&holder, KEY)).await;
    let mut calls = vec![first];
    for _ in 0..4 {
        let cache = fleet.join().await;
        calls.push(waiting(&cache, read(&cache, KEY)).await);
        calls.push(tokio::spawn(read(&cache, KEY)));
    }
    stall.release();

    for call in calls {
        assert_eq!(answer(call).await, FIRST);
    }
    assert_eq!(fleet.origin.reads(), 1);
}

#[tokio::test]
async fn inline_loads_on_two_instances_share_one_load() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    let inline = |cache: &Instance| {
        let (cache, load) = (cache.clone(), fleet.origin.lazy_read(KEY));
        async move { cache.get_with_inline(KEY, load).await }
    };
    let (first, stall) = fleet.stalled(inline(&a)).await;
    let second = waiting(&b, inline(&b)).await;
    stall.release();

    assert_eq!([answer(first).await, answer(second).await], [FIRST; 2]);
    assert_eq!(fleet.origin.reads(), 1);
}

#[tokio::test]
async fn the_calls_of_entry_on_two_instances_share_one_load_and_call_no_other_closure() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    let or_load = |cache: &Instance| {
        let (cache, origin) = (cache.clone(), fleet.origin.clone());
        async move {
            Ok(cache
                .entry(KEY)
                .or_load(|key| origin.read(key))
                .await?
                .value)
        }
    };
    let (first, stall) = fleet.stalled(or_load(&a)).await;
    let second = waiting(&b, or_load(&b)).await;
    stall.release();
    assert_eq!([answer(first).await, answer(second).await], [FIRST; 2]);

    let c = fleet.join().await;
    let spawned = c.entry(KEY).or_spawn(&(), async |(), _| Err(())).await;
    assert_eq!((spawned.unwrap().value, fleet.origin.reads()), (FIRST, 1));
}

#[tokio::test]
async fn a_load_whose_error_stays_with_its_caller_passes_its_lease_on() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    assert!(a.entry(KEY).or_load(|_| async { Err(()) }).await.is_err());
    assert_eq!(
        a.entry(KEY)
            .or_load_optional(|_| async { Ok::<_, ()>(None) })
            .await,
        Ok(None)
    );
    assert_eq!((load(&b, KEY).await, stats(&b).stores), (FIRST, 1));
}

#[tokio::test]
async fn a_get_does_not_wait_again_for_a_hung_load_in_a_caller_that_has_timed_it_out() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    let (own, origin) = (cache.clone(), fleet.origin.clone());
    let hung = async move { own.entry(KEY).or_load(|key| origin.read(key)).await.is_ok() };
    let (_leader, _stall) = fleet.stalled(hung).await;
    let follower = tokio::spawn(read(&cache, KEY));
    eventually("it has joined", || cache.stats().joined == 1).await;
    fleet.clock.advance(secs(60));
    assert!(follower.await.unwrap().is_err());

    let _retry = waiting(&cache, read(&cache, KEY)).await;
    assert_eq!(cache.stats().joined, 1);
}

#[tokio::test]
async fn a_blocking_load_does_not_use_shared_values() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    load(&a, KEY).await;
    assert_eq!(b.get_with_blocking(KEY, |_| Ok(99)).unwrap(), 99);
}

#[tokio::test]
async fn while_one_instance_refreshes_the_others_serve_the_old_value_and_do_not_load() {
    let (fleet, due) = (Fleet::new(), millis(300));
    let join = || connected(fleet.builder(fleet.tier()).refresh_after_write(due));
    let (a, b, newcomer) = (join().await, join().await, join().await);
    load(&a, KEY).await;
    load(&b, KEY).await;
    // A shared value ages by the server's clock.
    sleep(due).await;
    fleet.clock.advance(due);
    fleet.origin.write(KEY, SECOND);

    let (first, stall) = fleet.stalled(read(&a, KEY)).await;
    let reads = fleet.origin.reads();
    assert_eq!(answer(first).await, FIRST);
    assert_eq!(answer(waiting(&b, read(&b, KEY)).await).await, FIRST);
    assert_eq!(answer(tokio::spawn(read(&newcomer, KEY))).await, FIRST);

    stall.release();
    b.settle().await;
    assert_eq!((held(&b, KEY), fleet.origin.reads()), (Some(SECOND), reads));
}

#[tokio::test]
async fn a_due_refresh_takes_the_value_that_another_instance_refreshed() {
    let (fleet, due) = (Fleet::new(), GRACE / 4);
    let join = || connected(fleet.builder(fleet.tier()).refresh_after_write(due));
    let (a, b) = (join().await, join().await);
    load(&a, KEY).await;
    load(&b, KEY).await;
    fleet.origin.write(KEY, SECOND);
    a.refresh(KEY).await.unwrap();
    a.settle().await;

    fleet.clock.advance(due);
    assert_eq!(b.get_entry(KEY).await.unwrap().1, Status::Refreshing);
    b.settle().await;
    assert_eq!((held(&b, KEY), fleet.origin.reads()), (Some(SECOND), 2));
}

#[tokio::test]
async fn an_explicit_refresh_reads_the_origin_despite_a_fresh_shared_value_and_shares_the_result() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    load(&a, KEY).await;
    fleet.origin.write(KEY, SECOND);

    assert_eq!(b.refresh(KEY).await.unwrap(), SECOND);
    b.settle().await;
    assert_eq!(load(&fleet.join().await, KEY).await, SECOND);
    assert_eq!(fleet.origin.reads(), 2);
}

#[tokio::test]
async fn after_mark_stale_one_instance_reloads_for_all() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    load(&a, KEY).await;
    load(&b, KEY).await;
    fleet.origin.write(KEY, SECOND);
    a.mark_stale(KEY);
    received(&b, 1).await;

    let (_, stall) = fleet.stalled(read(&a, KEY)).await;
    assert_eq!(answer(waiting(&b, read(&b, KEY)).await).await, FIRST);
    stall.release();
    b.settle().await;
    assert_eq!(held(&b, KEY), Some(SECOND));
    assert_eq!(fleet.origin.reads(), 2);
}

#[tokio::test]
async fn a_shared_value_near_the_end_of_its_life_does_not_start_a_new_one() {
    let (fleet, lifetime, age) = (Fleet::new(), secs(60), millis(500));
    let join = || connected(fleet.builder(fleet.tier()).expire_after_write(lifetime));
    let (a, b) = (join().await, join().await);
    load(&a, KEY).await;
    sleep(age).await;

    load(&b, KEY).await;
    assert_eq!(stats(&b).shared_hits, 1);
    let entry = b.peek(KEY).unwrap();
    assert!(entry.age >= age - millis(5), "{entry:?}");
    fleet.clock.advance(lifetime - age + millis(5));
    assert_eq!(held(&b, KEY), None);
}

#[tokio::test]
async fn a_shared_value_is_not_served_past_its_life() {
    let (fleet, lifetime) = (Fleet::new(), millis(300));
    let join = || connected(fleet.builder(fleet.tier()).expire_after_write(lifetime));
    let (a, b) = (join().await, join().await);
    load(&a, KEY).await;
    fleet.origin.write(KEY, SECOND);
    sleep(lifetime + millis(5)).await;
    assert_eq!(load(&b, KEY).await, SECOND);
}
