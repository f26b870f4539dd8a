//! Polls the log for all the caches of a `Changes`, and trims it between polls.
//!
//! It has no task of its own, so it belongs to no runtime. Each cache's task waits for its inbox or
//! for the reader's lock, and the one that gets the lock polls for all. If that task is dropped, the
//! call's connection goes with it, and the next task polls from the same cursor.

use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use sqlx::PgConnection;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::inbox::Inbox;
use super::options::Options;
use super::server::Server;
use super::sql::{self, Batches, LogCursor, Reach};
use crate::feed::{Batch, FeedError};
use crate::panics::quietly;
use crate::sync::Mutex;

/// The pause after a failure doubles between these, with jitter, so that a fleet does not return all at once.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LAST_PAUSE: Duration = Duration::from_secs(2);
/// After a change of DNS, the old server may go on answering that nothing has changed.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(300);
/// Trimming is tried this often in a retention, and at least once a minute.
const TRIMS_PER_RETENTION: u32 = 4;
const LONGEST_TRIM_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Reader {
    pub(super) server: Server,
    pub(super) options: Options,
    inboxes: Mutex<Vec<Weak<Inbox>>>,
    hurried: Notify,
    state: tokio::sync::Mutex<State>,
}

#[derive(Default)]
struct State {
    cursor: LogCursor,
    /// It is taken out during a call, and put back only if that succeeds.
    open: Option<Open>,
    /// `None` means now.
    next_poll: Option<Instant>,
    next_trim: Option<Instant>,
    /// Since the last poll that succeeded.
    failures: u32,
    has_warned_of_trim: bool,
}

struct Open {
    connection: PgConnection,
    closes: Instant,
}

impl Reader {
    pub(super) fn new(server: Server, options: Options) -> Self {
        Self {
            server,
            options,
            inboxes: Mutex::default(),
            hurried: Notify::new(),
            state: Default::default(),
        }
    }

    pub(super) fn subscribe(&self, cache: &str) -> Arc<Inbox> {
        let inbox = Arc::new(Inbox::new(cache));
        self.inboxes.lock().push(Arc::downgrade(&inbox));
        self.hurry();
        inbox
    }

    /// Has a poll begin soon after this call.
    pub(super) fn hurry(&self) {
        self.hurried.notify_one();
    }

    pub(super) async fn next(&self, inbox: &Inbox) -> Result<Batch, FeedError> {
        loop {
            if let Some(result) = inbox.take() {
                return result;
            }
            let (filled, locked) = (pin!(inbox.filled.notified()), pin!(self.state.lock()));
            if let Either::Right((mut state, _)) = select(filled, locked).await {
                if let Some(result) = inbox.take() {
                    return result;
                }
                self.wait_for_poll(&mut state).await;
                self.poll(&mut state).await;
            }
        }
    }

    async fn wait_for_poll(&self, state: &mut State) {
        // At most one step between polls that callers hurry, so that they cannot stop trimming.
        while state.failures == 0
            && is_due(state.next_trim)
            && let Some(open) = state.open.take()
        {
            self.trim(state, open).await;
            if is_due(state.next_poll) || self.hurried.notified().now_or_never().is_some() {
                return;
            }
        }
        if let Some(due) = state.next_poll {
            select(pin!(sleep_until(due)), pin!(self.hurried.notified())).await;
        }
    }

    async fn poll(&self, state: &mut State) {
        let began = Instant::now();
        // If this is dropped, the next task polls at once, for whoever hurried it.
        state.next_poll = None;
        // This poll answers all who have hurried so far.
        self.hurried.notified().now_or_never();
        let inboxes = self.inboxes();
        match self.read(state, &inboxes).await {
            Ok((batches, reach)) => {
                state.failures = 0;
                state.next_poll = (reach == Reach::End).then(|| began + self.options.poll_interval);
                for inbox in &inboxes {
                    if let Some(batch) = batches.get(&inbox.cache).cloned() {
                        let batch = if reach == Reach::End {
                            batch.complete()
                        } else {
                            batch
                        };
                        inbox.put(batch, self.options.max_changes as usize);
                    }
                }
            }
            Err(error) => {
                let pause = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(state.failures));
                state.failures = state.failures.saturating_add(1);
                state.next_poll = Some(Instant::now() + jittered(pause.min(LAST_PAUSE)));
                inboxes.iter().for_each(|inbox| inbox.fail(error.clone()));
            }
        }
    }

    /// A cache that subscribes during a poll gets nothing from it, as its name was not asked for.
    fn inboxes(&self) -> Vec<Arc<Inbox>> {
        let mut inboxes = self.inboxes.lock();
        inboxes.retain(|inbox| inbox.strong_count() > 0);
        inboxes.iter().filter_map(Weak::upgrade).collect()
    }

    async fn read(
        &self,
        state: &mut State,
        inboxes: &[Arc<Inbox>],
    ) -> Result<(Batches, Reach), FeedError> {
        if let Some(old) = state.open.take_if(|open| open.closes <= Instant::now()) {
            self.server.close(old.connection).await;
        }
        let mut open = match state.open.take() {
            Some(open) => open,
            None => Open {
                connection: self.server.connect().await?,
                closes: Instant::now() + jittered(CONNECTION_LIFETIME),
            },
        };
        let empty = Batch::begin();
        let mut batches = Batches::from_iter(
            inboxes
                .iter()
                .map(|inbox| (inbox.cache.clone(), empty.clone())),
        );
        let statement = sql::poll(&state.cursor, &batches, self.options.max_changes);
        let rows = self.server.call(&mut open.connection, &statement).await?;
        let (cursor, reach) = sql::read_poll(&rows, &mut batches)?;
        (state.cursor, state.open) = (cursor, Some(open));
        Ok((batches, reach))
    }

    /// Does one step. A failure only lets the log grow, so the caches are not told.
    async fn trim(&self, state: &mut State, mut open: Open) {
        let retention = self.options.retention;
        let interval = (retention / TRIMS_PER_RETENTION).min(LONGEST_TRIM_INTERVAL);
        state.next_trim = Some(Instant::now() + jittered(interval));
        match self
            .server
            .call(&mut open.connection, &sql::trim(retention))
            .await
        {
            Ok(rows) => {
                state.next_trim.take_if(|_| sql::read_trim(&rows));
                (state.open, state.has_warned_of_trim) = (Some(open), false);
            }
            Err(error) if !std::mem::replace(&mut state.has_warned_of_trim, true) => {
                quietly(|| log::warn!("the log of changes could not be trimmed: {error}"));
            }
            Err(_) => {}
        }
    }
}

fn is_due(time: Option<Instant>) -> bool {
    time.is_none_or(|time| time <= Instant::now())
}

/// From half of it to all of it.
fn jittered(longest: Duration) -> Duration {
    longest.mul_f64(1.0 - fastrand::f64() / 2.0)
}
