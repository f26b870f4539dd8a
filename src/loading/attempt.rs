//! One load, from its place in the limiter's queue to the record of how it went.

use std::future::poll_fn;
use std::task::{Context, Poll};

use super::call::{Call, until};
use crate::clock::Clock;
use crate::engine::LoadId;
use crate::engine::{Admission, Engine, Need};
use crate::error::{Error, ErrorKind, LoadError};
use crate::panics::quietly;
use crate::telemetry::{Ending, LoadSpan, warn_of_failed_refresh};
use crate::time::{Span, Tick};
use crate::values::Purpose;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Queued,
    /// Since then, if it has been worth reading the clock.
    Running(Option<Tick>),
    Ended,
}

/// What a load counts as in the stats, once it runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Miss,
    Refresh,
}

/// The least time between a queued refresh's looks at its deadline.
const MIN_RECHECK: Span = Span::from_millis(10);

fn need(purpose: Purpose, since: Option<Tick>) -> Need {
    match purpose {
        Purpose::Demand => Need::Callers { since },
        Purpose::Background => Need::Refresh { due: since },
    }
}

pub(super) struct Attempt<F> {
    call: Call<F>,
    permit: Option<Admission>,
    pub(super) purpose: Purpose,
    kind: Kind,
    stage: Stage,
}

impl<T, F: Future<Output = Result<T, LoadError>> + Unpin> Attempt<F> {
    /// Makes the loader's future, unless the limiter has no place for it.
    #[inline]
    pub(super) fn make<K, V>(
        engine: &Engine<K, V>,
        id: LoadId,
        purpose: Purpose,
        kind: Kind,
        since: Option<Tick>,
        make: impl FnOnce() -> F,
    ) -> Result<Self, LoadError> {
        let permit = engine.request_permit(id, need(purpose, since));
        let permit = permit.map_err(LoadError::of)?;
        let mut attempt = Self::new(engine, id, purpose, kind);
        attempt.take_permit(engine, permit);
        attempt.call(engine, make)
    }

    /// Makes the future of a load that may prove needless. It must `seek_permit` before it runs.
    pub(super) fn prepare<K, V>(
        engine: &Engine<K, V>,
        id: LoadId,
        purpose: Purpose,
        kind: Kind,
        make: impl FnOnce() -> F,
    ) -> Result<Self, LoadError> {
        Self::new(engine, id, purpose, kind).call(engine, make)
    }

    pub(super) fn seek_permit<K, V>(
        &mut self,
        engine: &Engine<K, V>,
        purpose: Purpose,
        since: Option<Tick>,
    ) -> Result<(), LoadError> {
        let permit = engine.request_permit(self.call.id(), need(purpose, since));
        self.take_permit(engine, permit.map_err(LoadError::of)?);
        Ok(())
    }

    #[inline]
    fn new<K, V>(engine: &Engine<K, V>, id: LoadId, purpose: Purpose, kind: Kind) -> Self {
        Self {
            call: Call::new(id, LoadSpan::new(engine.name(), purpose)),
            permit: None,
            purpose,
            kind,
            stage: Stage::Queued,
        }
    }

    #[inline]
    fn take_permit<K, V>(&mut self, engine: &Engine<K, V>, permit: Option<Admission>) {
        self.permit = permit;
        if !self
            .permit
            .as_ref()
            .is_some_and(|asked| asked.permit.is_queued())
        {
            self.begin(engine);
        }
    }

    #[inline]
    fn call<K, V>(
        mut self,
        engine: &Engine<K, V>,
        make: impl FnOnce() -> F,
    ) -> Result<Self, LoadError> {
        match self.call.make(make) {
            Ok(()) => Ok(self),
            Err(error) => {
                self.record(engine, Err(&error));
                Err(error)
            }
        }
    }

    #[inline]
    pub(super) fn is_queued(&self) -> bool {
        self.stage == Stage::Queued
    }

    pub(super) fn id(&self) -> LoadId {
        self.call.id()
    }

    pub(super) fn span(&self) -> &LoadSpan {
        self.call.span()
    }

    /// Notes that the load has its permit.
    #[inline]
    pub(super) fn begin<K, V>(&mut self, engine: &Engine<K, V>) {
        let counters = engine.counters();
        counters.loads.bump();
        if self.kind == Kind::Refresh {
            counters.refreshes.bump();
        }
        self.stage = Stage::Running(engine.times_every_load().then(|| engine.clock().now()));
    }

    /// Times the load from `now`, unless it is queued or is being timed.
    pub(super) fn time_from(&mut self, now: Tick) {
        if self.stage == Stage::Running(None) {
            self.stage = Stage::Running(Some(now));
        }
    }

    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, LoadError>> {
        self.call.poll(cx)
    }

    /// Waits for a permit if need be, and then for the result. `engine` may be gone by then.
    ///
    /// `renew` gives the load's flights a new timeout, and says whether any has a use for a result.
    pub(super) async fn run_until<K, V, E>(
        &mut self,
        engine: impl Fn() -> Option<E>,
        renew: impl Fn(&Engine<K, V>, Tick) -> bool,
        clock: &Clock,
        mut deadline: Tick,
    ) -> Result<T, LoadError>
    where
        E: std::ops::Deref<Target = Engine<K, V>>,
    {
        let is_timed = deadline != Tick::NEVER;
        while self.is_queued()
            && let Some(Admission { permit, .. }) = &mut self.permit
        {
            let turn = until(clock, deadline, poll_fn(|cx| permit.poll_turn(cx))).await;
            let engine = engine().ok_or_else(|| LoadError::new(ErrorKind::Cancelled))?;
            let now = clock.now();
            deadline = match turn.clone() {
                Some(turn) => turn.map_err(LoadError::of)?,
                // A caller who joins a refresh gives it a deadline, later than the next look.
                None => (permit.deadline()).min(now + engine.load_timeout().max(MIN_RECHECK)),
            };
            if now >= deadline {
                return Err(LoadError::new(ErrorKind::Timeout));
            }
            if !renew(&engine, deadline) {
                return Err(LoadError::of(Error::handed_over()));
            }
            if turn.is_some() {
                self.begin(&engine);
                self.time_from(now);
            }
        }
        let deadline = if is_timed { deadline } else { Tick::NEVER };
        self.call.run_until(clock, deadline).await
    }

    /// Drops the future, gives up the permit, and records the result.
    #[inline]
    pub(super) fn end<K, V>(
        &mut self,
        engine: &Engine<K, V>,
        result: Result<T, LoadError>,
    ) -> Result<T, LoadError> {
        let result = self.call.end(result);
        self.record(engine, result.as_ref().map(|_| ()));
        result
    }

    #[inline]
    fn record<K, V>(&mut self, engine: &Engine<K, V>, result: Result<(), &LoadError>) {
        let ending = match std::mem::replace(&mut self.stage, Stage::Ended) {
            Stage::Running(since) => engine.load_ended(result, since),
            Stage::Queued | Stage::Ended => {
                Ending(result.err().map(|failure| failure.error.kind()))
            }
        };
        self.permit = None;
        let span = self.call.span();
        span.end(ending);
        if self.purpose == Purpose::Background
            && let Some(kind) = ending.0.filter(|kind| *kind != ErrorKind::Cancelled)
        {
            quietly(|| span.in_scope(|| warn_of_failed_refresh(engine.name(), kind)));
        }
    }
}
