//! An instance that cannot use Redis goes on serving, and catches up afterwards.

use cortado::redis::{TierFault, TierState};
use cortado::{ErrorKind, Op};

use crate::fixture::*;

/// An instance that has lost Redis, its proxy, and one that has not and holds keys 0 to 19.
async fn writer_cut_off(fleet: &Fleet, outbox: usize) -> (Instance, Proxy, Instance) {
    let proxy = Proxy::start(fleet.server.port());
    let tier = tier(&proxy.url())
        .call_timeout(secs(1))
        .outbox_capacity(outbox);
    let (writer, reader) = (fleet.join_by(tier).await, fleet.join().await);
    load_all(&reader, 0..20).await;
    proxy.cut();
    down(&writer).await;
    (writer, proxy, reader)
}

#[tokio::test]
async fn a_reader_that_was_disconnected_replays_what_it_missed() {
    for mode in MODES {
        let fleet = Fleet::in_mode(mode);
        let (writer, (reader, proxy)) = (fleet.join().await, fleet.join_by_proxy().await);
        load_all(&reader, 0..30).await;
        proxy.cut();
        down(&reader).await;
        fleet.change(&writer, OTHER, SECOND).await;
        writer.invalidate_tag(TAG);
        writer.flush().await.unwrap();
        assert_eq!(count_held(&reader, 0..30), 30);

        proxy.heal();
        received(&reader, 2).await;
        assert_eq!((count_held(&reader, 0..30), stats(&reader).gaps), (19, 0));
        assert_eq!(load(&reader, OTHER).await, SECOND);
    }
}

#[tokio::test]
async fn when_only_the_writer_is_cut_off_its_invalidations_wait_and_arrive_later() {
    let fleet = Fleet::new();
    let (writer, proxy, reader) = writer_cut_off(&fleet, 100).await;
    fleet.origin.write(KEY, SECOND);
    writer.invalidate(KEY);

    assert_eq!(
        writer.flush().await.unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    assert_eq!(stats(&writer).invalidations_queued, 1);
    assert_eq!(
        [load(&writer, KEY).await, load(&reader, KEY).await],
        [SECOND, FIRST]
    );

    proxy.heal();
    dropped(&reader, KEY).await;
    assert_eq!(load(&reader, KEY).await, SECOND);
    eventually("the outbox is empty", || {
        stats(&writer).invalidations_queued == 0
    })
    .await;
}

#[tokio::test]
async fn a_write_during_an_outage_succeeds_and_reaches_the_others_afterwards() {
    let fleet = Fleet::new();
    let (writer, proxy, reader) = writer_cut_off(&fleet, 100).await;
    fleet
        .origin
        .write_through(&writer, KEY, SECOND)
        .await
        .unwrap();
    assert_eq!(
        [held(&writer, KEY), held(&reader, KEY)],
        [Some(SECOND), Some(FIRST)]
    );

    proxy.heal();
    dropped(&reader, KEY).await;
    assert_eq!(load(&reader, KEY).await, SECOND);
}

#[tokio::test]
async fn an_outbox_that_overflows_becomes_one_clear_all() {
    let fleet = Fleet::new();
    let (writer, proxy, reader) = writer_cut_off(&fleet, 4).await;
    // Repeats take no room.
    (0..40).for_each(|n| _ = writer.invalidate(n % 4));
    assert_eq!(
        (
            stats(&writer).invalidations_queued,
            stats(&writer).overflows
        ),
        (4, 0)
    );
    writer.invalidate(4);
    assert_eq!(
        (
            stats(&writer).invalidations_queued,
            stats(&writer).overflows
        ),
        (1, 1)
    );

    fleet.origin.write(OTHER, SECOND);
    proxy.heal();
    received(&reader, 1).await;
    assert_eq!(count_held(&reader, 0..20), 0);
    assert_eq!(load(&reader, OTHER).await, SECOND);
}

#[tokio::test]
async fn a_link_that_goes_silent_is_noticed_with_no_traffic_and_replaced() {
    let fleet = Fleet::new();
    let (writer, (reader, proxy)) = (fleet.join().await, fleet.join_by_proxy().await);
    load(&reader, KEY).await;
    proxy.go_silent();
    fleet.change(&writer, KEY, SECOND).await;
    assert_eq!(down(&reader).await, TierFault::Timeout);

    proxy.heal();
    dropped(&reader, KEY).await;
    up(&reader).await;
    fleet.assert_coherent(&writer, &reader, OTHER).await;
}

#[tokio::test]
async fn misses_on_a_silent_link_fall_through_to_the_origin_and_then_bypass_redis() {
    let fleet = Fleet::new();
    let proxy = Proxy::start(fleet.server.port());
    let cache = fleet
        .join_by(tier(&proxy.url()).call_timeout(millis(250)))
        .await;
    proxy.go_silent();
    for key in 0..5 {
        assert_eq!(load(&cache, key).await, FIRST);
    }
    let stats = stats(&cache);
    assert_eq!(
        (stats.state, stats.bypasses, count_held(&cache, 0..5)),
        (TierState::Down, 5, 5)
    );
    assert!(stats.errors > 0);
}

#[tokio::test]
async fn with_redis_down_at_start_up_a_cache_serves_and_joins_later() {
    let mut fleet = Fleet::new();
    fleet.server.kill();
    let early = fleet.builder(fleet.tier()).build().unwrap();
    assert_eq!(stats(&early).state, TierState::Down);
    assert_eq!(load(&early, OTHER).await, FIRST);
    assert_eq!(down(&early).await, TierFault::Unreachable);
    assert_eq!(
        (held(&early, OTHER), stats(&early).bypasses),
        (Some(FIRST), 1)
    );

    fleet.server.restart();
    up(&early).await;
    assert_eq!((stats(&early).fault, stats(&early).gaps), (None, 0));
    fleet
        .assert_coherent(&early, &fleet.join().await, KEY)
        .await;
}

#[tokio::test]
async fn with_redis_full_under_noeviction_loads_go_on_and_invalidations_get_through() {
    let fleet = Fleet::on(Server::start_with(&["--maxmemory-policy", "noeviction"]));
    let (a, b) = fleet.pair().await;
    load_all(&b, [KEY, OTHER, 30]).await;
    fleet.server.run(&["CONFIG", "SET", "maxmemory", "1"]);
    fleet
        .server
        .try_query::<()>(&["SET", "full", "?"])
        .unwrap_err();

    for key in 100..110 {
        assert_eq!(load(&a, key).await, FIRST);
    }
    assert_eq!(count_held(&a, 100..110), 10);
    a.invalidate_tag(TAG);
    fleet.change(&a, OTHER, SECOND).await;
    received(&b, 2).await;
    assert_eq!(
        [KEY, OTHER, 30].map(|key| held(&b, key)),
        [None, None, Some(FIRST)]
    );
    assert_eq!(load(&b, OTHER).await, SECOND);

    fleet.server.run(&["CONFIG", "SET", "maxmemory", "0"]);
    fleet.assert_coherent(&a, &b, 200).await;
}

#[tokio::test]
async fn script_flush_goes_unnoticed_even_in_the_middle_of_a_load() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    let (call, stall) = fleet.stalled(read(&a, KEY)).await;
    fleet.server.run(&["SCRIPT", "FLUSH"]);
    stall.release();
    answer(call).await;
    fleet.assert_coherent(&a, &b, KEY).await;

    fleet.server.run(&["SCRIPT", "FLUSH"]);
    a.write_with(KEY, |_| async { Ok(Op::Remove) })
        .await
        .unwrap();
    dropped(&b, KEY).await;
    for stats in [stats(&a), stats(&b)] {
        assert_eq!((stats.errors, stats.gaps, stats.connections), (0, 0, 1));
    }
}

#[tokio::test]
async fn a_flush_fails_cleanly_once_the_chosen_runtime_has_stopped() {
    let fleet = Fleet::new();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let builder = fleet.builder(fleet.tier().call_timeout(millis(50)));
    let cache = connected(builder.runtime(runtime.handle().clone())).await;
    tokio::task::spawn_blocking(|| drop(runtime)).await.unwrap();
    cache.invalidate(KEY);
    assert_eq!(
        cache.flush().await.unwrap_err().kind(),
        ErrorKind::Unavailable
    );
}
