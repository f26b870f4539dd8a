//! Many misses or invalidations at once, on a Redis that is healthy but takes a while.

use cortado::redis::TierState;

use crate::fixture::*;

#[track_caller]
fn assert_all_came_from_redis<V>(cache: &cortado::AsyncCache<u64, V>, count: u64) {
    let (loads, tier) = (cache.stats().loads, stats(cache));
    assert_eq!((loads, tier.shared_hits, tier.errors), (0, count, 0));
    assert_eq!((tier.state, tier.connections), (TierState::Up, 1));
}

#[tokio::test]
async fn a_new_instance_that_misses_many_keys_at_once_asks_in_batches_and_loads_none() {
    let fleet = Fleet::new();
    let warm = texts(fleet.tier(), 100);
    burst(&warm, 0..15_000).await;
    assert_eq!((stats(&warm).stores, stats(&warm).errors), (15_000, 0));

    let proxy = Proxy::far(millis(20), fleet.server.port());
    let cold = || texts(tier(&proxy.url()).call_timeout(secs(1)), 0);
    let (singly, in_bulk, scripts) = (cold(), cold(), fleet.server.calls("evalsha"));
    burst(&singly, 0..15_000).await;
    assert_all_came_from_redis(&singly, 15_000);
    assert_eq!(in_bulk.get_all(0..15_000).await.unwrap().len(), 15_000);
    assert_all_came_from_redis(&in_bulk, 15_000);
    let scripts = fleet.server.calls("evalsha") - scripts;
    assert!(scripts < 3_000, "{scripts} calls for 30,000 keys");
}

#[tokio::test]
async fn large_values_that_take_longer_than_the_call_timeout_all_come_from_redis() {
    let fleet = Fleet::new();
    let warm = texts(fleet.tier(), 1_000_000);
    burst(&warm, 0..250).await;
    assert_eq!(stats(&warm).stores, 250);
    drop(warm);

    // All of them take 2.5 s; and on the slower link, one alone takes twice the timeout.
    for (per_megabyte, count) in [(millis(10), 250), (secs(2), 1)] {
        let proxy = Proxy::at(
            Distance {
                per_megabyte,
                ..Distance::default()
            },
            fleet.server.port(),
        );
        let cold = texts(tier(&proxy.url()).call_timeout(secs(1)), 0);
        burst(&cold, 0..count).await;
        assert_all_came_from_redis(&cold, count);
    }
    let peak = fleet.server.info("used_memory_peak");
    assert!(
        peak < 350 << 20,
        "the replies in flight took the server to {peak} bytes"
    );
}

#[tokio::test]
async fn a_runtime_that_is_too_busy_to_read_a_reply_does_not_call_redis_dead() {
    let fleet = Fleet::new();
    load(&fleet.join().await, KEY).await;
    let proxy = Proxy::far(millis(100), fleet.server.port());
    let cache = fleet
        .builder(tier(&proxy.url()).call_timeout(secs(1)))
        .build()
        .unwrap();
    let call = tokio::spawn(read(&cache, KEY));
    // Once while it connects, and once while it asks.
    tokio::time::sleep(millis(10)).await;
    std::thread::sleep(millis(1_200));
    up(&cache).await;
    std::thread::sleep(millis(1_200));
    answer(call).await;
    assert_all_came_from_redis(&cache, 1);
}

#[tokio::test]
async fn a_burst_on_a_link_that_goes_silent_falls_through_to_the_origin() {
    let fleet = Fleet::new();
    let proxy = Proxy::start(fleet.server.port());
    let cache = texts(tier(&proxy.url()).call_timeout(millis(250)), 1);
    up(&cache).await;
    proxy.go_silent();
    tokio::time::timeout(PATIENCE, burst(&cache, 0..5_000))
        .await
        .unwrap();
    assert_eq!(
        (cache.stats().loads, stats(&cache).bypasses),
        (5_000, 5_000)
    );
}

#[tokio::test]
async fn a_server_that_is_silent_from_the_start_holds_a_miss_for_the_call_timeout_alone() {
    let fleet = Fleet::new();
    let proxy = Proxy::start(fleet.server.port());
    proxy.go_silent();
    let cache = texts(tier(&proxy.url()).call_timeout(millis(50)), 1);
    cache.get(KEY).await.unwrap();
    // The attempt to connect has 2 s, and so has yet to fail.
    assert_eq!((stats(&cache).bypasses, stats(&cache).fault), (1, None));
}

#[tokio::test]
async fn many_batches_of_invalidations_are_in_flight_at_once() {
    let fleet = Fleet::new();
    let proxy = Proxy::far(secs(1), fleet.server.port());
    let (writer, reader) = (fleet.join_by(tier(&proxy.url())).await, fleet.join().await);
    fleet.change(&reader, KEY, SECOND).await;
    (0..500).for_each(|key| _ = writer.invalidate(key));
    // One batch at a time, Redis would have at most 100 more than it had acknowledged.
    let is_ahead =
        || stats(&reader).invalidations_received > stats(&writer).invalidations_sent + 100;
    eventually("several batches are unacknowledged", is_ahead).await;
    writer.flush().await.unwrap();
    received(&reader, 500).await;
    assert_eq!((stats(&writer).overflows, stats(&reader).gaps), (0, 0));
}

#[tokio::test]
async fn inline_loads_that_nobody_polls_keep_no_room_from_other_misses() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    let inline = |key| Box::pin(cache.get_with_inline(key, async { Ok(FIRST) }));
    let mut parked = Vec::from_iter((100..200).map(inline));
    for call in &mut parked {
        assert!(futures_util::poll!(call).is_pending());
    }
    assert_eq!(answer(tokio::spawn(read(&cache, KEY))).await, FIRST);
    assert_eq!((stats(&cache).stores, stats(&cache).errors), (1, 0));
}

#[tokio::test]
async fn a_new_instance_waits_for_its_first_login_and_for_no_silent_sentinel() {
    let fleet = Fleet::new();
    burst(&texts(fleet.tier(), 100), 0..100).await;
    let slow_login = fleet.tier().credentials_with(|| async {
        tokio::time::sleep(secs(2)).await;
        Ok::<_, String>(cortado::redis::Login::new("default", "any"))
    });

    let watch = format!(
        "sentinel monitor shop 127.0.0.1 {} 2\n",
        fleet.server.port()
    );
    let [first, second] = [(); 2].map(|()| Server::start_configured(&watch, &["--sentinel"]));
    let silent = Proxy::start(first.port());
    silent.go_silent();
    let hosts =
        [silent.port(), first.port(), second.port()].map(|port| format!("127.0.0.1:{port}"));
    let sentinels = tier(&format!("redis+sentinel://{}/shop", hosts.join(",")));

    for tier in [slow_login, sentinels] {
        let cold = texts(tier.call_timeout(secs(1)), 0);
        burst(&cold, 0..100).await;
        assert_all_came_from_redis(&cold, 100);
    }
}
