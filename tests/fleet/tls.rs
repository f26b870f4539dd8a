//! `rediss://`, with certificates that the `openssl` command makes for each test.

use std::fs;
use std::process::Command;

use cortado::redis::TierBuilder;
use tempfile::TempDir;

use crate::fixture::*;

/// A certificate authority, and one certificate for 127.0.0.1 that serves both ends.
struct Authority(TempDir);

impl Authority {
    fn new() -> Self {
        let authority = Self(TempDir::new().unwrap());
        authority.issue("-subj /CN=authority -keyout ca.key -out ca.pem");
        authority.issue(
            "-subj /CN=leaf -keyout leaf.key -out leaf.pem -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        );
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

    fn serve(&self, port: &Port, checks_clients: &str) -> Fleet {
        let file = format!(
            "tls-port {}\ntls-cert-file {}\ntls-key-file {}\ntls-ca-cert-file {}\n\
             tls-auth-clients {checks_clients}\n",
            port.number(),
            self.path("leaf.pem"),
            self.path("leaf.key"),
            self.path("ca.pem"),
        );
        Fleet::on(Server::start_configured(&file, &[]))
    }

    fn trusted(&self, port: &Port) -> TierBuilder {
        tier(&format!("rediss://127.0.0.1:{}", port.number()))
            .tls_root_certificates(self.pem("ca.pem"))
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
