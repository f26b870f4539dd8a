//! A real PgBouncer in transaction mode.

use std::process::Child;

use super::programs::Home;
use super::{PASSWORD, Port, Session, eventually_async, url};

/// It runs until it is dropped.
pub struct Bouncer {
    process: Child,
    port: Port,
    _home: Home,
}

impl Bouncer {
    /// Pools connections to a loopback port.
    pub async fn start(target: u16) -> Self {
        let (home, port) = (Home::new(), Port::reserve());
        home.write("users", &format!("\"admin\" \"{PASSWORD}\"\n"));
        // Round robin gives a client another connection for each transaction.
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={target}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\n\
             auth_type = plain\nauth_file = users\nlogfile = log\n\
             pool_mode = transaction\nserver_round_robin = 1\nserver_login_retry = 0.1\n",
            port.number()
        );
        home.write("pgbouncer.ini", &settings);
        let process = home
            .command("pgbouncer")
            .args(["--quiet", "pgbouncer.ini"])
            .spawn();
        let bouncer = Self {
            process: process
                .unwrap_or_else(|error| panic!("cannot run pgbouncer ({error}): install it")),
            port,
            _home: home,
        };
        let url = url("admin", bouncer.port());
        eventually_async("PgBouncer answers", async || {
            Session::open(&url).await.is_ok()
        })
        .await;
        bouncer
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }
}

impl Drop for Bouncer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
