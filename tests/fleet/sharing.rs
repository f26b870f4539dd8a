//! Many caches on one `Tier` share its connections, and not their faults.

use cortado::redis::{Tier, TierFault, TierState};

use crate::cluster::Cluster;
use crate::fixture::*;

fn on(fleet: &Fleet, tier: &Tier, name: usize) -> Instance {
    let builder = fleet.builder(fleet.tier()).name(&format!("rows-{name}"));
    builder.redis_shared(tier.clone()).build().unwrap()
}

async fn many(fleet: &Fleet, count: usize) -> Vec<Instance> {
    let tier = fleet.tier().build().unwrap();
    let caches = Vec::from_iter((0..count).map(|name| on(fleet, &tier, name)));
    for cache in &caches {
        up(cache).await;
    }
    caches
}

/// Without the one that asks.
fn connections(server: &Server) -> u64 {
    server.info("connected_clients") - 1
}

/// Each cache hears of its own key alone.
async fn assert_each_hears_its_own(writers: &[Instance], readers: &[Instance]) {
    for (key, (writer, reader)) in (0..).zip(writers.iter().zip(readers)) {
        reader.get_with_blocking(key, Ok).unwrap();
        writer.invalidate(key);
    }
    for (key, reader) in (0..).zip(readers) {
        dropped(reader, key).await;
        received(reader, 1).await;
        assert_eq!(
            (stats(reader).invalidations_received, stats(reader).gaps),
            (1, 0)
        );
    }
}

#[tokio::test]
async fn a_thousand_caches_have_two_connections_and_run_no_script_while_idle() {
    let fleet = Fleet::new();
    let readers = many(&fleet, 1_000).await;
    assert_eq!(connections(&fleet.server), 2);
    let (scripts, checks) = (fleet.server.calls("evalsha"), fleet.server.calls("hmget"));
    eventually("each has checked twice", || {
        fleet.server.calls("hmget") >= checks + 2_000
    })
    .await;
    assert_eq!(fleet.server.calls("evalsha"), scripts);

    assert_each_hears_its_own(&many(&fleet, 1_000).await, &readers).await;
    drop(readers);
    eventually("the connections are closed", || {
        connections(&fleet.server) == 0
    })
    .await;
}

#[tokio::test]
async fn on_a_cluster_many_caches_have_two_connections_to_each_node() {
    let cluster = Cluster::start().await;
    let readers = many(&cluster.fleet, 60).await;
    assert_eq!(cluster.nodes().map(connections), [2; 3]);
    assert_each_hears_its_own(&many(&cluster.fleet, 60).await, &readers).await;
}

#[tokio::test]
async fn a_log_that_is_left_out_of_the_blocking_read_is_heard_before_the_next_heartbeat() {
    let fleet = Fleet::new();
    let (readers, writers) = (many(&fleet, 40).await, many(&fleet, 40).await);
    // With no heartbeat's check to fall back on, only the polls can bring the messages.
    let (writer, reader) = (&writers[39], &readers[39]);
    let checks = fleet.server.calls("hmget");
    for count in 1..=10 {
        writer.invalidate(count);
        received(reader, count).await;
    }
    let heartbeats = (fleet.server.calls("hmget") - checks) / 80;
    assert!(heartbeats < 5, "ten messages took {heartbeats} heartbeats");
}

#[tokio::test]
async fn two_caches_of_one_name_on_one_tier_hear_each_other() {
    let fleet = Fleet::new();
    let tier = fleet.tier().build().unwrap();
    let (a, b) = (on(&fleet, &tier, 0), on(&fleet, &tier, 0));
    fleet.assert_coherent(&a, &b, KEY).await;
    fleet.assert_coherent(&b, &a, OTHER).await;
    assert_eq!(
        (connections(&fleet.server), stats(&a).gaps, stats(&b).gaps),
        (2, 0, 0)
    );
}

#[tokio::test]
async fn one_caches_fault_leaves_the_others_connected() {
    let fleet = Fleet::new();
    let (caches, writers) = (many(&fleet, 3).await, many(&fleet, 3).await);
    fleet
        .server
        .run(&["HSET", "cortado:{rows-0.0}:meta", "format", "99"]);
    fleet
        .server
        .run(&["SET", "cortado:{rows-1.0}:log", "no stream"]);
    assert_eq!(down(&caches[0]).await, TierFault::Incompatible);
    eventually("the other has failed", || stats(&caches[1]).errors > 0).await;

    fleet.assert_coherent(&writers[2], &caches[2], KEY).await;
    let healthy = stats(&caches[2]);
    assert_eq!(
        (healthy.state, healthy.connections, healthy.errors),
        (TierState::Up, 1, 0)
    );
}

#[tokio::test]
async fn every_cache_comes_back_after_a_restart_on_two_new_connections() {
    let mut fleet = Fleet::new();
    let caches = many(&fleet, 100).await;
    fleet.server.restart();
    for cache in &caches {
        eventually("it is back", || stats(cache).connections == 2).await;
        assert_eq!(stats(cache).gaps, 1);
    }
    assert_eq!(connections(&fleet.server), 2);
}

#[tokio::test]
async fn a_runtime_that_nobody_drives_holds_up_neither_its_cache_nor_another_on_its_tier() {
    let fleet = Fleet::new();
    let tier = fleet.tier().call_timeout(secs(1)).build().unwrap();
    let (idle, first) = std::thread::scope(|scope| {
        let start = || {
            let idle = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .unwrap();
            let first = idle.block_on(async {
                let first = on(&fleet, &tier, 0);
                up(&first).await;
                first
            });
            (idle, first)
        };
        scope.spawn(start).join().unwrap()
    });
    assert_eq!(answer(tokio::spawn(read(&first, OTHER))).await, FIRST);

    let (a, b) = (on(&fleet, &tier, 1), on(&fleet, &tier, 1));
    up(&a).await;
    up(&b).await;
    fleet.assert_coherent(&a, &b, KEY).await;
    idle.shutdown_background();
}
