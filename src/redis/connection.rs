//! One connection, which any number of calls share, and the task that drives and watches it.
//!
//! Replies come in order, so any byte from the server shows that every waiting call is getting nearer.
//! A connection with calls waiting and no such progress is first *stalled*, which tells requests not to
//! wait for it, and later *broken*, which is for good.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::select;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::fault::Fault;
use super::progress::{Progress, step_of};
use super::watching::reach;
use crate::sync::{AtomicU64, Ordering};
use crate::tier_stats::TierFault;

/// Calls that wait for the task to write them. The callers' own limits are tighter.
const QUEUE: usize = 1_024;
/// The task yields after reading so much, as parsing that many bytes of small items takes a millisecond.
const BYTES_PER_TURN: usize = 64 << 10;

/// A socket, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}

/// How long a connection may make no progress.
#[derive(Clone, Copy)]
pub(super) struct Timeouts {
    pub(super) stalled: Duration,
    pub(super) broken: Duration,
}

#[derive(Clone)]
enum State {
    Working,
    Stalled,
    Broken(Fault),
}

/// What a connection's users share with its task.
struct Health {
    state: watch::Sender<State>,
    progress: Progress,
    /// How often the task has run, which it does not on a runtime that nobody drives.
    polls: Progress,
    waiting_calls: AtomicU64,
    has_calls: Notify,
}

/// It closes when it is dropped.
pub(super) struct Connection {
    calls: MultiplexedConnection,
    health: Arc<Health>,
}

impl Connection {
    /// Logs in over `stream`. What it hears also counts in `shared`.
    pub(super) async fn open(
        stream: Box<dyn Stream>,
        login: &RedisConnectionInfo,
        timeouts: Timeouts,
        shared: Progress,
    ) -> Result<Self, Fault> {
        let progress = Progress::default();
        let stream = Metered {
            stream,
            counts: [progress.clone(), shared],
            is_blocked: false,
            read_since_yield: 0,
        };
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(QUEUE);
        let (calls, driver) = MultiplexedConnection::new_with_config(login, stream, config).await?;
        let health = Arc::new(Health {
            state: watch::Sender::new(State::Working),
            progress,
            polls: Progress::default(),
            waiting_calls: AtomicU64::new(0),
            has_calls: Notify::new(),
        });
        tokio::spawn(drive(driver, BreakOnDrop(health.clone()), timeouts));
        Ok(Self { calls, health })
    }

    pub(super) async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Fault> {
        let _waiting = WaitingCall::new(&self.health);
        let reply = command.query_async(&mut self.calls.clone()).await;
        reply.map_err(|error| {
            self.fault()
                .filter(|_| error.code().is_none())
                .unwrap_or_else(|| error.into())
        })
    }

    pub(super) fn progress(&self) -> u64 {
        self.health.progress.count()
    }

    pub(super) fn polls(&self) -> u64 {
        self.health.polls.count()
    }

    pub(super) fn is_working(&self) -> bool {
        matches!(*self.health.state.borrow(), State::Working)
    }

    /// Why it is broken, if it is.
    pub(super) fn fault(&self) -> Option<Fault> {
        match &*self.health.state.borrow() {
            State::Broken(fault) => Some(fault.clone()),
            _ => None,
        }
    }

    /// Ready once it is stalled or broken.
    pub(super) async fn stalls(&self) {
        reach(&self.health.state, |state| !matches!(state, State::Working)).await;
    }

    pub(super) async fn breaks(&self) -> Fault {
        self.health.breaks().await;
        self.fault().unwrap_or_else(closed)
    }

    /// Closes it, and fails its calls.
    pub(super) fn fail(&self, fault: Fault) {
        self.health.enter(State::Broken(fault));
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.fail(closed());
    }
}

fn closed() -> Fault {
    Fault::new(TierFault::Unreachable, "the connection was closed")
}

impl Health {
    fn enter(&self, new: State) {
        self.state.send_if_modified(|state| {
            let is_change = !matches!(
                (&*state, &new),
                (State::Broken(_), _)
                    | (State::Working, State::Working)
                    | (State::Stalled, State::Stalled)
            );
            if is_change {
                *state = new;
            }
            is_change
        });
    }

    async fn breaks(&self) {
        reach(&self.state, |state| matches!(state, State::Broken(_))).await;
    }

    fn is_idle(&self) -> bool {
        self.waiting_calls.load(Ordering::SeqCst) == 0
            && matches!(*self.state.borrow(), State::Working)
    }

    /// Ready once it has broken the connection for making no progress.
    async fn watch(&self, timeouts: Timeouts) {
        let (step, mut silent) = (step_of(timeouts.stalled), Duration::ZERO);
        while silent < timeouts.broken {
            while self.is_idle() {
                self.has_calls.notified().await;
            }
            let seen = self.progress.count();
            sleep(step).await;
            let is_silent = self.progress.count() == seen && !self.is_idle();
            silent = if is_silent {
                silent.saturating_add(step)
            } else {
                Duration::ZERO
            };
            self.enter(if silent >= timeouts.stalled {
                State::Stalled
            } else {
                State::Working
            });
        }
        self.enter(State::Broken(Fault::silent_for(timeouts.broken)));
    }
}

/// Breaks a connection whose task has ended, or whose runtime has.
struct BreakOnDrop(Arc<Health>);

impl Drop for BreakOnDrop {
    fn drop(&mut self) {
        self.0.enter(State::Broken(closed()));
    }
}

/// The socket is always read before the silence is judged.
async fn drive(driver: impl Future<Output = ()>, owner: BreakOnDrop, timeouts: Timeouts) {
    let (health, mut driver) = (&*owner.0, pin!(driver));
    let driving = poll_fn(|task| {
        health.polls.note();
        driver.as_mut().poll(task)
    });
    select(
        driving,
        select(pin!(health.watch(timeouts)), pin!(health.breaks())),
    )
    .await;
}

struct WaitingCall<'a>(&'a Health);

impl<'a> WaitingCall<'a> {
    fn new(health: &'a Health) -> Self {
        if health.waiting_calls.fetch_add(1, Ordering::SeqCst) == 0 {
            health.has_calls.notify_one();
        }
        Self(health)
    }
}

impl Drop for WaitingCall<'_> {
    fn drop(&mut self) {
        self.0.waiting_calls.fetch_sub(1, Ordering::SeqCst);
    }
}

/// A stream that counts its progress.
struct Metered {
    stream: Box<dyn Stream>,
    counts: [Progress; 2],
    /// The system takes writes to a dead peer too, so one counts only if it had to wait for room.
    is_blocked: bool,
    read_since_yield: usize,
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.read_since_yield >= BYTES_PER_TURN {
            self.read_since_yield = 0;
            task.waker().wake_by_ref();
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        let polled = Pin::new(&mut self.stream).poll_read(task, buffer);
        self.read_since_yield += buffer.filled().len() - before;
        if polled.is_ready() {
            self.counts.iter().for_each(Progress::note);
        }
        polled
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(task, bytes);
        if std::mem::replace(&mut self.is_blocked, polled.is_pending()) && polled.is_ready() {
            self.counts.iter().for_each(Progress::note);
        }
        polled
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}
