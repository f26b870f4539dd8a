//! When Redis loses messages or data, instances notice, and stop trusting what they held.

use crate::fixture::*;
use crate::grace::assert_a_gap_ends_the_old_value;

/// An instance that holds `KEY`, which has since changed at the origin with no message to say so.
async fn outdated(fleet: &Fleet) -> Instance {
    let cache = fleet.join().await;
    load(&cache, KEY).await;
    fleet.origin.write(KEY, SECOND);
    cache
}

#[tokio::test]
async fn a_log_trimmed_past_a_reader_is_a_gap_and_what_is_left_still_applies() {
    let fleet = Fleet::new();
    let (writer, (reader, proxy)) = (fleet.join().await, fleet.join_by_proxy().await);
    load_all(&reader, [KEY, OTHER]).await;
    proxy.cut();
    fleet.change(&writer, KEY, SECOND).await;
    fleet.change(&writer, OTHER, SECOND).await;
    fleet.server.run(&["XTRIM", LOG, "MAXLEN", "1"]);
    proxy.heal();

    dropped(&reader, OTHER).await;
    assert_a_gap_ends_the_old_value(&fleet, &reader).await;
}

#[tokio::test]
async fn a_log_trimmed_to_nothing_is_a_gap() {
    let fleet = Fleet::new();
    let (writer, (reader, proxy)) = (fleet.join().await, fleet.join_by_proxy().await);
    load(&reader, KEY).await;
    proxy.cut();
    fleet.change(&writer, KEY, SECOND).await;
    fleet.server.run(&["XTRIM", LOG, "MAXLEN", "0"]);
    proxy.heal();
    assert_a_gap_ends_the_old_value(&fleet, &reader).await;
}

#[tokio::test]
async fn flushall_is_a_gap() {
    let fleet = Fleet::new();
    let cache = outdated(&fleet).await;
    fleet.server.run(&["FLUSHALL"]);
    assert_a_gap_ends_the_old_value(&fleet, &cache).await;
}

#[tokio::test]
async fn an_empty_restart_is_a_gap() {
    let mut fleet = Fleet::new();
    let cache = outdated(&fleet).await;
    fleet.server.restart();
    assert_a_gap_ends_the_old_value(&fleet, &cache).await;
}

#[tokio::test]
async fn evicted_meta_is_a_gap_and_voids_the_shared_values_that_remain() {
    let fleet = Fleet::new();
    let cache = outdated(&fleet).await;
    fleet.server.run(&["DEL", META]);
    assert!(fleet.server.query::<bool>(&["EXISTS", ENTRY]));
    assert_a_gap_ends_the_old_value(&fleet, &cache).await;
}

#[tokio::test]
async fn a_restart_from_an_old_snapshot_does_not_bring_an_invalidated_value_back() {
    let mut fleet = Fleet::new();
    let (writer, (reader, proxy)) = (fleet.join().await, fleet.join_by_proxy().await);
    load(&reader, KEY).await;
    fleet.server.run(&["SAVE"]);
    // The reader's place in the log matches the snapshot's, so the numbers alone show nothing.
    proxy.cut();
    fleet.change(&writer, KEY, SECOND).await;
    drop(writer);
    fleet.server.restart();
    assert!(fleet.server.query::<bool>(&["EXISTS", ENTRY]));
    proxy.heal();
    assert_a_gap_ends_the_old_value(&fleet, &reader).await;
}

#[tokio::test]
async fn an_undecodable_message_is_a_gap() {
    let fleet = Fleet::in_mode(Mode::InvalidationOnly);
    let cache = outdated(&fleet).await;
    fleet.server.run(&["HSET", META, "seq", "1"]);
    fleet
        .server
        .run(&["XADD", LOG, "1-0", "from", "the future"]);
    assert_a_gap_ends_the_old_value(&fleet, &cache).await;
}

#[tokio::test]
async fn a_gap_fences_the_loads_that_are_running() {
    let fleet = Fleet::in_mode(Mode::InvalidationOnly);
    let cache = fleet.join().await;
    let (slow, stall) = fleet.stalled(read(&cache, KEY)).await;
    fleet.server.run(&["FLUSHALL"]);
    eventually("the gap is seen", || stats(&cache).gaps > 0).await;
    stall.release();
    assert_eq!((answer(slow).await, held(&cache, KEY)), (FIRST, None));
}
