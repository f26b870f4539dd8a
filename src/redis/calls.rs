//! How a request waits for Redis: for as long as the connection makes progress, and no longer.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::common::Common;
use super::fault::Fault;
use super::node::{Node, OpenNode};
use super::watching::reach;
use crate::sync::{AtomicU64, Ordering};

/// After this many failures in a row, a partition goes down, and requests stop trying.
const MAX_FAILURES: u64 = 3;

/// The most that one load waits for a server that is making progress.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    began: Instant,
    length: Duration,
}

impl Allowance {
    pub(super) fn of(length: Duration) -> Self {
        Self {
            began: Instant::now(),
            length,
        }
    }

    pub(super) fn left(self) -> Option<Duration> {
        self.length.checked_sub(self.began.elapsed())
    }
}

/// One partition's use of a node, until either fails.
pub(super) struct Calls {
    node: Arc<OpenNode>,
    common: Arc<Common>,
    failures: AtomicU64,
    fault: watch::Sender<Option<Fault>>,
}

impl Calls {
    pub(super) fn new(node: Arc<OpenNode>, common: Arc<Common>) -> Self {
        Self {
            node,
            common,
            failures: AtomicU64::new(0),
            fault: watch::Sender::new(None),
        }
    }

    pub(super) fn node(&self) -> &Node {
        &self.node.0
    }

    /// Why no more calls may be made, once that is so.
    pub(super) fn fault(&self) -> Option<Fault> {
        let own = self.fault.borrow().clone();
        own.or_else(|| self.node().calls.fault())
    }

    pub(super) async fn fails(&self) -> Fault {
        select(
            pin!(reach(&self.fault, Option::is_some)),
            pin!(self.node().calls.breaks()),
        )
        .await;
        self.fault().unwrap_or_else(Fault::bad_reply)
    }

    /// Ends this use of the node, and everyone's if the fault is the connection's.
    pub(super) fn fail(&self, fault: Fault) {
        if fault.is_of_connection() {
            self.node().fail(fault.clone());
        }
        self.fault
            .send_if_modified(|first| first.is_none() && first.replace(fault).is_none());
    }

    /// Waits for something that needs the connection, unless that stalls or the allowance runs out.
    pub(super) async fn wait<T>(
        &self,
        allowance: Allowance,
        wait: impl Future<Output = T>,
    ) -> Option<T> {
        let (connection, pace) = (&self.node().calls, self.common.options.servers.pace);
        if connection.is_working() {
            let (wait, stalls, fails) = (
                pin!(wait),
                pin!(connection.stalls()),
                pin!(reach(&self.fault, Option::is_some)),
            );
            let mut waiting = select(wait, select(stalls, fails));
            loop {
                let (polls, left) = (connection.polls(), allowance.left()?);
                match timeout(pace.patience.min(left), &mut waiting).await {
                    Ok(Either::Left((output, _))) => return Some(output),
                    Ok(Either::Right(_)) => break,
                    // The task that would say that it has stalled is on a runtime that nobody drives.
                    Err(_) if left > pace.patience && connection.polls() == polls => {
                        self.fail(Fault::silent_for(pace.patience))
                    }
                    Err(_) => {}
                }
            }
        }
        self.note_failure(Fault::silent_for(pace.call_timeout));
        None
    }

    /// As `wait`, for what takes room on the node. A caller may leave its future unpolled for any time,
    /// and must not keep that room from the others meanwhile.
    pub(super) async fn wait_in_task<T: Send + 'static>(
        &self,
        allowance: Allowance,
        call: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (mut sender, output) = oneshot::channel();
        let task = async move {
            let output = match select(pin!(sender.closed()), pin!(call)).await {
                Either::Left(_) => return,
                Either::Right((output, _)) => output,
            };
            drop(sender.send(output));
        };
        self.wait(allowance, async {
            self.node().runtime.spawn(task);
            output.await.ok()
        })
        .await?
    }

    pub(super) fn patience(&self) -> Duration {
        self.common.options.servers.pace.patience
    }

    /// Holds a call's failure against the partition.
    pub(super) fn judge<T>(&self, reply: Result<T, Fault>) -> Option<T> {
        match reply {
            Ok(reply) => {
                self.failures.store(0, Ordering::Relaxed);
                Some(reply)
            }
            Err(fault) => {
                self.note_failure(fault);
                None
            }
        }
    }

    fn note_failure(&self, fault: Fault) {
        self.common.counters.errors.add(1);
        // A server that is out of memory still answers, and takes invalidations.
        if !fault.is("OOM")
            && self.fault().is_none()
            && (!fault.may_pass()
                || self.failures.fetch_add(1, Ordering::Relaxed) + 1 >= MAX_FAILURES)
        {
            self.fail(fault);
        }
    }
}
