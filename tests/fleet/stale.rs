//! An instance that never had a key can still answer with its stale value during an outage.

use cortado::{ErrorKind, Status};

use crate::fixture::*;
use crate::origin::Fate;

/// Shared values expire by the server's clock, so this much real time must pass.
const SHORT: std::time::Duration = millis(200);
const WINDOW: std::time::Duration = secs(1_000);

fn lenient(fleet: &Fleet) -> InstanceBuilder {
    fleet
        .builder(fleet.tier())
        .expire_after_write(SHORT)
        .stale_if_error(WINDOW)
}

/// An instance whose value for `KEY` has expired, and an origin that is down.
async fn outage(fleet: &Fleet) -> Instance {
    let a = connected(lenient(fleet)).await;
    load(&a, KEY).await;
    tokio::time::sleep(SHORT).await;
    fleet.clock.advance(SHORT);
    fleet.origin.set_fate(Fate::Fail);
    a
}

#[tokio::test]
async fn an_instance_that_starts_during_an_outage_gets_the_stale_value_and_no_longer_than_the_others()
 {
    let fleet = Fleet::new();
    let a = outage(&fleet).await;
    let b = connected(lenient(&fleet).failure_backoff(secs(5), secs(5))).await;
    for cache in [&a, &b, &b] {
        let (entry, status) = cache.get_entry(KEY).await.unwrap();
        assert_eq!((entry.value, status), (FIRST, Status::Stale));
        assert!(entry.age >= SHORT);
    }
    assert_eq!((held(&b, KEY), b.stats().loads), (None, 1));
    let in_bulk = connected(lenient(&fleet)).await;
    assert_eq!(load_all(&in_bulk, [KEY]).await, [FIRST]);

    let briefer = connected(lenient(&fleet).stale_if_error(millis(1))).await;
    assert_eq!(briefer.get(KEY).await.unwrap_err().kind(), ErrorKind::Load);
    assert!(fleet.join().await.get(KEY).await.is_err());

    fleet.origin.set_fate(Fate::Answer);
    fleet.origin.write(KEY, SECOND);
    assert_eq!(load(&in_bulk, KEY).await, SECOND);
}

#[tokio::test]
async fn a_value_that_was_invalidated_before_or_during_the_load_is_not_served() {
    let invalidations: [fn(&Instance); 3] = [
        |cache| _ = cache.invalidate(KEY),
        |cache| cache.invalidate_tag(TAG),
        |cache| cache.invalidate_all(),
    ];
    for invalidate in invalidations {
        let fleet = Fleet::new();
        let (a, during) = (outage(&fleet).await, connected(lenient(&fleet)).await);
        let (call, stall) = fleet.stalled(read(&during, KEY)).await;
        invalidate(&a);
        received(&during, 1).await;
        stall.end(Fate::Fail);
        assert!(call.await.unwrap().is_err());
        assert!(connected(lenient(&fleet)).await.get(KEY).await.is_err());
    }
}

#[tokio::test]
async fn a_final_error_removes_the_stale_value_for_the_whole_fleet() {
    let fleet = Fleet::new();
    let _a = outage(&fleet).await;
    for fate in [Fate::Gone, Fate::Fail] {
        fleet.origin.set_fate(fate);
        let cache = connected(lenient(&fleet)).await;
        assert!(cache.get(KEY).await.is_err());
    }
}

#[tokio::test]
async fn with_stale_if_slow_it_answers_while_its_own_load_or_anothers_hangs() {
    let fleet = Fleet::new();
    let _a = outage(&fleet).await;
    let impatient = || connected(lenient(&fleet).stale_if_slow(millis(50)));
    let (holder, waiter) = (impatient().await, impatient().await);
    let (first, _hung) = fleet.stalled(read(&holder, KEY)).await;
    let second = waiting(&waiter, read(&waiter, KEY)).await;
    fleet.clock.advance(millis(50));
    assert_eq!([answer(first).await, answer(second).await], [FIRST; 2]);
}
