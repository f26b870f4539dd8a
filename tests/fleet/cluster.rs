//! A three-node Cluster, found from the address of one node.

use cortado::redis::TierBuilder;

use crate::fixture::*;

const PARTITIONS: u16 = 8;
const SLOTS: [[&str; 2]; 3] = [["0", "5460"], ["5461", "10922"], ["10923", "16383"]];

struct Cluster {
    /// Its server is the first node.
    fleet: Fleet,
    others: [Server; 2],
    _buses: [Port; 3],
}

impl Cluster {
    async fn start() -> Self {
        let buses = [(); 3].map(|()| Port::reserve());
        let bus = |n: usize| buses[n].number().to_string();
        let nodes = [0, 1, 2].map(|n| {
            let node = Server::start_with(&["--cluster-enabled", "yes", "--cluster-port", &bus(n)]);
            node.run(&["CLUSTER", "ADDSLOTSRANGE", SLOTS[n][0], SLOTS[n][1]]);
            node.run(&["CLUSTER", "SET-CONFIG-EPOCH", &(n + 1).to_string()]);
            node
        });
        for (from, to) in [(0, 1), (0, 2), (1, 2)] {
            let port = nodes[to].port().to_string();
            nodes[from].run(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus(to)]);
        }
        let is_ready = |node: &Server| {
            node.query::<String>(&["CLUSTER", "INFO"])
                .contains("cluster_state:ok")
        };
        eventually("the Cluster has formed", || nodes.iter().all(is_ready)).await;
        let [first, others @ ..] = nodes;
        Self {
            fleet: Fleet::on(first),
            others,
            _buses: buses,
        }
    }

    fn nodes(&self) -> [&Server; 3] {
        [&self.fleet.server, &self.others[0], &self.others[1]]
    }

    fn tier(&self, node: usize) -> TierBuilder {
        tier(&self.nodes()[node].url())
    }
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
    load_all(&a, 0..100).await;
    assert_eq!(load_all(&b, 0..100).await, [FIRST; 100]);
    assert_eq!(fleet.origin.reads(), 1);
    for node in cluster.nodes() {
        assert!(!node.query::<Vec<Vec<u8>>>(&["KEYS", "*:e:*"]).is_empty());
    }

    for key in 50..70 {
        fleet.assert_coherent(&a, &b, key).await;
    }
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
