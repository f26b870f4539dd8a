//! The task that keeps one partition in touch with its server: it sends, reads and tends leases until
//! something fails, and then begins again.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{pending, select, select_all};
use tokio::time::{sleep, timeout};

use super::calls::Calls;
use super::fault::Fault;
use super::lookups::{Lookups, Queue};
use super::message::LogEpoch;
use super::names::key_pattern;
use super::partition::{Partition, Phase};
use super::pool::Pool;
use super::progress::silence;
use super::reader::{LocalCache, ReadState, Reader};
use super::upkeep::{release_dropped, send, tend_leases};
use super::url::ServerAddress;
use super::watching::reach;
use crate::latch::Latch;
use crate::panics::contain;
use crate::tier_stats::TierFault;

/// The pause before connecting again doubles between these, with jitter, so that a fleet does not
/// return all at once.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LAST_PAUSE: Duration = Duration::from_secs(5);
/// A connection that lasted this long had recovered, and the pauses start again from the first.
const STABLE: Duration = Duration::from_secs(1);
/// How long a cache that has been dropped keeps trying, once Redis has stopped taking its queue.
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
    /// Held by the running task, so that one on a new runtime takes over only from one that is gone.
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
            let stops = silence(CLOSE_TIMEOUT, || *partition.acknowledged.borrow());
            select(pin!(partition.acknowledges(last)), pin!(stops)).await;
            if !partition.has_sent(last) {
                log::warn!(
                    "cache {:?}: dropped with invalidations that Redis never got",
                    partition.common.cache
                );
            }
            if let Some(lookups) = partition.connection().await {
                let _ = release_dropped(partition, &lookups.calls.node().calls).await;
            }
        };
        let servers = &partition.options().servers;
        let starting = async {
            // Other caches' traffic is progress too, so the silence may never come.
            let has_started = reach(&partition.phase, |phase| !matches!(phase, Phase::Starting));
            let stalls = silence(servers.pace.call_timeout, || servers.progress.count());
            select(pin!(has_started), pin!(stalls)).await;
            partition.stop_starting();
            pending::<()>().await;
        };
        let connected = stay_connected(partition, &*cache, &mut memory);
        select(pin!(closing), select(pin!(connected), pin!(starting))).await;
    }
}

async fn stay_connected(partition: &Partition, cache: &dyn LocalCache, memory: &mut Memory) {
    let options = partition.options();
    let pool = options.pools.on_this_runtime(&options.servers);
    loop {
        let mut up_since = None;
        let Err(fault) = contained(session(partition, &pool, cache, memory, &mut up_since)).await;
        partition.enter(Phase::Down(Some(fault.kind)));
        partition.counters().errors.add(1);
        if memory.logged.replace(fault.kind) != Some(fault.kind) {
            let Fault {
                kind,
                mut detail,
                code,
            } = fault;
            if code.as_deref() == Some("NOPERM") && detail.contains("key") {
                detail += &format!(" (its ACL needs {})", key_pattern(&options.namespace));
            }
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
        let pause = longest.min(LAST_PAUSE).mul_f64(0.5 + fastrand::f64() / 2.0);
        sleep(FIRST_PAUSE).await;
        let _ = timeout(
            pause.saturating_sub(FIRST_PAUSE),
            partition.is_awaited.notified(),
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
    pool: &Pool,
    cache: &dyn LocalCache,
    memory: &mut Memory,
    up_since: &mut Option<Instant>,
) -> Ended {
    let node = pool
        .find(
            partition.scripts.names.meta.as_bytes(),
            memory.failures as usize,
        )
        .await?;
    let calls = Calls::new(node, partition.common.clone());
    let (lookups, queue) = Lookups::new(calls, partition.scripts.clone(), partition.leases.clone());
    let lookups = Arc::new(lookups);
    let duties = [
        lookups.calls.fails().map(Err).boxed(),
        send(partition, &lookups.calls.node().calls).boxed(),
        serve(partition, (&lookups, queue), cache, memory, up_since).boxed(),
    ];
    let Err(fault) = select_all(duties).await.0;
    lookups.calls.fail(fault.clone());
    Err(fault)
}

/// Catches up, and then serves requests and follows the log.
async fn serve(
    partition: &Partition,
    (lookups, queue): (&Arc<Lookups>, Queue),
    cache: &dyn LocalCache,
    memory: &mut Memory,
    up_since: &mut Option<Instant>,
) -> Ended {
    // First, so that this instance is never up while Redis holds what it has outdated.
    let (node, backlog) = (lookups.calls.node(), partition.outbox.lock().last());
    partition.acknowledges(backlog).await;
    let mut reader = Reader {
        partition,
        cache,
        state: &mut memory.state,
        node,
    };
    reader.catch_up().await?;
    let master = (node.address.clone(), partition.applied.borrow().epoch);
    if (memory.master.replace(master.clone())).is_some_and(|last| last != master) {
        partition.outbox.lock().repeat_recent();
        partition.has_messages.notify_one();
    }

    partition.counters().connections.add(1);
    partition.enter(Phase::Up(lookups.clone()));
    *up_since = Some(Instant::now());
    if memory.logged.take().is_some() {
        let (cache, index) = (&partition.common.cache, partition.index);
        log::info!(
            "cache {cache:?}: Redis is back for partition {index}, at {}",
            node.address
        );
    }
    let duties = [
        reader.follow().boxed(),
        lookups.serve(queue).map(Ok).boxed(),
        tend_leases(partition, node).boxed(),
    ];
    select_all(duties).await.0
}
