//! One partition of a cache, as its callers and its task both see it.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::fault::{Fault, within};
use super::held_leases::HeldLeases;
use super::message::{Instance, LogPosition, Message};
use super::options::Options;
use super::outbox::{Number, Outbox, Pushed};
use super::scripts::Scripts;
use super::servers::Connection;
use crate::sync::{AtomicBool, AtomicU64, Mutex, Ordering};
use crate::tier_stats::{TierCounters, TierFault};
use crate::types::Tick;

/// After this many failed calls in a row, callers stop trying until a new connection works.
const MAX_FAILURES: u64 = 3;

/// What all the partitions of one cache share.
pub(super) struct Common {
    pub(super) cache: String,
    pub(super) options: Options,
    pub(super) instance: Instance,
    pub(super) built: Instant,
    pub(super) counters: TierCounters,
    /// Whether partition 0, which every fleet has, has refused this instance. Its other partitions
    /// may be ones that the fleet's invalidations never reach.
    pub(super) is_incompatible: AtomicBool,
    /// When each partition last knew that it had heard everything.
    pub(super) caught_up: Mutex<Vec<Tick>>,
}

#[derive(Clone)]
pub(super) enum Phase {
    /// The first attempt to connect has yet to end.
    Starting,
    Up(Arc<CallConnection>),
    Down(Option<TierFault>),
}

/// The connection that callers use, for as long as it works.
pub(super) struct CallConnection {
    pub(super) connection: Connection,
    failures: AtomicU64,
    pub(super) broken: watch::Sender<Option<Fault>>,
}

impl CallConnection {
    pub(super) fn new(connection: Connection) -> Arc<Self> {
        Arc::new(Self {
            connection,
            failures: AtomicU64::new(0),
            broken: watch::Sender::new(None),
        })
    }
}

pub(super) struct Partition {
    pub(super) common: Arc<Common>,
    pub(super) index: usize,
    pub(super) scripts: Scripts,
    pub(super) phase: watch::Sender<Phase>,
    pub(super) outbox: Mutex<Outbox>,
    pub(super) has_messages: Notify,
    pub(super) acknowledged: watch::Sender<Number>,
    /// How far the log has been applied here.
    pub(super) applied: watch::Sender<LogPosition>,
    /// Tells the reader that a caller has seen another epoch.
    pub(super) epoch_changed: Notify,
    pub(super) leases: HeldLeases,
}

impl Partition {
    pub(super) fn new(common: Arc<Common>, index: usize, scripts: Scripts) -> Self {
        Self {
            outbox: Mutex::new(Outbox::new(common.options.outbox_capacity)),
            common,
            index,
            scripts,
            phase: watch::Sender::new(Phase::Starting),
            has_messages: Notify::new(),
            acknowledged: watch::Sender::default(),
            applied: watch::Sender::default(),
            epoch_changed: Notify::new(),
            leases: HeldLeases::default(),
        }
    }

    pub(super) fn options(&self) -> &Options {
        &self.common.options
    }

    pub(super) fn counters(&self) -> &TierCounters {
        &self.common.counters
    }

    pub(super) fn enter(&self, phase: Phase) {
        if self.index == 0
            && matches!(
                phase,
                Phase::Up(_) | Phase::Down(Some(TierFault::Incompatible))
            )
        {
            let is_incompatible = matches!(phase, Phase::Down(_));
            (self.common.is_incompatible).store(is_incompatible, Ordering::Relaxed);
        }
        self.phase.send_replace(phase);
    }

    pub(super) fn send(&self, message: Message) {
        let pushed = self.outbox.lock().push(message);
        self.has_messages.notify_one();
        if pushed == Pushed::Overflowed {
            self.counters().overflows.add(1);
            log::warn!(
                "cache {:?}: more than redis_outbox_capacity invalidations were waiting for Redis, \
                 so the other instances will be cleared",
                self.common.cache
            );
        }
    }

    pub(super) async fn acknowledges(&self, number: Number) {
        reach(&self.acknowledged, |last| *last >= number).await;
    }

    pub(super) async fn goes_down(&self) {
        reach(&self.phase, |phase| matches!(phase, Phase::Down(_))).await;
    }

    /// Waits for a call's length at most, and returns whether `wait` ended.
    pub(super) async fn briefly(&self, wait: impl Future<Output = ()>) -> bool {
        timeout(self.options().call_timeout, wait).await.is_ok()
    }

    /// The connection, unless Redis is away. A cache that has just been built waits to find out.
    pub(super) async fn connection(&self) -> Option<Arc<CallConnection>> {
        let is_known = |phase: &Phase| !matches!(phase, Phase::Starting);
        if !is_known(&self.phase.borrow()) {
            self.briefly(reach(&self.phase, is_known)).await;
        }
        match &*self.phase.borrow() {
            _ if self.common.is_incompatible.load(Ordering::Relaxed) => None,
            Phase::Up(shared) if shared.broken.borrow().is_none() => Some(shared.clone()),
            _ => None,
        }
    }

    /// Makes a call that a request waits for, and holds its failure against the connection.
    pub(super) async fn call<T>(
        &self,
        shared: &CallConnection,
        call: impl Future<Output = Result<T, Fault>>,
    ) -> Option<T> {
        let fault = match within(self.options().call_timeout, call).await {
            Ok(reply) => {
                shared.failures.store(0, Ordering::Relaxed);
                return Some(reply);
            }
            Err(fault) => fault,
        };
        self.counters().errors.add(1);
        let is_final = !matches!(fault.kind, TierFault::Timeout | TierFault::Other);
        if !fault.is_full
            && (is_final || shared.failures.fetch_add(1, Ordering::Relaxed) + 1 >= MAX_FAILURES)
        {
            shared.broken.send_replace(Some(fault));
        }
        None
    }
}

/// Waits until a watched value passes a test.
pub(super) async fn reach<T>(value: &watch::Sender<T>, test: impl FnMut(&T) -> bool) {
    // It fails only once the sender has gone, and that is borrowed here.
    let _ = value.subscribe().wait_for(test).await;
}
