//! A caller's side of a load: its wait, and the answer that it gets.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::columns::Terms;
use super::limiter::Limiter;
use super::load_id::{AtomicLoadId, LoadId};
use super::waits::Wait;
use crate::error::Error;
use crate::latch::{Latch, Watch};
use crate::panics::contain;
use crate::policy::KeyHash;
use crate::stats::Counters;
use crate::sync::{AtomicBool, AtomicU64, Ordering};
use crate::time::Tick;

/// A loaded value, and the terms on which it was offered to the cache.
#[derive(Clone)]
pub(crate) struct Answer<V> {
    pub(crate) value: V,
    pub(crate) terms: Terms,
    /// The failure that the value, which has expired, is served in place of.
    pub(crate) stands_in_for: Option<Error>,
}

impl<V> Answer<V> {
    #[inline]
    pub(super) fn new(value: V, terms: Terms) -> Self {
        Self {
            value,
            terms,
            stands_in_for: None,
        }
    }

    /// The value, for one caller's lookup.
    #[inline]
    pub(crate) fn accept(self, counters: &Counters) -> V {
        if self.stands_in_for.is_some() {
            counters.stale_answers.bump();
        }
        self.value
    }
}

/// How a load ended, as all its callers learn it.
pub(crate) type Outcome<V> = Result<Answer<V>, Error>;

/// What a flight's waiters share before it has an outcome.
pub(crate) struct Progress {
    /// The load that will end the flight, or that must end before it can start.
    load: AtomicLoadId,
    callers: AtomicU64,
    /// The flight needs a leader, and no waiter has yet answered that.
    wants_leader: AtomicBool,
}

/// Where a flight's outcome will appear.
pub(crate) type FlightLatch<V> = Latch<Outcome<V>, Progress>;

impl<V> FlightLatch<V> {
    pub(super) fn of(load: LoadId) -> Arc<Self> {
        Arc::new(Self::with(Progress {
            load: AtomicLoadId::new(load),
            callers: AtomicU64::new(0),
            wants_leader: AtomicBool::new(false),
        }))
    }

    pub(crate) fn has_callers(&self) -> bool {
        self.state().callers.load(Ordering::SeqCst) > 0
    }

    /// Has the waiters wait for another load. No lock may be held.
    pub(crate) fn redirect(&self, load: LoadId) {
        if self.state().load.get() != load {
            self.state().load.set(load);
            self.wake_all();
        }
    }

    /// Has the next waiter that is polled ask again, and so take the lead. One must then be woken.
    pub(super) fn ask_for_leader(&self) {
        self.state().wants_leader.store(true, Ordering::SeqCst);
    }

    pub(super) fn note_leader(&self) {
        self.state().wants_leader.store(false, Ordering::SeqCst);
    }
}

/// When a caller may stop waiting for a flight, and take its key's stale value.
#[derive(Clone, Copy)]
pub(crate) struct SlowAt {
    pub(crate) time: Tick,
    pub(super) hash: KeyHash,
    pub(super) flight: LoadId,
}

/// One caller's wait for a flight.
pub(crate) struct Waiter<V> {
    outcome: Watch<Outcome<V>, Progress>,
    limiter: Option<Arc<Limiter>>,
    wait: Option<Wait>,
    pub(crate) slow_at: Option<SlowAt>,
    /// Whether the flight was held when the caller joined it.
    pub(crate) is_held: bool,
    /// The flight, if this caller is the first that it holds.
    pub(super) began_hold: Option<(KeyHash, LoadId)>,
}

impl<V> Waiter<V> {
    pub(super) fn new(outcome: Arc<FlightLatch<V>>, limiter: Option<Arc<Limiter>>) -> Self {
        outcome.state().callers.fetch_add(1, Ordering::SeqCst);
        Self {
            outcome: outcome.watch(),
            limiter,
            wait: None,
            slow_at: None,
            is_held: false,
            began_hold: None,
        }
    }

    /// One whose outcome is known.
    pub(crate) fn ready(outcome: Outcome<V>) -> Self {
        let latch = FlightLatch::of(LoadId::MIN);
        latch.set(outcome);
        Self::new(latch, None)
    }

    /// A leader's, whose wait was recorded before its load began.
    pub(crate) fn recorded_as(mut self, wait: Wait) -> Self {
        self.wait.get_or_insert(wait);
        self
    }

    pub(super) fn watch(&self) -> Watch<Outcome<V>, Progress> {
        self.outcome.latch().clone().watch()
    }

    /// Records the wait, unless that is done. No lock may be held.
    pub(crate) fn record(&mut self) -> Result<(), Error> {
        let load = self.outcome.latch().state().load.get();
        if !self.wait.as_ref().is_some_and(|wait| wait.is_for(load)) {
            self.wait = Some(Wait::for_existing(load, self.limiter.as_ref())?);
        }
        Ok(())
    }
}

impl<V: Clone> Waiter<V> {
    /// `Error::handed_over` means that the caller should ask again.
    pub(crate) fn poll(&mut self, cx: &Context<'_>) -> Poll<Outcome<V>> {
        if let Poll::Ready(outcome) = self.outcome.poll_value(cx) {
            return Poll::Ready(share(outcome));
        }
        let wants_leader = &self.outcome.latch().state().wants_leader;
        if wants_leader.load(Ordering::SeqCst) && wants_leader.swap(false, Ordering::SeqCst) {
            return Poll::Ready(Err(Error::handed_over()));
        }
        self.record()?;
        Poll::Pending
    }
}

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        self.outcome.unregister();
        let latch = self.outcome.latch();
        latch.state().callers.fetch_sub(1, Ordering::SeqCst);
        // This may be the waiter that was woken to lead.
        if latch.state().wants_leader.load(Ordering::SeqCst) {
            latch.wake_one();
        }
    }
}

/// One caller's copy of an outcome.
pub(super) fn share<V: Clone>(outcome: &Outcome<V>) -> Outcome<V> {
    contain(|| outcome.clone()).unwrap_or_else(|panic| Err(Error::panicked(panic)))
}
