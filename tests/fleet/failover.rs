//! A replica takes over, by hand or through Sentinel.

use cortado::redis::TierFault;

use crate::fixture::*;
use crate::grace::assert_a_gap_ends_the_old_value;

/// By default a master waits 5 s for more replicas before it sends its data.
fn master() -> Server {
    Server::start_with(&["--repl-diskless-sync-delay", "0"])
}

async fn replica_of(port: u16) -> Server {
    let replica = Server::start_with(&["--replicaof", "127.0.0.1", &port.to_string()]);
    let info = || replica.query::<String>(&["INFO", "replication"]);
    eventually("the replica is linked", || {
        info().contains("master_link_status:up")
    })
    .await;
    replica
}

async fn replicated(replica: &Server) {
    let has_value = || replica.query(&["HEXISTS", ENTRY, "v0"]);
    eventually("the replica has the value", has_value).await;
}

#[tokio::test]
async fn failover_to_a_lagging_replica_does_not_bring_an_invalidated_value_back() {
    let mut fleet = Fleet::on(master());
    let replication = Proxy::start(fleet.server.port());
    let replica = replica_of(replication.port()).await;
    let (writer, (reader, address)) = (fleet.join().await, fleet.join_by_proxy().await);
    load(&reader, KEY).await;
    replicated(&replica).await;

    replication.cut();
    address.cut();
    fleet.change(&writer, KEY, SECOND).await;
    fleet.server = replica;
    fleet.server.run(&["REPLICAOF", "NO", "ONE"]);
    assert!(fleet.server.query::<bool>(&["EXISTS", ENTRY]));
    address.retarget(fleet.server.port());
    address.heal();
    assert_a_gap_ends_the_old_value(&fleet, &reader).await;
}

#[tokio::test]
async fn a_master_that_is_demoted_under_an_open_connection_is_given_up() {
    let (fleet, successor) = (Fleet::new(), master());
    let (cache, address) = fleet.join_by_proxy().await;
    fleet
        .server
        .run(&["REPLICAOF", "127.0.0.1", &successor.port().to_string()]);
    eventually("it is noticed", || {
        stats(&cache).fault == Some(TierFault::NotMaster)
    })
    .await;

    address.retarget(successor.port());
    up(&cache).await;
    let peer = fleet.join_by(tier(&successor.url())).await;
    fleet.assert_coherent(&cache, &peer, KEY).await;
}

#[tokio::test]
async fn instances_follow_a_sentinel_failover_and_repeat_their_recent_invalidations() {
    let mut fleet = Fleet::on(master());
    let replica = replica_of(fleet.server.port()).await;
    let watch = format!(
        "sentinel monitor shop 127.0.0.1 {} 1\nsentinel down-after-milliseconds shop 1000\n",
        fleet.server.port()
    );
    let sentinel = Server::start_configured(&watch, &["--requirepass", "watchword", "--sentinel"]);
    // The first address answers nobody, as when one Sentinel of several is down.
    let absent = Port::reserve();
    let url = format!(
        "redis+sentinel://127.0.0.1:{},127.0.0.1:{}/shop",
        absent.number(),
        sentinel.port()
    );
    let join = || fleet.join_by(tier(&url).sentinel_credentials("default", "watchword"));
    let (a, b) = (join().await, join().await);
    let replicas = || sentinel.query::<Vec<redis::Value>>(&["SENTINEL", "REPLICAS", "shop"]);
    eventually("Sentinel knows the replica", || !replicas().is_empty()).await;
    fleet.assert_coherent(&a, &b, KEY).await;

    fleet.server.kill();
    for cache in [&a, &b] {
        eventually("the new master is found", || stats(cache).gaps > 0).await;
        up(cache).await;
    }
    assert!(
        replica
            .query::<String>(&["INFO", "replication"])
            .contains("role:master")
    );
    // The clock stands still, so only the repeated invalidation can drop this.
    dropped(&b, KEY).await;
    fleet.assert_coherent(&a, &b, OTHER).await;
}

#[tokio::test]
async fn recent_invalidations_are_repeated_to_a_new_master_at_the_old_address() {
    let (fleet, successor) = (Fleet::new(), Server::start());
    let (writer, address) = fleet.join_by_proxy().await;
    let reader = fleet.join_by(tier(&successor.url())).await;
    load(&reader, KEY).await;
    fleet.change(&writer, KEY, SECOND).await;

    address.retarget(successor.port());
    address.cut();
    address.heal();
    dropped(&reader, KEY).await;
    assert_eq!(load(&reader, KEY).await, SECOND);
}

#[tokio::test]
async fn the_majority_of_the_sentinels_is_believed() {
    let (fleet, deposed) = (Fleet::new(), Server::start());
    let sentinels = [&deposed, &fleet.server, &fleet.server].map(|master| {
        let watch = format!("sentinel monitor shop 127.0.0.1 {} 9\n", master.port());
        Server::start_configured(&watch, &["--sentinel"])
    });
    let hosts = sentinels
        .each_ref()
        .map(|one| format!("127.0.0.1:{}", one.port()));
    let url = format!("redis+sentinel://{}/shop", hosts.join(","));
    let cache = fleet.join_by(tier(&url)).await;
    fleet
        .assert_coherent(&cache, &fleet.join().await, KEY)
        .await;
}
