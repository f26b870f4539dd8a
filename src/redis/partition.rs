//! One partition of a cache, as its callers and its task both see it.

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::select;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;

use super::common::Common;
use super::held_leases::HeldLeases;
use super::lookups::Lookups;
use super::message::{LogPosition, Message};
use super::options::Options;
use super::outbox::{Number, Outbox, Pushed};
use super::progress::silence;
use super::scripts::Scripts;
use super::watching::reach;
use crate::coherence::IfDown;
use crate::sync::{Mutex, Ordering};
use crate::tier_stats::{TierCounters, TierFault};

#[derive(Clone)]
pub(super) enum Phase {
    /// The first attempt to connect is making progress.
    Starting,
    Up(Arc<Lookups>),
    Down(Option<TierFault>),
}

pub(super) struct Partition {
    pub(super) common: Arc<Common>,
    pub(super) index: usize,
    pub(super) scripts: Arc<Scripts>,
    pub(super) phase: watch::Sender<Phase>,
    pub(super) outbox: Mutex<Outbox>,
    pub(super) has_messages: Notify,
    pub(super) acknowledged: watch::Sender<Number>,
    /// How far the log has been applied here.
    pub(super) applied: watch::Sender<LogPosition>,
    /// Tells the reader that a caller has seen a later message, or another epoch.
    pub(super) is_behind: Notify,
    /// Cuts the pause before the next attempt to connect short.
    pub(super) is_awaited: Notify,
    pub(super) leases: Arc<HeldLeases>,
}

impl Partition {
    pub(super) fn new(common: Arc<Common>, index: usize, scripts: Scripts) -> Self {
        Self {
            outbox: Mutex::new(Outbox::new(common.options.outbox_capacity)),
            common,
            index,
            scripts: Arc::new(scripts),
            phase: watch::Sender::new(Phase::Starting),
            has_messages: Notify::new(),
            acknowledged: watch::Sender::default(),
            applied: watch::Sender::default(),
            is_behind: Notify::new(),
            is_awaited: Notify::new(),
            leases: Arc::default(),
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

    pub(super) fn has_sent(&self, number: Number) -> bool {
        *self.acknowledged.borrow() >= number
    }

    pub(super) async fn acknowledges(&self, number: Number) {
        reach(&self.acknowledged, |last| *last >= number).await;
    }

    /// Waits for the messages up to `last` for as long as Redis answers, and says whether it has them.
    pub(super) async fn flush(self: Arc<Self>, last: Number, if_down: IfDown) -> bool {
        let is_down = |phase: &Phase| matches!(phase, Phase::Down(_));
        if if_down == IfDown::Wait && is_down(&self.phase.borrow()) {
            self.is_awaited.notify_one();
        }
        let gives_up = reach(&self.phase, |phase| {
            if_down == IfDown::GiveUp && is_down(phase)
        });
        let (servers, began) = (&self.options().servers, Instant::now());
        let stalls = silence(servers.pace.call_timeout, || {
            let heard = match &*self.phase.borrow() {
                Phase::Up(lookups) => lookups.calls.node().calls.progress(),
                Phase::Starting => servers.progress.count(),
                // Attempts that are refused make progress too, and may do so for ever.
                _ if began.elapsed() < servers.pace.patience => servers.progress.count(),
                _ => 0,
            };
            (heard, *self.acknowledged.borrow())
        });
        select(
            pin!(self.acknowledges(last)),
            select(pin!(gives_up), pin!(stalls)),
        )
        .await;
        self.has_sent(last)
    }

    /// The way to call Redis, unless it is away. A cache that has just been built waits to find out.
    pub(super) async fn connection(&self) -> Option<Arc<Lookups>> {
        let is_known = |phase: &Phase| !matches!(phase, Phase::Starting);
        if !is_known(&self.phase.borrow()) {
            // The task ends this phase much sooner, unless nobody drives its runtime.
            let known = timeout(self.options().longest_wait(), reach(&self.phase, is_known));
            if Box::pin(known).await.is_err() {
                self.stop_starting();
            }
        }
        match &*self.phase.borrow() {
            _ if self.common.is_incompatible.load(Ordering::Relaxed) => None,
            Phase::Up(lookups) if lookups.calls.fault().is_none() => Some(lookups.clone()),
            _ => None,
        }
    }

    /// Has requests stop waiting for the first connection, which is still being tried.
    pub(super) fn stop_starting(&self) {
        self.phase.send_if_modified(|phase| {
            let is_starting = matches!(phase, Phase::Starting);
            if is_starting {
                *phase = Phase::Down(None);
            }
            is_starting
        });
    }
}
