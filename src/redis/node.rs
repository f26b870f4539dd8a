//! One server, as all the partitions that live on it share it: two connections, and one task.
//!
//! One connection carries every call, and the other the blocking read of the logs. If either breaks,
//! both are closed, and each partition finds its server anew.

use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{select_all, try_join};
use redis::cmd;
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};
use tokio::time::sleep;

use super::connection::Connection;
use super::fault::Fault;
use super::login::Login;
use super::sentinels::Sentinels;
use super::servers::{ConnectionRole, Servers};
use super::subscriptions::Subscriptions;
use super::url::ServerAddress;
use crate::tier_stats::TierFault;

/// The most lookups in flight. Each has a few hundred keys at most, and a reply of about a megabyte.
const LOOKUPS_IN_FLIGHT: usize = 32;
/// The most bytes of values on their way to the server, each counted as at least the second number.
pub(super) const STORE_BYTES_IN_FLIGHT: u32 = 8 << 20;
pub(super) const LEAST_STORE_BYTES: u32 = 32 << 10;
/// How often the Sentinels are asked whether this is still the master.
const SENTINEL_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two requests for a new login.
const SHORTEST_RENEWAL: Duration = Duration::from_millis(100);
/// A renewal that failed is tried again after this fraction of the old login's lifetime.
const RETRY_DIVISOR: u32 = 16;

type Ended = Result<Infallible, Fault>;

/// The answer to one heartbeat.
#[derive(Clone)]
pub(super) struct Beat {
    pub(super) asked: Instant,
    /// The server's replication id, if it is a master that is known to take writes.
    pub(super) replication_id: Option<Arc<str>>,
}

pub(super) struct Node {
    pub(super) address: ServerAddress,
    pub(super) runtime: Handle,
    pub(super) calls: Connection,
    reader: Connection,
    pub(super) logs: Subscriptions,
    pub(super) beats: watch::Sender<Beat>,
    pub(super) lookups: Semaphore,
    pub(super) store_bytes: Semaphore,
}

/// Keeps a node open. Its task holds only the node, and ends when this is dropped.
pub(super) struct OpenNode(pub(super) Arc<Node>);

impl Drop for OpenNode {
    fn drop(&mut self) {
        self.0.fail(Fault::new(
            TierFault::Unreachable,
            "no cache needs the connection",
        ));
    }
}

impl Node {
    pub(super) async fn open(
        servers: &Arc<Servers>,
        address: ServerAddress,
    ) -> Result<OpenNode, Fault> {
        let login = servers.login().await?;
        let connect = |role| servers.connect(&address, role, login.as_ref());
        let (calls, reader) = try_join(
            connect(ConnectionRole::Calls),
            connect(ConnectionRole::Reader),
        )
        .await?;
        let node = Arc::new(Self {
            address,
            runtime: Handle::current(),
            calls,
            reader,
            logs: Subscriptions::default(),
            beats: watch::Sender::new(Beat {
                asked: Instant::now(),
                replication_id: None,
            }),
            lookups: Semaphore::new(LOOKUPS_IN_FLIGHT),
            store_bytes: Semaphore::new(STORE_BYTES_IN_FLIGHT as usize),
        });
        tokio::spawn(
            node.clone()
                .run(servers.clone(), login.and_then(|login| login.lifetime)),
        );
        Ok(OpenNode(node))
    }

    pub(super) fn fail(&self, fault: Fault) {
        self.calls.fail(fault.clone());
        self.reader.fail(fault);
    }

    async fn run(self: Arc<Self>, servers: Arc<Servers>, login_lifetime: Option<Duration>) {
        let duties = [
            self.calls.breaks().map(Err).boxed(),
            self.reader.breaks().map(Err).boxed(),
            self.logs.block(&self.reader, servers.pace.beat).boxed(),
            self.logs.poll(&self.calls).boxed(),
            self.beat(servers.pace.beat).boxed(),
            self.renew_login(&servers, login_lifetime).boxed(),
            self.watch_master(&servers).boxed(),
        ];
        let Err(fault) = select_all(duties).await.0;
        self.fail(fault);
    }

    /// Keeps the connection from looking idle, and shows soon if it is dead. The reader's blocking read
    /// ends as often, and does the same for that one.
    async fn beat(&self, interval: Duration) -> Ended {
        loop {
            sleep(interval).await;
            let asked = Instant::now();
            let replication_id = match self
                .calls
                .ask::<String>(cmd("INFO").arg("replication"))
                .await
            {
                Ok(info) => writable_id(&info),
                Err(fault) if fault.is_of_connection() => return Err(fault),
                Err(_) => None,
            };
            self.beats.send_replace(Beat {
                asked,
                replication_id,
            });
        }
    }

    /// If this keeps failing the server may close the connection, and the next one asks again.
    async fn renew_login(&self, servers: &Servers, mut lifetime: Option<Duration>) -> Ended {
        let mut has_failed = false;
        while let Some(last) = lifetime {
            sleep((last / if has_failed { RETRY_DIVISOR } else { 2 }).max(SHORTEST_RENEWAL)).await;
            match self.log_in_again(servers).await {
                Ok(next) => (lifetime, has_failed) = (next, false),
                Err(fault) if !std::mem::replace(&mut has_failed, true) => {
                    log::warn!(
                        "the login at Redis {} was not renewed: {}",
                        self.address,
                        fault.detail
                    );
                }
                Err(_) => {}
            }
        }
        pending().await
    }

    /// Returns the new login's lifetime.
    async fn log_in_again(&self, servers: &Servers) -> Result<Option<Duration>, Fault> {
        let Some(Login {
            user,
            password,
            lifetime,
        }) = servers.login().await?
        else {
            return Ok(None);
        };
        let mut auth = cmd("AUTH");
        auth.arg((user, password));
        let both = try_join(self.calls.ask::<()>(&auth), self.reader.ask::<()>(&auth)).await;
        both.map(|_| lifetime).map_err(|_| Fault::login_refused())
    }

    /// A master that the Sentinels have replaced goes on answering until they reach it. While none of
    /// them answers, it is believed.
    async fn watch_master(&self, servers: &Servers) -> Ended {
        let Some(mut sentinels) = Sentinels::of(servers) else {
            return pending().await;
        };
        loop {
            sleep(SENTINEL_INTERVAL).await;
            if let Ok(chosen) = sentinels.elect(Some(&self.address)).await
                && chosen != self.address
            {
                let detail = format!("the Sentinels have chosen {chosen} over {}", self.address);
                return Err(Fault::new(TierFault::NotMaster, detail));
            }
        }
    }
}

/// The replication id in `INFO replication`, unless the server may refuse writes: it is a replica, or
/// needs some.
fn writable_id(info: &str) -> Option<Arc<str>> {
    let field = |name: &str| {
        info.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    };
    let is_writable = field("role") == Some("master") && field("min_slaves_good_slaves").is_none();
    field("master_replid")
        .filter(|_| is_writable)
        .map(Arc::from)
}
