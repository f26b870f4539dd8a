//! The task that keeps one partition connected: it sends, reads and tends leases until something
//! fails, and then begins again.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{select, select_all};
use tokio::time::{sleep, timeout};

use super::fault::{Fault, within};
use super::held_leases::LeaseId;
use super::message::LogEpoch;
use super::partition::{CallConnection, Partition, Phase, reach};
use super::reader::{LocalCache, ReadState, Reader};
use super::scripts::{BATCH, LeaseAction};
use super::servers::{Connection, ConnectionRole};
use super::url::ServerAddress;
use crate::latch::Latch;
use crate::panics::contain;
use crate::tier_stats::TierFault;

/// The pause before connecting again doubles between these, with jitter, so that a fleet does not
/// return all at once.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LAST_PAUSE: Duration = Duration::from_secs(5);
/// A connection that lasted this long had recovered, and the pauses start again from the first.
const STABLE: Duration = Duration::from_secs(1);
/// How often leases are renewed and Sentinels asked: a third of a lease.
const BEAT: Duration = Duration::from_secs(1);
/// How long a cache that has been dropped keeps trying to send what it had queued.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

type Ended = Result<Infallible, Fault>;

/// What outlasts a connection, and a runtime.
#[derive(Default)]
struct Memory {
    state: ReadState,
    /// The last server, which is known by its epoch too, as another may take over its address.
    master: Option<(ServerAddress, LogEpoch)>,
    /// Attempts since the last that recovered.
    failures: u32,
    /// The fault that was last logged, unless the recovery has been.
    logged: Option<TierFault>,
}

pub(super) struct PartitionTask {
    partition: Arc<Partition>,
    /// HeldLease by the running task, so that one on a new runtime takes over only from one that is gone.
    memory: tokio::sync::Mutex<Memory>,
}

/// Shows the partition as down if its task is dropped.
struct DownOnDrop<'a>(&'a Partition);

impl Drop for DownOnDrop<'_> {
    fn drop(&mut self) {
        self.0.enter(Phase::Down(None));
    }
}

impl PartitionTask {
    pub(super) fn new(partition: Arc<Partition>) -> Arc<Self> {
        Arc::new(Self {
            partition,
            memory: Default::default(),
        })
    }

    pub(super) async fn run(self: Arc<Self>, cache: Arc<dyn LocalCache>, closed: Arc<Latch<()>>) {
        let (partition, mut memory) = (&*self.partition, self.memory.lock().await);
        let _down_on_drop = DownOnDrop(partition);
        let closing = async {
            closed.watch().await;
            let last = partition.outbox.lock().last();
            if timeout(CLOSE_TIMEOUT, partition.acknowledges(last))
                .await
                .is_err()
            {
                log::warn!(
                    "cache {:?}: dropped with invalidations that Redis never got",
                    partition.common.cache
                );
            }
            if let Some(shared) = partition.connection().await {
                let dropped = partition.leases.take_dropped();
                let _ = tend(
                    partition,
                    &shared.connection,
                    LeaseAction::Release,
                    &dropped,
                )
                .await;
            }
        };
        select(
            pin!(closing),
            pin!(stay_connected(partition, &*cache, &mut memory)),
        )
        .await;
    }
}

async fn stay_connected(partition: &Partition, cache: &dyn LocalCache, memory: &mut Memory) {
    loop {
        let mut up_since = None;
        let Err(fault) = contained(session(partition, cache, memory, &mut up_since)).await;
        partition.enter(Phase::Down(Some(fault.kind)));
        partition.counters().errors.add(1);
        if memory.logged.replace(fault.kind) != Some(fault.kind) {
            let Fault { kind, detail, .. } = fault;
            log::warn!(
                "cache {:?}: going on without Redis for partition {} ({kind:?}): {detail}",
                partition.common.cache,
                partition.index
            );
        }
        if up_since.is_some_and(|since: Instant| since.elapsed() >= STABLE) {
            memory.failures = 0;
        }
        let longest = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(memory.failures));
        sleep(
            longest
                .min(LAST_PAUSE)
                .mul_f64(0.5 + fastrand::f64() / 2.0)
                .max(FIRST_PAUSE),
        )
        .await;
        memory.failures = memory.failures.saturating_add(1);
    }
}

/// Tokio panics at the first socket on a runtime that was built without I/O.
async fn contained(session: impl Future<Output = Ended>) -> Ended {
    let mut session = pin!(session);
    poll_fn(|cx| {
        contain(|| session.as_mut().poll(cx)).unwrap_or_else(|panic| {
            Poll::Ready(Err(Fault::new(
                TierFault::Other,
                panic.message().unwrap_or_default(),
            )))
        })
    })
    .await
}

async fn session(
    partition: &Partition,
    cache: &dyn LocalCache,
    memory: &mut Memory,
    up_since: &mut Option<Instant>,
) -> Ended {
    let (servers, meta) = (&partition.options().servers, &partition.scripts.names.meta);
    let (address, calls) = servers
        .find(meta.as_bytes(), memory.failures as usize)
        .await?;
    let mut reader = Reader {
        partition,
        cache,
        state: &mut memory.state,
        address: &address,
        connection: servers.connect(&address, ConnectionRole::Reader).await?,
    };
    // First, so that this instance is never up while Redis holds what it has outdated.
    let backlog = partition.outbox.lock().last();
    while *partition.acknowledged.borrow() < backlog && send_batch(partition, &calls).await? {}
    reader.catch_up().await?;
    let master = (address.clone(), partition.applied.borrow().epoch);
    if memory
        .master
        .replace(master.clone())
        .is_some_and(|last| last != master)
    {
        partition.outbox.lock().repeat_recent();
    }

    let shared = CallConnection::new(calls);
    partition.counters().connections.add(1);
    partition.enter(Phase::Up(shared.clone()));
    *up_since = Some(Instant::now());
    if memory.logged.take().is_some() {
        let (cache, index) = (&partition.common.cache, partition.index);
        log::info!("cache {cache:?}: Redis is back for partition {index}, at {address}");
    }
    let duties = [
        reader.follow().boxed(),
        send(partition, &shared.connection).boxed(),
        tend_leases(partition, &shared.connection).boxed(),
        watch_master(partition, &address).boxed(),
        watch_connection(&shared).boxed(),
    ];
    select_all(duties).await.0
}

async fn send(partition: &Partition, connection: &Connection) -> Ended {
    loop {
        if !send_batch(partition, connection).await? {
            partition.has_messages.notified().await;
        }
    }
}

/// Returns whether there was anything to send.
async fn send_batch(partition: &Partition, connection: &Connection) -> Result<bool, Fault> {
    let Some((last, messages)) = partition.outbox.lock().take() else {
        return Ok(false);
    };
    let sending = (partition.scripts).invalidate(connection, partition.common.instance, &messages);
    within(partition.options().patience, sending).await?;
    partition.outbox.lock().acknowledge(last, Instant::now());
    partition.counters().invalidations_sent.add(messages.len());
    partition.acknowledged.send_replace(last);
    Ok(true)
}

async fn tend_leases(partition: &Partition, connection: &Connection) -> Ended {
    let leases = &partition.leases;
    loop {
        let began = Instant::now();
        partition.outbox.lock().forget_old(began);
        tend(
            partition,
            connection,
            LeaseAction::Renew,
            &leases.to_renew(),
        )
        .await?;
        while let Some(left) = BEAT.checked_sub(began.elapsed()) {
            tend(
                partition,
                connection,
                LeaseAction::Release,
                &leases.take_dropped(),
            )
            .await?;
            let _ = timeout(left, leases.has_dropped.notified()).await;
        }
    }
}

async fn tend(
    partition: &Partition,
    connection: &Connection,
    action: LeaseAction,
    leases: &[LeaseId],
) -> Result<(), Fault> {
    for batch in leases.chunks(BATCH) {
        within(
            partition.options().patience,
            partition.scripts.tend(connection, action, batch),
        )
        .await?;
    }
    Ok(())
}

/// A master that the Sentinels have replaced goes on answering until they reach it. While none of
/// them answers, it is believed.
async fn watch_master(partition: &Partition, master: &ServerAddress) -> Ended {
    let Some(mut sentinels) = partition.options().servers.sentinels() else {
        return std::future::pending().await;
    };
    loop {
        sleep(BEAT).await;
        if let Ok(chosen) = sentinels.elect(Some(master)).await
            && chosen != *master
        {
            let detail = format!("the Sentinels have chosen {chosen} over {master}");
            return Err(Fault::new(TierFault::NotMaster, detail));
        }
    }
}

async fn watch_connection(shared: &CallConnection) -> Ended {
    reach(&shared.broken, Option::is_some).await;
    Err(shared
        .broken
        .borrow()
        .clone()
        .unwrap_or_else(Fault::bad_reply))
}
