//! A three-node Cluster, found from the address of one node.

use cortado::redis::TierBuilder;

use crate::access::{NEEDED, WANTED, assert_nothing_was_refused, restrict};
use crate::fixture::*;

pub const PARTITIONS: u16 = 8;
const SLOTS: [[&str; 2]; 3] = [["0", "5460"], ["5461", "10922"], ["10923", "16383"]];

pub struct Cluster {
    /// Its server is the first node.
    pub fleet: Fleet,
    others: [Server; 2],
    buses: [Port; 3],
}

impl Cluster {
    pub async fn start() -> Self {
        Self::start_configured(Default::default()).await
    }

    /// Each node has a configuration file of its own.
    pub async fn start_configured(files: [String; 3]) -> Self {
        let buses = [(); 3].map(|()| Port::reserve());
        let nodes = [0, 1, 2].map(|n| {
            let node = node(&files[n], &buses[n]);
            node.run(&["CLUSTER", "ADDSLOTSRANGE", SLOTS[n][0], SLOTS[n][1]]);
            node.run(&["CLUSTER", "SET-CONFIG-EPOCH", &(n + 1).to_string()]);
            node
        });
        for (from, to) in [(0, 1), (0, 2), (1, 2)] {
            meet(&nodes[from], &nodes[to], &buses[to]);
        }
        eventually("the Cluster has formed", || nodes.iter().all(is_ready)).await;
        let [first, others @ ..] = nodes;
        Self {
            fleet: Fleet::on(first),
            others,
            buses,
        }
    }

    pub fn nodes(&self) -> [&Server; 3] {
        [&self.fleet.server, &self.others[0], &self.others[1]]
    }

    fn tier(&self, node: usize) -> TierBuilder {
        tier(&self.nodes()[node].url())
    }

    /// Adds a replica of the first node, which all the nodes know of.
    async fn add_replica(&self, bus: &Port) -> Server {
        let (master, replica) = (&self.fleet.server, node("", bus));
        master.run(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"]);
        for (node, bus) in self.nodes().into_iter().zip(&self.buses) {
            meet(&replica, node, bus);
        }
        eventually("the replica has joined", || is_ready(&replica)).await;
        replica.run(&["CLUSTER", "REPLICATE", &id(master)]);
        let lists_it = |node: &&Server| {
            let nodes = node.query::<String>(&["CLUSTER", "NODES"]);
            nodes.contains(&format!("slave {}", id(master)))
        };
        eventually("it is known", || self.nodes().iter().all(lists_it)).await;
        replica
    }

    /// Checks that two instances of `PARTITIONS` share values on every node, and invalidations.
    pub async fn assert_spread(&self, a: &Instance, b: &Instance) {
        load_all(a, 0..100).await;
        assert_eq!(load_all(b, 0..100).await, [FIRST; 100]);
        assert_eq!(self.fleet.origin.reads(), 1);
        assert!(self.nodes().into_iter().all(has_values));
        for key in 50..70 {
            self.fleet.assert_coherent(a, b, key).await;
        }
    }
}

fn node(file: &str, bus: &Port) -> Server {
    let bus = bus.number().to_string();
    Server::start_configured(file, &["--cluster-enabled", "yes", "--cluster-port", &bus])
}

fn meet(from: &Server, to: &Server, bus: &Port) {
    let (port, bus) = (to.port().to_string(), bus.number().to_string());
    from.run(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus]);
}

fn is_ready(node: &Server) -> bool {
    node.query::<String>(&["CLUSTER", "INFO"])
        .contains("cluster_state:ok")
}

fn has_values(node: &Server) -> bool {
    !node.query::<Vec<Vec<u8>>>(&["KEYS", "*:e:*"]).is_empty()
}

fn id(node: &Server) -> String {
    node.query(&["CLUSTER", "MYID"])
}

fn migrate(key: &str, from: &Server, to: &Server) {
    from.run(&[
        "MIGRATE",
        "127.0.0.1",
        &to.port().to_string(),
        key,
        "0",
        "10000",
    ]);
}

#[tokio::test]
async fn partitions_spread_a_cache_over_a_cluster_and_it_stays_coherent() {
    let cluster = Cluster::start().await;
    let fleet = &cluster.fleet;
    let a = fleet.join_by(cluster.tier(0).partitions(PARTITIONS)).await;
    let b = fleet.join_by(cluster.tier(2).partitions(PARTITIONS)).await;
    cluster.assert_spread(&a, &b).await;

    a.invalidate_tag(TAG);
    eventually("the tag is dropped", || count_held(&b, 0..100) == 90).await;
    (0..100).for_each(|key| fleet.origin.write(key, 99));
    a.invalidate_all();
    received(&b, 20 + 2 * u64::from(PARTITIONS)).await;
    assert_eq!(load_all(&b, 0..100).await, [99; 100]);
}

#[tokio::test]
async fn a_slot_migration_loses_no_invalidation_and_fails_no_read() {
    let cluster = Cluster::start().await;
    let (fleet, nodes) = (&cluster.fleet, cluster.nodes());
    let (a, b) = fleet.pair().await;
    load_all(&b, [KEY, OTHER]).await;
    fleet.change(&a, 30, SECOND).await;
    let slot = nodes[0]
        .query::<u16>(&["CLUSTER", "KEYSLOT", META])
        .to_string();
    let count = |node: &Server| node.query::<u64>(&["CLUSTER", "COUNTKEYSINSLOT", &slot]);
    let owner = nodes.iter().position(|node| count(node) > 0).unwrap();
    let (from, to) = (nodes[owner], nodes[(owner + 1) % 3]);

    to.run(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &id(from)]);
    from.run(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &id(to)]);
    migrate(META, from, to);
    // The partition is now split between two nodes, so no script can run.
    fleet.origin.write(KEY, SECOND);
    a.invalidate(KEY);
    assert_eq!([load(&a, KEY).await, load(&b, 40).await], [SECOND, FIRST]);

    for key in from.query::<Vec<String>>(&["CLUSTER", "GETKEYSINSLOT", &slot, "100"]) {
        migrate(&key, from, to);
    }
    for node in [to, from, nodes[(owner + 2) % 3]] {
        node.run(&["CLUSTER", "SETSLOT", &slot, "NODE", &id(to)]);
    }
    dropped(&b, KEY).await;
    assert_eq!(load(&b, KEY).await, SECOND);
    up(&a).await;
    up(&b).await;
    fleet.assert_coherent(&a, &b, 50).await;
    assert_eq!(count(from), 0);
}

#[tokio::test]
async fn a_replica_takes_over_from_the_only_node_that_the_url_names() {
    let (mut cluster, bus) = (Cluster::start().await, Port::reserve());
    let replica = cluster.add_replica(&bus).await;
    let join = || (cluster.fleet).join_by(cluster.tier(0).partitions(PARTITIONS));
    let (a, b) = (join().await, join().await);
    load_all(&b, 0..100).await;
    eventually("the replica has values", || has_values(&replica)).await;

    let fleet = &mut cluster.fleet;
    fleet.server.kill();
    assert_eq!(load_all(&b, 100..200).await, [FIRST; 100]);
    for key in 0..100 {
        fleet.origin.write(key, SECOND);
        a.invalidate(key);
    }
    replica.run(&["CLUSTER", "FAILOVER", "TAKEOVER"]);

    eventually("all are dropped", || count_held(&b, 0..100) == 0).await;
    up(&a).await;
    up(&b).await;
    assert!(stats(&b).gaps > 0);
    assert_eq!(load_all(&b, 0..100).await, [SECOND; 100]);
    for key in 200..220 {
        fleet.assert_coherent(&a, &b, key).await;
    }
}

#[tokio::test]
async fn a_cluster_needs_only_two_more_commands() {
    let cluster = Cluster::start().await;
    for node in cluster.nodes() {
        restrict(node, &format!("{NEEDED} {WANTED} +cluster|keyslot"));
    }
    let join = |node| {
        let tier = cluster.tier(node).credentials("shop", "secret");
        cluster.fleet.join_by(tier.partitions(PARTITIONS))
    };
    cluster.assert_spread(&join(0).await, &join(2).await).await;
    cluster
        .nodes()
        .into_iter()
        .for_each(assert_nothing_was_refused);
}
