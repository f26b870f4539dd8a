//! `close` sends what is queued, and `close_within` says whether it could.

use cortado::ErrorKind;

use crate::fixture::*;

/// Runs a process that invalidates 10,000 keys over a slow link, closes, and exits at once.
fn invalidate_close_and_exit(builder: InstanceBuilder) {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let cache = connected(builder).await;
        (0..10_000).for_each(|key| _ = cache.invalidate(key));
        cache.close().await;
    });
}

#[tokio::test]
async fn close_waits_while_redis_is_acknowledging_however_long_that_takes() {
    let fleet = Fleet::new();
    let reader = fleet.join().await;
    // The queue is about 600 kB, and takes some 3 s.
    let proxy = Proxy::at(
        Distance {
            round_trip: millis(5),
            per_megabyte: secs(5),
        },
        fleet.server.port(),
    );
    let builder = fleet.builder(tier(&proxy.url()).call_timeout(secs(1)));
    tokio::task::spawn_blocking(|| invalidate_close_and_exit(builder))
        .await
        .unwrap();
    assert_eq!(fleet.server.query::<u64>(&["HGET", META, "seq"]), 10_000);
    received(&reader, 10_000).await;
}

#[tokio::test]
async fn close_gives_up_on_a_redis_that_is_away_and_close_within_keeps_trying() {
    let fleet = Fleet::new();
    let proxy = Proxy::start(fleet.server.port());
    let cache = fleet
        .join_by(tier(&proxy.url()).call_timeout(millis(250)))
        .await;
    proxy.cut();
    cache.invalidate(KEY);
    cache.close().await;
    let unsent = cache.close_within(millis(100)).await.unwrap_err();
    assert_eq!(
        (unsent.kind(), stats(&cache).invalidations_queued),
        (ErrorKind::Unavailable, 1)
    );

    let heal = async {
        tokio::time::sleep(secs(3)).await;
        proxy.heal();
    };
    tokio::join!(cache.close_within(PATIENCE), heal).0.unwrap();
    assert_eq!(fleet.server.query::<u64>(&["HGET", META, "seq"]), 1);
}

#[tokio::test]
async fn close_within_sends_the_queue_and_times_out_on_a_load_that_hangs() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    let (_hung, _stall) = fleet.stalled(read(&cache, KEY)).await;
    fleet.change(&cache, OTHER, SECOND).await;
    assert_eq!(
        cache.close_within(millis(100)).await.unwrap_err().kind(),
        ErrorKind::Timeout
    );
}
