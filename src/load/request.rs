//! One caller's request for one key that it missed. Every call that loads goes through this.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::future::select;
use tokio::sync::oneshot;
use tokio::task::coop;

use super::begin::{Asker, Role, join_or_start};
use super::complete::stale_for_flight;
use super::context::LoadContext;
use super::guard::Load;
use super::waiter::Waiter;
use crate::error::{Error, ErrorKind};
use crate::key::Key;
use crate::panics::{Contained, Panic, contain};
use crate::types::{Answer, CacheKey, CacheValue, KeyHash, LoadCause, Outcome, RunOn, Tick};
use crate::values::Status;

/// What a call returns.
pub(super) type Reply<V> = Result<(Answer<V>, Status), Error>;

/// A leader's load, and the value that it renews.
type Leading<'a, K, V> = (Load<'a, K, V>, Option<V>);

/// Where a leader's request stands once its load has been started.
pub(super) enum Started<V> {
    Done(Outcome<V>),
    Pending(Waiter<V>),
}

impl<V> From<Option<Waiter<V>>> for Started<V> {
    /// A flight is gone before its load ends only if the cache is.
    fn from(waiter: Option<Waiter<V>>) -> Self {
        waiter.map_or_else(
            || Self::Done(Outcome::Failed(Error::new(ErrorKind::Cancelled))),
            Self::Pending,
        )
    }
}

pub(super) struct Request<K, V> {
    hash: KeyHash,
    /// Absent once a loader has taken it.
    key: Option<Contained<K>>,
    asker: Asker,
    /// Whether its lookup is in the stats, or is to stay out of them.
    is_counted: bool,
    is_held: bool,
    status: Status,
    /// Absent while it has yet to begin, or to begin again.
    state: Option<Started<V>>,
    /// When it may stop waiting and take a stale value. A task keeps that time, since the caller may
    /// be on another executor.
    slow_at: Tick,
    slow_timer: Option<oneshot::Receiver<()>>,
}

impl<K: CacheKey, V: CacheValue> Request<K, V> {
    /// If making the key panics, that is still a miss.
    #[inline]
    pub(super) fn new<M>(
        cx: &LoadContext<K, V>,
        hash: KeyHash,
        key: impl Key<K, M>,
        asker: Asker,
    ) -> Result<Self, Panic> {
        let is_counted = asker.cause == LoadCause::Reload;
        let key = contain(|| key.into_key())
            .inspect_err(|_| cx.core().counters().misses.add(u64::from(!is_counted)))?;
        Ok(Self {
            hash,
            key: Some(Contained::new(key)),
            asker,
            is_counted,
            is_held: false,
            status: Status::Hit,
            state: None,
            slow_at: Tick::NEVER,
            slow_timer: None,
        })
    }

    /// For a call whose lookup has been counted as a hit.
    pub(super) fn counted(mut self) -> Self {
        self.is_counted = true;
        self
    }

    /// Joins the key's flight or starts one, unless it is waiting or has its answer. A leader gets the
    /// load and the value that it renews, and must then call [`Self::set_started`].
    #[inline]
    pub(super) fn begin<'a>(
        &mut self,
        cx: &'a Arc<LoadContext<K, V>>,
    ) -> Result<Option<Leading<'a, K, V>>, Panic> {
        let (None, Some(key)) = (&self.state, &self.key) else {
            return Ok(None);
        };
        let begun = contain(|| join_or_start(cx, self.hash, key, self.asker));
        if !std::mem::replace(&mut self.is_counted, true) {
            let (counters, role) = (cx.core().counters(), begun.as_ref().map(|(role, _)| role));
            match role {
                Ok(Role::Hit(_)) => _ = counters.hits.bump(),
                _ => cx.core().store().count_miss(self.hash),
            }
            counters.joined.add(u64::from(matches!(
                role,
                Ok(Role::Follower(_) | Role::Held(_))
            )));
        }
        let (role, slow_at) = begun?;
        (self.slow_at, self.is_held) = (self.slow_at.min(slow_at), matches!(role, Role::Held(_)));
        let (status, state) = match role {
            Role::Leader(load, old) => {
                self.status = Status::Loaded;
                return Ok(Some((load, old)));
            }
            // At once, or a load that this caller starts next could displace the one that it waits for.
            Role::Follower(mut waiter) | Role::Held(mut waiter) => {
                match waiter.record(cx.limiter()) {
                    Ok(()) => (Status::Joined, Started::Pending(waiter)),
                    Err(cycle) => (Status::Joined, Started::Done(Outcome::Failed(cycle))),
                }
            }
            Role::Hit(answer) => (Status::Hit, Started::Done(Outcome::Fresh(answer))),
            Role::Answered(outcome) => (Status::Hit, Started::Done(outcome)),
        };
        (self.status, self.state) = (status, Some(state));
        Ok(None)
    }

    #[inline]
    pub(super) fn set_started(&mut self, started: Started<V>) {
        self.state = Some(started);
    }

    #[inline]
    pub(super) fn take_key(&mut self) -> Option<K> {
        self.key.take().map(Contained::into_inner)
    }

    /// Has a request that waits for a held flight begin again, and take the lead. Returns whether it did.
    pub(super) fn stop_being_held(&mut self) -> bool {
        if self.is_held {
            (self.state, self.asker.may_be_held) = (None, false);
        }
        self.is_held
    }

    /// Has a request that would wait for itself load without storing, when it begins again.
    pub(super) fn note_cycle(&mut self) {
        self.asker.is_in_cycle = true;
    }

    pub(super) fn key(&self) -> Option<&K> {
        self.key.as_deref()
    }

    /// Whether it joined a load that failed with an error of another caller's own type.
    pub(super) fn got_typed_error(&self, reply: &Reply<V>) -> bool {
        self.is_follower() && reply.as_ref().is_err_and(Error::is_typed)
    }

    pub(super) fn is_follower(&self) -> bool {
        self.status == Status::Joined
    }

    pub(super) fn run_on(&self) -> RunOn {
        self.asker.run_on
    }

    #[inline]
    pub(super) fn may_merge(&self) -> bool {
        self.asker.may_merge
    }

    pub(super) fn is_leader(&self) -> bool {
        self.status == Status::Loaded
    }

    /// Has it take a stale value at its next poll, whatever the cache's clock says.
    pub(super) fn note_slow(&mut self) {
        self.slow_at = Tick::ZERO;
    }

    pub(super) fn slow_at(&self) -> Tick {
        self.slow_at
    }

    /// `None` means that it must begin again.
    #[inline]
    pub(super) fn poll(
        &mut self,
        cx: &LoadContext<K, V>,
        task: &mut Context<'_>,
    ) -> Poll<Option<Reply<V>>> {
        if matches!(self.state, Some(Started::Pending(_))) {
            self.state = Some(Started::Done(ready!(self.poll_flight(cx, task))));
        }
        // A failure can come at once for ever, so it takes part in tokio's cooperative budget.
        let is_failure = matches!(
            self.state,
            Some(Started::Done(Outcome::Failed(_) | Outcome::Stale(..)))
        );
        if is_failure && self.asker.run_on != RunOn::Thread {
            ready!(coop::poll_proceed(task)).made_progress();
        }
        let Some(Started::Done(outcome)) = self.state.take() else {
            return Poll::Ready(Some(Err(Error::new(ErrorKind::Cancelled))));
        };
        Poll::Ready(match outcome {
            Outcome::Fresh(answer) => Some(Ok((answer, self.status))),
            Outcome::Stale(answer, _)
                if self.asker.cause != LoadCause::Reload && !self.asker.run_on.is_patient() =>
            {
                cx.core().counters().stale_answers.bump();
                Some(Ok((answer, Status::Stale)))
            }
            Outcome::Stale(_, error) | Outcome::Failed(error) => Some(Err(error)),
            Outcome::Retry => {
                self.asker.may_be_held = false;
                None
            }
        })
    }

    #[inline(never)]
    fn poll_flight(&mut self, cx: &LoadContext<K, V>, task: &mut Context<'_>) -> Poll<Outcome<V>> {
        let Some(Started::Pending(waiter)) = &mut self.state else {
            return Poll::Pending;
        };
        let (polled, flight) = (waiter.poll(task, cx.limiter()), waiter.flight());
        if polled.is_ready() {
            return polled;
        }
        ready!(self.poll_slow(cx, task));
        self.slow_at = Tick::NEVER;
        match stale_for_flight(cx.core(), flight, Error::new(ErrorKind::Timeout)) {
            stale @ Outcome::Stale(..) => Poll::Ready(stale),
            _ => Poll::Pending,
        }
    }

    /// Ready once the load is as old as `stale_if_slow`, if the key had a stale value.
    pub(super) fn poll_slow(&mut self, cx: &LoadContext<K, V>, task: &mut Context<'_>) -> Poll<()> {
        let (clock, time) = (cx.core().clock(), self.slow_at);
        if time == Tick::NEVER || clock.now() >= time {
            return if time == Tick::NEVER {
                Poll::Pending
            } else {
                Poll::Ready(())
            };
        }
        // A blocked thread keeps its own time.
        if self.slow_timer.is_none()
            && self.asker.run_on != RunOn::Thread
            && let Ok(runtime) = cx.runtime()
        {
            let (clock, (mut timer, elapsed)) = (clock.clone(), oneshot::channel());
            runtime.spawn(async move {
                _ = select(pin!(clock.sleep_until(time)), pin!(timer.closed())).await
            });
            self.slow_timer = Some(elapsed);
        }
        ready!(
            self.slow_timer
                .as_mut()
                .map_or(Poll::Pending, |timer| Pin::new(timer).poll(task).map(drop))
        );
        (self.slow_at, self.slow_timer) = (Tick::ZERO, None);
        Poll::Ready(())
    }
}
