//! A `Load`: one call of a loader, and the flights that it must end.

use std::borrow::Cow;
use std::collections::HashSet;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::call::{Call, LoadResult, Loaded, Rows, until};
use super::complete::{LeaderWaits, complete, stale_for_flight};
use super::context::LoadContext;
use super::failed::note_private_failure;
use super::hand_over::{fence_unless, hand_over};
use super::hooks::LoadEvent;
use super::limiter::{Need, Refusal};
use super::waiter::Waiter;
use super::waits::{Admission, Wait, request_permit};
use crate::error::{Error, ErrorKind, FailureClass, LoadError};
use crate::panics::{Contained, contain, discard, quietly};
use crate::runtime::caller_has_timers;
use crate::store::Flight;
use crate::telemetry::{Ending, LoadSpan, warn_of_failed_refresh};
use crate::types::{
    CacheKey, CacheValue, FlightId, LoadCause, LoadId, Nanos, Outcome, RunOn, Tick,
};

/// The least time between a queued refresh's looks at its deadline.
const MIN_RECHECK: Nanos = Nanos::from_millis(10);

/// One flight that a load leads.
pub(super) struct Lead<K> {
    pub(super) flight: FlightId,
    pub(super) cause: LoadCause,
    /// Absent unless something needs it before the flight ends: a bulk call, a rule, a tier or `on_load`.
    pub(super) key: Option<Contained<K>>,
}

/// Why a load has no rows.
pub(super) enum Stop {
    Failed(LoadError),
    /// It never called the origin, and need not have. Any callers ask again.
    Withdrawn,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// It has not asked for a permit, or has given it back.
    Idle,
    Queued,
    /// Since then, if it has been worth reading the clock.
    Running(Option<Tick>),
}

/// Dropping it ends its flights: a caller's load is handed over, and a task's is cancelled.
///
/// It borrows its cache until it moves to a task, so a load that is ready at once counts no reference.
#[must_use]
pub(super) struct Load<'a, K: CacheKey, V: CacheValue> {
    cx: Cow<'a, Arc<LoadContext<K, V>>>,
    id: LoadId,
    leads: SmallVec<[Lead<K>; 1]>,
    run_on: RunOn,
    /// `Reload` also stands for a mix of misses and refreshes: callers wait, and it counts as a refresh.
    cause: LoadCause,
    /// When its first caller came, if that was before it was made; or when its refresh fell due.
    since: Option<Tick>,
    stage: Stage,
    admission: Option<Box<Admission>>,
    /// The task that asked for it, in a cache with a limiter.
    asked_by: Option<tokio::task::Id>,
}

impl<'a, K: CacheKey, V: CacheValue> Load<'a, K, V> {
    #[inline]
    pub(super) fn new(
        cx: &'a Arc<LoadContext<K, V>>,
        lead: Lead<K>,
        run_on: RunOn,
        since: Option<Tick>,
    ) -> Self {
        Self {
            cx: Cow::Borrowed(cx),
            id: lead.flight.id,
            cause: lead.cause,
            leads: SmallVec::from_buf([lead]),
            run_on,
            since,
            stage: Stage::Idle,
            admission: None,
            asked_by: cx.limiter().and_then(|_| tokio::task::try_id()),
        }
    }

    /// Moves its flights and permit to a load that keeps the cache alive.
    pub(super) fn take_owned(&mut self) -> Load<'static, K, V> {
        Load {
            cx: Cow::Owned(Arc::clone(&self.cx)),
            leads: std::mem::take(&mut self.leads),
            stage: std::mem::replace(&mut self.stage, Stage::Idle),
            admission: self.admission.take(),
            id: self.id,
            run_on: self.run_on,
            cause: self.cause,
            since: self.since,
            asked_by: self.asked_by,
        }
    }

    #[inline]
    pub(super) fn cx(&self) -> &Arc<LoadContext<K, V>> {
        &self.cx
    }

    #[inline]
    pub(super) fn id(&self) -> LoadId {
        self.id
    }

    #[inline]
    pub(super) fn cause(&self) -> LoadCause {
        self.cause
    }

    #[inline]
    pub(super) fn run_on(&self) -> RunOn {
        self.run_on
    }

    pub(super) fn leads(&self) -> &[Lead<K>] {
        &self.leads
    }

    /// Whether it looks in the tier before it calls the origin.
    #[inline]
    pub(super) fn uses_tier(&self) -> bool {
        self.cx.shared_values().is_on()
            && (self.run_on == RunOn::Task || (self.run_on.is_in_caller() && caller_has_timers()))
    }

    /// Each key once. One that was fenced while its batch was open can have a second flight in it.
    pub(super) fn keys(&self) -> Result<Vec<K>, Stop> {
        let (keys, mut seen) = (
            self.leads.iter().filter_map(|lead| lead.key.as_deref()),
            HashSet::new(),
        );
        let copies = contain(|| {
            keys.filter(|&key| self.leads.len() == 1 || seen.insert(key))
                .cloned()
                .collect()
        });
        copies.map_err(|panic| Stop::Failed(LoadError::panicked(panic)))
    }

    /// Has its timeout count from `time` at the latest.
    pub(super) fn count_from(&mut self, time: Tick) {
        self.since.get_or_insert(time);
    }

    /// Takes over another load's flights. Their waiters must be made first.
    pub(super) fn absorb(&mut self, other: &mut Load<'_, K, V>) {
        self.since = match (self.is_wanted(), other.is_wanted()) {
            (true, false) => self.since,
            (false, true) => other.since,
            _ =>
            // `None` is now, and no key's timeout may be cut short by another's earlier wait.
            {
                self.since
                    .zip(other.since)
                    .map(|(one, other)| one.min(other))
            }
        };
        if self.cause != other.cause {
            self.cause = LoadCause::Reload;
        }
        self.leads.append(&mut other.leads);
    }

    #[inline]
    pub(super) fn is_wanted(&self) -> bool {
        self.cause != LoadCause::Refresh
    }

    /// Records that this thread will wait for the load. It must come before the load asks for a permit.
    #[inline]
    pub(super) fn record_wait(&self) -> Option<Wait> {
        let limiter = self.cx.limiter().filter(|_| self.run_on != RunOn::Thread);
        let is_awaited = self.is_wanted() || self.run_on.is_patient();
        (is_awaited && (limiter.is_some() || LoadId::current().is_some()))
            .then(|| Wait::for_new(self.id, limiter))
    }

    /// Notes that its flights will be ended by `load` by about `timeout`, and makes a waiter for the last.
    pub(super) fn assign_flights(&self, load: LoadId, timeout: Tick) -> Option<Waiter<V>> {
        let assign = |&Lead { flight: id, .. }: &Lead<K>| {
            let (redirected, waiter) = self.cx.core().store().edit(id.hash, |txn| {
                let flight = txn.flight_mut(id)?;
                flight.set_timeout(timeout);
                Some((
                    flight.set_load(load),
                    Waiter::new(id, flight.latch().clone()),
                ))
            })?;
            redirected.inspect(|latch| latch.wake_all());
            Some(waiter)
        };
        let (last, others) = self.leads.split_last()?;
        others.iter().for_each(|lead| drop(assign(lead)));
        assign(last)
    }

    /// When the load times out, if it is made at `now` and asks no tier.
    pub(super) fn deadline(&self, now: Tick) -> Tick {
        self.since.filter(|_| self.is_wanted()).unwrap_or(now) + self.cx.options().timeout()
    }

    /// Gives its flights a new timeout, and returns whether any has a use for a result. A patient
    /// caller's flight keeps the one that it has, which is for its followers alone.
    pub(super) fn set_timeout(&self, timeout: Tick) -> bool {
        let set = |id: FlightId| {
            self.cx.core().store().edit(id.hash, |txn| {
                txn.flight_mut(id).is_some_and(|flight| {
                    if !self.run_on.is_patient() {
                        flight.set_timeout(timeout);
                    }
                    flight.may_store() || flight.has_callers()
                })
            })
        };
        (self.leads.iter()).fold(false, |any, lead| any | set(lead.flight))
    }

    /// Gets a permit or a place in the queue, unless it has one.
    #[inline]
    pub(super) fn request_permit(&mut self) -> Result<(), Stop> {
        if self.stage != Stage::Idle {
            return Ok(());
        }
        if let Some(limiter) = self.cx.limiter().filter(|_| self.run_on != RunOn::Thread) {
            let need = match self.is_wanted() {
                _ if self.run_on.is_patient() => Need::Patient,
                true => Need::Callers {
                    since: self.since.filter(|_| !self.uses_tier()),
                },
                false => Need::Refresh { due: self.since },
            };
            let admission = match request_permit(limiter, self.id, (need, self.asked_by)) {
                Ok(admission) => admission,
                Err(refusal) => return self.refused(refusal),
            };
            if self
                .admission
                .insert(Box::new(admission))
                .permit
                .is_queued()
            {
                self.stage = Stage::Queued;
                return Ok(());
            }
        }
        self.begin_call();
        Ok(())
    }

    #[inline]
    pub(super) fn is_running(&self) -> bool {
        matches!(self.stage, Stage::Running(_))
    }

    /// Waits for its turn if it is queued, and returns the deadline that it then has.
    pub(super) async fn wait_for_permit(&mut self, mut deadline: Tick) -> Result<Tick, Stop> {
        while self.stage == Stage::Queued
            && let Some(Admission { permit, .. }) = self.admission.as_deref_mut()
        {
            let clock = self.cx.core().clock();
            let turn = until(clock, deadline, poll_fn(|cx| permit.poll_turn(cx))).await;
            let now = clock.now();
            deadline = match turn {
                Some(Err(refusal)) => {
                    self.refused(refusal)?;
                    deadline = self.deadline(now);
                    self.set_timeout(deadline);
                    self.time_from(now);
                    continue;
                }
                Some(Ok(_)) if deadline == Tick::NEVER => Tick::NEVER,
                Some(Ok(deadline)) => deadline,
                // A caller who joins a refresh gives it a deadline, later than the next look.
                None => (permit.deadline()).min(now + self.cx.options().timeout().max(MIN_RECHECK)),
            };
            if now >= deadline {
                return Err(self.fail_unstarted(ErrorKind::Timeout));
            }
            if !self.set_timeout(deadline) && self.try_to_withdraw() {
                return Err(Stop::Withdrawn);
            }
            if turn.is_some() {
                self.begin_call();
                self.time_from(now);
            }
        }
        Ok(deadline)
    }

    /// Stops the load, unless it is a refresh that gave way just as a caller joined it. That one asks
    /// again, for its caller.
    #[cold]
    fn refused(&mut self, refusal: Refusal) -> Result<(), Stop> {
        match refusal {
            Refusal::TimedOut => Err(self.fail_unstarted(ErrorKind::Timeout)),
            Refusal::Overloaded => Err(self.fail_unstarted(ErrorKind::Overloaded)),
            Refusal::GaveWay if self.try_to_withdraw() => Err(Stop::Withdrawn),
            Refusal::GaveWay => {
                (self.stage, self.admission) = (Stage::Idle, None);
                (self.cause, self.since) = (LoadCause::Reload, None);
                self.request_permit()
            }
        }
    }

    /// Fences its flights, and returns false if a caller waits for one. Such a caller may be unable
    /// to take over: a bulk call has only one closure.
    fn try_to_withdraw(&self) -> bool {
        let is_awaited = |flight: &Flight<K, V>| flight.is_wanted() && flight.has_callers();
        (self.leads.iter()).all(|lead| fence_unless(&self.cx, lead.flight, is_awaited))
    }

    #[cold]
    fn fail_unstarted(&self, kind: ErrorKind) -> Stop {
        self.cx.core().counters().refused_loads.bump();
        Stop::Failed(LoadError::new(kind))
    }

    #[inline]
    fn begin_call(&mut self) {
        let core = self.cx.core();
        core.counters().loads.bump();
        if self.cause != LoadCause::Miss {
            core.counters().refreshes.bump();
        }
        // Otherwise only a load that is not ready at once is worth timing.
        let is_timed = core.reporter().metrics().is_some() || self.run_on == RunOn::Thread;
        let is_timed = is_timed || self.cx.hooks().on_load.is_some() || core.membership().is_some();
        self.stage = Stage::Running(is_timed.then(|| core.clock().now()));
    }

    /// Times the load from `now`, unless it is queued or is being timed.
    pub(super) fn time_from(&mut self, now: Tick) {
        if self.stage == Stage::Running(None) {
            self.stage = Stage::Running(Some(now));
        }
    }

    /// Calls the closure that makes the loader's future.
    #[inline]
    pub(super) fn make_call<F: Future<Output = LoadResult<K, V>> + Unpin>(
        &self,
        make: impl FnOnce() -> F,
    ) -> Call<F> {
        Call::make(
            self.id,
            LoadSpan::new(self.cx.core().name(), self.cause),
            make,
        )
    }

    /// Drops the loader's future, records how it went, and gives the permit back.
    #[inline]
    pub(super) fn end_call<F: Future<Output = LoadResult<K, V>> + Unpin>(
        &mut self,
        call: &mut Call<F>,
        result: LoadResult<K, V>,
    ) -> Result<Rows<K, V>, Stop> {
        let mut result = call.end(result);
        let Err(failure) = &mut result else {
            self.release(None);
            return result.map_err(Stop::Failed);
        };
        self.cx.hooks().classify(failure);
        self.release(Some(failure));
        if !self.is_wanted() && failure.class != FailureClass::Final {
            let (name, kind) = (self.cx.core().name(), failure.error.kind());
            quietly(|| call.span().in_scope(|| warn_of_failed_refresh(name, kind)));
        }
        result.map_err(Stop::Failed)
    }

    #[inline]
    fn release(&mut self, failure: Option<&LoadError>) {
        let mut took = None;
        if let Stage::Running(since) = std::mem::replace(&mut self.stage, Stage::Idle) {
            let counted = failure.filter(|failure| failure.class != FailureClass::Final);
            let ending = Ending(counted.map(|failure| failure.error.kind()));
            let core = self.cx.core();
            took = since.map(|since| core.clock().now().since(since).into());
            core.counters().count_load_end(ending.0, took);
            if let Some((membership, took)) = core.membership().zip(took) {
                membership.note_load(took);
            }
            if ending.0.is_some() && self.cause != LoadCause::Miss {
                core.counters().refresh_failures.bump();
            }
            if let Some((metrics, took)) = core.reporter().metrics().zip(took) {
                metrics.load_ended(ending, took);
            }
        }
        if self.admission.is_some() {
            self.admission = None;
        }
        if let Some(took) = took.filter(|_| self.cx.hooks().on_load.is_some()) {
            self.report(took, failure);
        }
    }

    #[cold]
    fn report(&self, took: Duration, failure: Option<&LoadError>) {
        let error = failure.map(|failure| &failure.error);
        let is_final = failure.is_some_and(|failure| failure.class == FailureClass::Final);
        for lead in &self.leads {
            if let Some(key) = lead.key.as_deref() {
                let is_refresh = lead.cause != LoadCause::Miss;
                self.cx.hooks().report(LoadEvent {
                    key,
                    is_refresh,
                    took,
                    error,
                    is_final,
                });
            }
        }
    }

    /// Ends every flight with its part of the result.
    pub(super) fn complete(&mut self, result: Result<Rows<K, V>, Stop>) {
        let had_callers = self.end_flights(result, LeaderWaits::OnLatch).1;
        if !had_callers && self.run_on == RunOn::Task && self.is_wanted() {
            self.cx.note_abandoned_load();
        }
    }

    /// The same, for a leader who is not among the flight's waiters. Returns its outcome.
    #[inline]
    pub(super) fn complete_in_place(&mut self, result: Result<Rows<K, V>, Stop>) -> Outcome<V> {
        (self
            .end_flights(result, LeaderWaits::InPlace)
            .0
            .into_inner())
        .unwrap_or(Outcome::Retry)
    }

    /// The same, for a leader who has no way to run it. Other callers ask again.
    #[cold]
    pub(super) fn reject(&mut self, kind: ErrorKind) -> Outcome<V> {
        let outcome = (self.leads.first())
            .map(|lead| stale_for_flight(self.cx.core(), lead.flight, Error::new(kind)));
        self.end_flights(Err(Stop::Withdrawn), LeaderWaits::OnLatch);
        outcome.unwrap_or(Outcome::Retry)
    }

    /// Returns an outcome for a leader who waits in place, and whether any flight had callers.
    #[inline]
    fn end_flights(
        &mut self,
        result: Result<Rows<K, V>, Stop>,
        leader: LeaderWaits,
    ) -> (Contained<Option<Outcome<V>>>, bool) {
        if self.stage != Stage::Idle {
            self.release(Some(&match &result {
                Err(Stop::Failed(failure)) => failure.duplicate(),
                _ => LoadError::new(ErrorKind::Cancelled),
            }));
        }
        match (result, self.leads.len()) {
            (Ok(Rows::One(loaded)), 1) => {
                let Lead { flight, key, .. } = self.leads.swap_remove(0);
                let ended = complete(&self.cx, (flight, key.as_deref()), Ok(loaded), leader);
                (ended.outcome, ended.had_callers)
            }
            (result, _) => self.end_each(result, leader),
        }
    }

    fn end_each(
        &mut self,
        result: Result<Rows<K, V>, Stop>,
        leader: LeaderWaits,
    ) -> (Contained<Option<Outcome<V>>>, bool) {
        let (mut last, mut had_callers) = (Contained::new(None), false);
        for Lead { flight, key, .. } in std::mem::take(&mut self.leads) {
            let part = match result_for_key(&result, key.as_deref()) {
                Some(Err(failure)) if failure.class == FailureClass::Private => {
                    note_private_failure(&self.cx, flight, &failure);
                    None
                }
                part => part,
            };
            let Some(part) = part else {
                hand_over(&self.cx, flight);
                continue;
            };
            let ended = complete(&self.cx, (flight, key.as_deref()), part, leader);
            (last, had_callers) = (ended.outcome, had_callers || ended.had_callers);
        }
        match result {
            Ok(Rows::Many(rows)) => rows.into_iter().for_each(discard),
            rest => discard(rest),
        }
        (last, had_callers)
    }

    /// Keeps the flights that `answer` has nothing for, and ends the others.
    #[cfg(feature = "redis")]
    pub(super) fn complete_some(
        &mut self,
        mut answer: impl FnMut() -> Option<Result<Rows<K, V>, Stop>>,
    ) {
        for lead in std::mem::take(&mut self.leads) {
            match answer() {
                Some(result) => drop(
                    Load::new(&self.cx, lead, self.run_on, None)
                        .end_flights(result, LeaderWaits::OnLatch),
                ),
                None => self.leads.push(lead),
            }
        }
    }
}

/// One key's part of a load's result, or `None` if the load was withdrawn.
fn result_for_key<K: CacheKey, V: CacheValue>(
    result: &Result<Rows<K, V>, Stop>,
    key: Option<&K>,
) -> Option<Result<Loaded<V>, LoadError>> {
    match result {
        Ok(Rows::Many(rows)) => Some(match contain(|| rows.get(key?).cloned()) {
            Ok(Some(value)) => Ok(Loaded::New(value)),
            Ok(None) => Err(LoadError::new(ErrorKind::Missing).no_stale()),
            Err(panic) => Err(LoadError::panicked(panic)),
        }),
        Err(Stop::Failed(failure)) => Some(Err(failure.duplicate())),
        Err(Stop::Withdrawn) | Ok(Rows::One(_)) => None,
    }
}

impl<K: CacheKey, V: CacheValue> Drop for Load<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn cancel<K: CacheKey, V: CacheValue>(load: &mut Load<'_, K, V>) {
            let stop = match load.run_on {
                RunOn::Caller | RunOn::PatientCaller => Stop::Withdrawn,
                RunOn::Task | RunOn::Thread => Stop::Failed(LoadError::new(ErrorKind::Cancelled)),
            };
            load.end_flights(Err(stop), LeaderWaits::OnLatch);
        }
        if !self.leads.is_empty() {
            cancel(self);
        }
    }
}
