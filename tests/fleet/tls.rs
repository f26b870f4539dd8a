//! `rediss://`, with certificates that the `openssl` command makes for each test.

use std::fs;
use std::process::Command;

use cortado::redis::TierBuilder;
use tempfile::TempDir;

use crate::cluster::{Cluster, PARTITIONS};
use crate::fixture::*;

/// A certificate authority, and one certificate that serves both ends.
struct Authority(TempDir);

impl Authority {
    fn new() -> Self {
        Self::for_name("IP:127.0.0.1")
    }

    fn for_name(name: &str) -> Self {
        let authority = Self(TempDir::new().unwrap());
        authority.issue("-subj /CN=authority -keyout ca.key -out ca.pem");
        authority.issue(&format!(
            "-subj /CN=leaf -keyout leaf.key -out leaf.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName={name} -addext basicConstraints=CA:FALSE",
        ));
        authority
    }

    fn issue(&self, arguments: &str) {
        let output = Command::new("openssl")
            .current_dir(&self.0)
            .args("req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(' '))
            .args(arguments.split_whitespace())
            .output()
            .expect("cannot run openssl");
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }

    fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }

    fn pem(&self, file: &str) -> Vec<u8> {
        fs::read(self.path(file)).unwrap()
    }

    /// A configuration file that adds a TLS port.
    fn settings(&self, port: &Port, checks_clients: &str) -> String {
        format!(
            "tls-port {}\ntls-cert-file {}\ntls-key-file {}\ntls-ca-cert-file {}\n\
             tls-auth-clients {checks_clients}\n",
            port.number(),
            self.path("leaf.pem"),
            self.path("leaf.key"),
            self.path("ca.pem"),
        )
    }

    fn serve(&self, port: &Port, checks_clients: &str) -> Fleet {
        let file = self.settings(port, checks_clients);
        Fleet::on(Server::start_configured(&file, &[]))
    }

    fn trusted(&self, port: &Port) -> TierBuilder {
        self.trusted_at(&format!("rediss://127.0.0.1:{}", port.number()))
    }

    fn trusted_at(&self, url: &str) -> TierBuilder {
        tier(url).tls_root_certificates(self.pem("ca.pem"))
    }
}

#[tokio::test]
async fn a_server_is_trusted_only_under_the_given_root() {
    let (authority, port) = (Authority::new(), Port::reserve());
    let fleet = authority.serve(&port, "no");
    let a = fleet.join_by(authority.trusted(&port)).await;
    fleet.assert_coherent(&a, &fleet.join().await, KEY).await;

    let doubter = fleet
        .builder(Authority::new().trusted(&port))
        .build()
        .unwrap();
    down(&doubter).await;
    assert_eq!(stats(&doubter).connections, 0);
}

#[tokio::test]
async fn a_server_that_checks_its_clients_admits_only_one_with_an_identity() {
    let (authority, port) = (Authority::new(), Port::reserve());
    let fleet = authority.serve(&port, "yes");
    let (certificate, key) = (authority.pem("leaf.pem"), authority.pem("leaf.key"));
    let a = fleet
        .join_by(
            authority
                .trusted(&port)
                .tls_client_identity(certificate, key),
        )
        .await;
    fleet.assert_coherent(&a, &fleet.join().await, KEY).await;

    let stranger = fleet.builder(authority.trusted(&port)).build().unwrap();
    down(&stranger).await;
    assert_eq!(stats(&stranger).connections, 0);
}

#[tokio::test]
async fn sentinels_and_their_master_are_both_reached_over_tls() {
    let (authority, master, watcher) = (Authority::new(), Port::reserve(), Port::reserve());
    let fleet = authority.serve(&master, "no");
    let file = format!(
        "{}tls-replication yes\nsentinel monitor shop 127.0.0.1 {} 1\n",
        authority.settings(&watcher, "no"),
        master.number()
    );
    let _sentinel = Server::start_configured(&file, &["--sentinel"]);
    let url = format!("rediss+sentinel://127.0.0.1:{}/shop", watcher.number());
    let a = fleet.join_by(authority.trusted_at(&url)).await;
    fleet.assert_coherent(&a, &fleet.join().await, KEY).await;
}

#[tokio::test]
async fn the_discovered_nodes_of_a_cluster_are_reached_over_tls() {
    let (authority, ports) = (Authority::new(), [(); 3].map(|()| Port::reserve()));
    let file = |port| authority.settings(port, "no") + "tls-cluster yes\n";
    let cluster = Cluster::start_configured(ports.each_ref().map(file)).await;
    let join = |port| (cluster.fleet).join_by(authority.trusted(port).partitions(PARTITIONS));
    let (a, b) = (join(&ports[0]).await, join(&ports[2]).await);
    cluster.assert_spread(&a, &b).await;
}

#[tokio::test]
async fn a_node_that_is_announced_by_its_address_may_prove_the_name_in_the_url() {
    let (authority, ports) = (
        Authority::for_name("DNS:localhost"),
        [(); 3].map(|()| Port::reserve()),
    );
    let file = |port| authority.settings(port, "no") + "tls-cluster yes\n";
    let cluster = Cluster::start_configured(ports.each_ref().map(file)).await;
    let by_url = authority.trusted_at(&format!("rediss://localhost:{}", ports[0].number()));
    let by_option = authority.trusted(&ports[2]).tls_server_name("localhost");
    let join = |tier: TierBuilder| cluster.fleet.join_by(tier.partitions(PARTITIONS));
    cluster
        .assert_spread(&join(by_url).await, &join(by_option).await)
        .await;
}

#[tokio::test]
async fn a_master_that_sentinels_name_must_still_prove_a_name_that_the_user_gave() {
    let (authority, master, watcher) = (
        Authority::for_name("DNS:localhost"),
        Port::reserve(),
        Port::reserve(),
    );
    let fleet = authority.serve(&master, "no");
    let file = format!(
        "{}tls-replication yes\nsentinel monitor shop 127.0.0.1 {} 1\n",
        authority.settings(&watcher, "no"),
        master.number()
    );
    let _sentinel = Server::start_configured(&file, &["--sentinel"]);
    let by_name = || {
        authority.trusted_at(&format!(
            "rediss+sentinel://localhost:{}/shop",
            watcher.number()
        ))
    };
    let a = fleet.join_by(by_name()).await;
    fleet.assert_coherent(&a, &fleet.join().await, KEY).await;

    for tier in [
        by_name().tls_server_name("other.example"),
        authority.trusted(&master),
    ] {
        let doubter = fleet.builder(tier).build().unwrap();
        down(&doubter).await;
        assert_eq!(stats(&doubter).connections, 0);
    }
    let bad_name = by_name().tls_server_name("no name").build().unwrap_err();
    let no_tls = fleet
        .tier()
        .tls_server_name("localhost")
        .build()
        .unwrap_err();
    assert!(
        [bad_name, no_tls]
            .iter()
            .all(|error| error.to_string().contains("redis_tls_server_name"))
    );
}

#[test]
fn certificates_that_are_not_pem_are_refused_at_build() {
    let port = Port::reserve();
    let tier = || tier(&format!("rediss://127.0.0.1:{}", port.number()));
    let junk = || b"not a certificate".to_vec();
    tier().tls_root_certificates(junk()).build().unwrap_err();
    tier()
        .tls_client_identity(junk(), junk())
        .build()
        .unwrap_err();
}
