//! What becomes of a key when the instance that is loading it is overtaken, slow or lost.

use cortado::ErrorKind;
use tokio::time::sleep;

use crate::fixture::*;
use crate::origin::Fate;

/// Covers `KEY` by its name, by its tag, or with everything.
const INVALIDATIONS: [fn(&Instance); 3] = [
    |cache| _ = cache.invalidate(KEY),
    |cache| cache.invalidate_tag(TAG),
    |cache| cache.invalidate_all(),
];

#[tokio::test]
async fn an_invalidation_from_elsewhere_during_a_load_discards_its_result() {
    for mode in MODES {
        for invalidate in INVALIDATIONS {
            let fleet = Fleet::in_mode(mode);
            let (a, b) = fleet.pair().await;
            let (slow, stall) = fleet.stalled(read(&a, KEY)).await;
            fleet.origin.write(KEY, SECOND);
            invalidate(&b);
            received(&a, 1).await;
            stall.release();

            assert_eq!(answer(slow).await, FIRST);
            a.settle().await;
            assert_eq!([load(&b, KEY).await, load(&a, KEY).await], [SECOND; 2]);
        }
    }
}

#[tokio::test]
async fn redis_refuses_an_overtaken_load_even_if_its_instance_has_not_heard() {
    for invalidate in INVALIDATIONS {
        let fleet = Fleet::new();
        let ((a, proxy), b) = (fleet.join_by_proxy().await, fleet.join().await);
        let (slow, stall) = fleet.stalled(read(&a, KEY)).await;
        proxy.silence_readers();
        fleet.origin.write(KEY, SECOND);
        invalidate(&b);
        b.flush().await.unwrap();
        stall.release();

        assert_eq!(answer(slow).await, FIRST);
        a.settle().await;
        assert_eq!((held(&a, KEY), stats(&a).refused_stores), (None, 1));
        assert_eq!(load(&b, KEY).await, SECOND);
    }
}

#[tokio::test]
async fn a_miss_just_after_our_own_tag_or_other_invalidation_does_not_take_the_old_shared_value() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    load(&cache, KEY).await;
    for (value, invalidate) in (SECOND..14).zip(INVALIDATIONS.iter().cycle()) {
        fleet.origin.write(KEY, value);
        // A backlog, so that the read could overtake the invalidation.
        (100..400).for_each(|key| _ = cache.invalidate(key));
        invalidate(&cache);
        assert_eq!(load(&cache, KEY).await, value);
    }
}

#[tokio::test]
async fn when_the_lease_holder_dies_a_waiter_takes_over() {
    let fleet = Fleet::new();
    let ((holder, proxy), waiter) = (fleet.join_by_proxy().await, fleet.join().await);
    let (doomed, _stall) = fleet.stalled(read(&holder, KEY)).await;
    let call = waiting(&waiter, read(&waiter, KEY)).await;
    // Cut first, so that it cannot give the lease back.
    proxy.cut();
    doomed.abort();
    drop(holder);

    assert_eq!(answer(call).await, FIRST);
    waiter.settle().await;
    assert_eq!((stats(&waiter).stores, stats(&waiter).bypasses), (1, 0));
}

#[tokio::test]
async fn when_the_lease_holder_fails_or_panics_it_gives_the_lease_up() {
    for fate in [Fate::Fail, Fate::Panic] {
        let fleet = Fleet::new();
        let holder = fleet.join().await;
        // Less than a lease lasts, so only a release lets the waiter store.
        let waiter = fleet.join_by(fleet.tier().max_lease_wait(secs(2))).await;
        let (failing, stall) = fleet.stalled(read(&holder, KEY)).await;
        let call = waiting(&waiter, read(&waiter, KEY)).await;
        stall.end(fate);

        failing.await.unwrap().unwrap_err();
        assert_eq!(answer(call).await, FIRST);
        waiter.settle().await;
        assert_eq!(stats(&waiter).stores, 1, "{fate:?}");
    }
}

#[tokio::test]
async fn when_the_lease_holder_hangs_a_waiter_loads_for_itself_and_does_not_share() {
    let fleet = Fleet::new();
    let holder = fleet.join().await;
    let waiter = fleet
        .join_by(fleet.tier().max_lease_wait(millis(100)))
        .await;
    let (_hung, _stall) = fleet.stalled(read(&holder, KEY)).await;

    assert_eq!(load(&waiter, KEY).await, FIRST);
    let stats = stats(&waiter);
    assert_eq!(
        (stats.lease_waits, stats.stores, fleet.origin.reads()),
        (1, 0, 2)
    );
}

#[tokio::test]
async fn a_hung_holder_loses_its_lease_at_its_load_timeout() {
    let fleet = Fleet::new();
    let holder = connected(fleet.builder(fleet.tier()).load_timeout(secs(10))).await;
    let waiter = fleet.join().await;
    let (hung, _stall) = fleet.stalled(read(&holder, KEY)).await;
    let call = waiting(&waiter, read(&waiter, KEY)).await;
    fleet.clock.advance(secs(10));

    assert_eq!(answer(call).await, FIRST);
    assert_eq!(hung.await.unwrap().unwrap_err().kind(), ErrorKind::Timeout);
    waiter.settle().await;
    assert_eq!(stats(&waiter).stores, 1);
}

#[tokio::test]
async fn the_wait_for_a_lease_does_not_count_toward_load_timeout() {
    let fleet = Fleet::new();
    let holder = fleet.join().await;
    let waiter = connected(fleet.builder(fleet.tier()).load_timeout(secs(10))).await;
    let (_failing, stall) = fleet.stalled(read(&holder, KEY)).await;
    let call = waiting(&waiter, read(&waiter, KEY)).await;
    fleet.clock.advance(secs(20));
    // Not ready at once, so that its deadline is looked at.
    fleet.origin.set_latency(millis(20));
    stall.end(Fate::Fail);
    assert_eq!(answer(call).await, FIRST);
}

#[tokio::test]
async fn a_slow_load_keeps_its_lease() {
    let fleet = Fleet::new();
    let (holder, waiter) = fleet.pair().await;
    let (slow, stall) = fleet.stalled(read(&holder, KEY)).await;
    let call = waiting(&waiter, read(&waiter, KEY)).await;
    // A lease that is not renewed lasts 3 s.
    sleep(millis(3_500)).await;
    stall.release();

    assert_eq!([answer(slow).await, answer(call).await], [FIRST; 2]);
    assert_eq!(fleet.origin.reads(), 1);
}

#[tokio::test]
async fn a_waiter_on_a_lease_holds_no_load_permit() {
    let fleet = Fleet::new();
    let holder = fleet.join().await;
    let waiter = connected(fleet.builder(fleet.tier()).max_concurrent_loads(1)).await;
    let (_slow, stall) = fleet.stalled(read(&holder, KEY)).await;
    let call = waiting(&waiter, read(&waiter, KEY)).await;

    assert_eq!(answer(tokio::spawn(read(&waiter, OTHER))).await, FIRST);
    assert!(!call.is_finished());
    stall.release();
    assert_eq!(answer(call).await, FIRST);
}
