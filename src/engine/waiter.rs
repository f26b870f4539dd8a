//! A caller's side of a load: its wait, and the answer that it gets.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::columns::Terms;
use super::cycle::{Edge, LoadId};
use super::limiter::{Limiter, lend_permits_for};
use crate::error::Error;
use crate::latch::{Latch, Watch};
use crate::panics::contain;
use crate::stats::Counters;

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

/// One caller's wait for a flight.
pub(crate) struct Waiter<V> {
    load: LoadId,
    outcome: Watch<Outcome<V>>,
    /// Present while the caller is itself a loader.
    edge: Option<Edge>,
    /// To be told, once, that the flight has a new caller.
    limiter: Option<Arc<Limiter>>,
}

impl<V> Waiter<V> {
    pub(crate) fn new(load: LoadId, outcome: Arc<Latch<Outcome<V>>>, edge: Option<Edge>) -> Self {
        Self {
            load,
            outcome: outcome.watch(),
            edge,
            limiter: None,
        }
    }

    pub(super) fn hurrying(self, limiter: Option<Arc<Limiter>>) -> Self {
        Self { limiter, ..self }
    }
}

impl<V: Clone> Waiter<V> {
    pub(crate) fn poll(&mut self, cx: &Context<'_>) -> Poll<Outcome<V>> {
        if let Poll::Ready(outcome) = self.outcome.poll_value(cx) {
            return Poll::Ready(share(outcome));
        }
        if self.edge.is_none()
            && let Some(waiting) = LoadId::current()
        {
            self.edge = Some(Edge::add(waiting, self.load)?);
            lend_permits_for(self.load);
        }
        if let Some(limiter) = self.limiter.take() {
            limiter.expedite(self.load);
        }
        Poll::Pending
    }
}

/// One caller's copy of an outcome.
pub(super) fn share<V: Clone>(outcome: &Outcome<V>) -> Outcome<V> {
    contain(|| outcome.clone()).unwrap_or_else(|panic| Err(Error::panicked(panic)))
}
