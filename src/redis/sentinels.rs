//! Asks the Sentinels which server is the master.
//!
//! All are asked, since one that is cut off from the rest goes on naming the old master.

use futures_util::stream::{FuturesUnordered, StreamExt};
use redis::cmd;

use super::connection::Connection;
use super::fault::Fault;
use super::servers::{ConnectionRole, Servers};
use super::url::ServerAddress;
use crate::tier_stats::TierFault;

pub(super) struct Sentinels<'a> {
    servers: &'a Servers,
    service: &'a str,
    /// Each with its connection, while that works.
    members: Vec<(&'a ServerAddress, Option<Connection>)>,
}

impl<'a> Sentinels<'a> {
    /// `None` unless the URL names Sentinels.
    pub(super) fn of(servers: &'a Servers) -> Option<Self> {
        let members = servers.url.addresses.iter().map(|address| (address, None));
        Some(Self {
            servers,
            service: servers.url.service.as_ref()?,
            members: members.collect(),
        })
    }

    /// The master that most of those who answer name. A tie goes to `current`.
    pub(super) async fn elect(
        &mut self,
        current: Option<&ServerAddress>,
    ) -> Result<ServerAddress, Fault> {
        let (servers, service) = (self.servers, self.service);
        let majority = self.members.len() / 2 + 1;
        let asks = (self.members.iter_mut())
            .map(|(address, connection)| ask(servers, service, address, connection));
        let (mut asks, mut answers) = (FuturesUnordered::from_iter(asks), Vec::new());
        while let Some(answer) = asks.next().await {
            // With no master yet, requests are waiting, and a silent Sentinel must not hold them.
            if let (Ok(master), None) = (&answer, current)
                && answers
                    .iter()
                    .flatten()
                    .filter(|&vote| vote == master)
                    .count()
                    + 1
                    >= majority
            {
                return answer;
            }
            answers.push(answer);
        }
        let votes = || answers.iter().flatten();
        let support = |one| {
            (
                votes().filter(|&vote| vote == one).count(),
                Some(one) == current,
            )
        };
        match votes().max_by_key(|&one| support(one)) {
            Some(master) => Ok(master.clone()),
            None => (answers.into_iter().next()).unwrap_or_else(|| Err(Fault::bad_reply())),
        }
    }
}

async fn ask(
    servers: &Servers,
    service: &str,
    address: &ServerAddress,
    kept: &mut Option<Connection>,
) -> Result<ServerAddress, Fault> {
    let connection = match kept.take() {
        Some(connection) => connection,
        None => {
            servers
                .connect(address, ConnectionRole::Sentinel, servers.sentinel_login())
                .await?
        }
    };
    let mut request = cmd("SENTINEL");
    request.arg("get-master-addr-by-name").arg(service);
    let master: Option<(String, u16)> = connection.ask(&request).await?;
    *kept = Some(connection);
    let (host, port) = master.ok_or_else(|| {
        let detail = format!("the Sentinel at {address} knows no service {service:?}");
        Fault::new(TierFault::NotMaster, detail)
    })?;
    Ok(ServerAddress::Tcp(host, port))
}
