//! What a managed Redis does to its clients: it evicts, backs up, closes idle connections and forbids commands.

use std::process::Command;

use cortado::redis::TierFault;

use crate::access::{NEEDED, WANTED, restrict};
use crate::fixture::*;
use crate::grace::assert_a_gap_ends_the_old_value;

#[tokio::test]
async fn a_server_that_evicts_leases_does_not_stop_values_from_being_cached() {
    let fleet = Fleet::on(Server::start_with(&[
        "--maxmemory",
        "12mb",
        "--maxmemory-policy",
        "volatile-ttl",
    ]));
    let cache = texts(fleet.tier(), 10_000);
    for first in (0..3_000).step_by(50) {
        burst(&cache, first..first + 50).await;
    }
    assert!(fleet.server.info("evicted_keys") > 1_000);
    assert_eq!((cache.len(), stats(&cache).refused_stores), (3_000, 0));
}

#[tokio::test]
async fn a_load_whose_lease_was_evicted_is_cached_unless_its_key_was_invalidated() {
    // What another instance invalidates meanwhile, and then what is cached and shared.
    for (invalidated, cached, stores) in [
        (None, Some(FIRST), 1),
        (Some(OTHER), Some(FIRST), 0),
        (Some(KEY), None, 0),
    ] {
        let fleet = Fleet::new();
        let ((a, proxy), b) = (fleet.join_by_proxy().await, fleet.join().await);
        let (slow, stall) = fleet.stalled(read(&a, KEY)).await;
        proxy.silence_readers();
        fleet.server.run(&["DEL", ENTRY]);
        if let Some(key) = invalidated {
            fleet.change(&b, key, SECOND).await;
        }
        stall.release();
        assert_eq!((answer(slow).await, held(&a, KEY)), (FIRST, cached));
        // A heartbeat may have brought the other key's invalidation in time for the store.
        assert!(stats(&a).stores == stores || invalidated == Some(OTHER));
    }
}

#[tokio::test]
async fn the_log_has_a_bound_in_bytes_and_leaves_a_small_server_room() {
    for (maxmemory, limit, bound) in [("10mb", usize::MAX, 3 << 20), ("0", 1 << 20, 5 << 18)] {
        let fleet = Fleet::on(Server::start_with(&["--maxmemory", maxmemory]));
        let builder = cortado::AsyncCache::<String, u64>::builder()
            .name("rows")
            .unbounded();
        let tier = fleet.tier().max_log_size(limit).build().unwrap();
        let cache = builder
            .expire_after_write(LIFETIME)
            .redis(tier)
            .build()
            .unwrap();
        for key in 0..60_000 {
            cache.invalidate(format!("{key:0300}"));
            if key % 5_000 == 4_999 {
                cache.flush().await.unwrap();
            }
        }
        let size = fleet
            .server
            .query::<u64>(&["MEMORY", "USAGE", LOG, "SAMPLES", "0"]);
        assert!((bound / 2..bound).contains(&size), "{maxmemory}: {size}");
        fleet.server.run(&["SET", "another client's", "value"]);
    }
}

#[tokio::test]
async fn a_backup_of_a_master_with_no_replica_reloads_nothing() {
    let fleet = Fleet::on(Server::start_with(&["--repl-diskless-sync-delay", "0"]));
    let (a, b) = fleet.pair().await;
    load(&a, KEY).await;
    let replication_id = || fleet.server.query::<String>(&["HGET", META, "replid"]);
    let before = replication_id();
    let mut backup = Command::new("redis-cli");
    backup.args([
        "-h",
        "127.0.0.1",
        "-p",
        &fleet.server.port().to_string(),
        "--rdb",
    ]);
    assert!(
        backup
            .arg(fleet.server.dir().join("backup.rdb"))
            .output()
            .unwrap()
            .status
            .success()
    );

    eventually("the new id is seen", || replication_id() != before).await;
    assert_eq!((load(&b, KEY).await, fleet.origin.reads()), (FIRST, 1));
    fleet.assert_coherent(&a, &b, OTHER).await;
    assert_eq!((stats(&a).gaps, stats(&b).gaps), (0, 0));
}

#[tokio::test]
async fn a_master_that_was_a_lagging_servers_replica_meanwhile_is_still_a_gap() {
    let quick = ["--repl-diskless-sync-delay", "0"];
    let (fleet, other) = (
        Fleet::on(Server::start_with(&quick)),
        Server::start_with(&quick),
    );
    let (cache, proxy) = fleet.join_by_proxy().await;
    load(&cache, KEY).await;
    proxy.cut();
    let copy = async |to: &Server, from: &Server| {
        to.run(&["REPLICAOF", "127.0.0.1", &from.port().to_string()]);
        let is_copied = || {
            to.query::<String>(&["INFO", "replication"])
                .contains("master_link_status:up")
        };
        eventually("the replica has the data", is_copied).await;
        to.run(&["REPLICAOF", "NO", "ONE"]);
    };
    copy(&other, &fleet.server).await;
    fleet.change(&fleet.join().await, KEY, SECOND).await;
    copy(&fleet.server, &other).await;
    proxy.heal();
    assert_a_gap_ends_the_old_value(&fleet, &cache).await;
}

#[tokio::test]
async fn a_server_that_closes_idle_connections_finds_none() {
    let fleet = Fleet::on(Server::start_with(&["--timeout", "2"]));
    let (a, b) = fleet.pair().await;
    tokio::time::sleep(secs(4)).await;
    fleet.assert_coherent(&a, &b, KEY).await;
    assert_eq!(
        [&a, &b].map(|cache| (stats(cache).connections, stats(cache).errors)),
        [(1, 0); 2]
    );
}

#[tokio::test]
async fn the_loss_of_either_idle_connection_is_noticed_with_no_traffic() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    for (connections, name) in [(2, "name=cortado-calls"), (3, "name=cortado-reader")] {
        let clients = fleet.server.query::<String>(&["CLIENT", "LIST"]);
        let client = clients
            .lines()
            .rfind(|client| client.contains(name))
            .unwrap();
        let id = client.split(['=', ' ']).nth(1).unwrap();
        fleet.server.run(&["CLIENT", "KILL", "ID", id]);
        eventually("it has connected again", || {
            stats(&cache).connections == connections
        })
        .await;
    }
}

#[tokio::test]
async fn scripts_that_may_not_run_time_use_info_and_without_either_are_denied() {
    let fleet = Fleet::new();
    restrict(&fleet.server, &format!("{NEEDED} {WANTED} -time"));
    let tier = || fleet.tier().credentials("shop", "secret");
    let (a, b) = (fleet.join_by(tier()).await, fleet.join().await);
    fleet.assert_coherent(&a, &b, KEY).await;
    fleet.assert_coherent(&b, &a, OTHER).await;

    fleet.server.run(&["ACL", "SETUSER", "shop", "-info"]);
    assert_eq!(down(&a).await, TierFault::Denied);
    logged("let this user run TIME or INFO").await;
}

#[tokio::test]
async fn the_manuals_acl_works_for_its_namespace_and_a_wrong_one_is_told_the_pattern() {
    let fleet = Fleet::new();
    let manual = include_str!("../../docs/fleet.md");
    let rule = manual
        .lines()
        .find(|line| line.starts_with("ACL SETUSER"))
        .unwrap();
    fleet.server.run(&Vec::from_iter(rule.split(' ')));
    let tier = |namespace| {
        fleet
            .tier()
            .namespace(namespace)
            .credentials("shop", "PASSWORD")
    };
    let (a, b) = (
        fleet.join_by(tier("shop:prod")).await,
        fleet.join_by(tier("shop:prod")).await,
    );
    fleet.assert_coherent(&a, &b, KEY).await;

    let stranger = fleet.builder(tier("shop:test")).build().unwrap();
    assert_eq!(down(&stranger).await, TierFault::Denied);
    logged("its ACL needs ~shop%3Atest:*").await;
}
