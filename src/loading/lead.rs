//! Starts the load of one key's flight: in a batch, by way of the shelf, in place or in a task.

use std::ops::ControlFlow;
use std::task::{Context, Poll, Waker};

use super::Loads;
use super::attempt::{Attempt, Kind};
use super::batch::Batcher;
use super::call::LoadFuture;
use super::fetch::Step;
use super::job;
use super::relay::Cue;
use super::runtime::Runtime;
use super::source::Source;
use super::trip::{Driver, Prepared, Trip};
use super::waiting::{Occasion, Request, Waiting};
use crate::engine::{CacheKey, CacheValue, Detail, LoadId, Loaded, Refresh, Ticket, Waiter};
use crate::error::{Error, ErrorKind, LoadError};
use crate::key::Key;
use crate::panics::{contain, quietly};
use crate::policy::KeyHash;
use crate::values::{Purpose, Status};

/// A flight whose load has yet to start.
struct Errand<K, V, L> {
    ticket: Ticket,
    key: K,
    source: L,
    old: Option<V>,
    purpose: Purpose,
    kind: Kind,
}

impl<K, V, L> Errand<K, V, L> {
    /// Its caller wants the origin asked now.
    #[inline]
    fn is_reload(&self) -> bool {
        (self.purpose, self.kind) == (Purpose::Demand, Kind::Refresh)
    }
}

/// A load that its caller must run, with its future if that could be made.
type Kept<V> = (Ticket, Prepared<LoadFuture<Loaded<V>>>);

impl<K: CacheKey, V: CacheValue> Loads<'_, K, V> {
    /// Runs a load for a caller who is waiting. One that is ready at once never needs a task.
    #[inline]
    pub(super) fn lead<L: Source<K, V>, D: Detail>(
        self,
        runtime: &Runtime,
        ticket: Ticket,
        request: Request<K, L>,
        old: Option<V>,
        occasion: Occasion,
    ) -> Step<K, V, L, D> {
        // A caller who asks again may have missed a cue, and could miss every one.
        if L::STARTS_EAGERLY && occasion == Occasion::Miss && self.engine.shares_values() {
            return self.lead_on_cue(runtime, ticket, request);
        }
        let (Request { key, source, .. }, id) = (request, ticket.id());
        self.engine.redirect(&ticket);
        let record = self.engine.wait_for_new(id);
        let wait = |waiter: Option<Waiter<V>>| match waiter {
            Some(waiter) => Step::Wait(Waiting::new(
                waiter.recorded_as(record),
                occasion,
                Status::Loaded,
            )),
            None => Step::Done(Err(Error::new(ErrorKind::Cancelled))),
        };
        let errand = Errand {
            ticket,
            key,
            source,
            old,
            purpose: Purpose::Demand,
            kind: match occasion {
                Occasion::Reload | Occasion::ReloadAgain => Kind::Refresh,
                Occasion::Miss | Occasion::Retry => Kind::Miss,
            },
        };
        let (ticket, made) = match self.send(runtime, errand) {
            ControlFlow::Break(outcome) => return wait(outcome),
            ControlFlow::Continue(ours) => ours,
        };
        let result = match made {
            Ok(mut attempt) => match poll_in_place(runtime, &mut attempt) {
                Poll::Ready(result) => attempt.end(self.engine, result),
                Poll::Pending => return wait(job::spawn(self.engine, runtime, ticket, attempt)),
            },
            Err(error) => Err(error),
        };
        let outcome = self.engine.finish_in_place(ticket, result);
        self.done(outcome, Status::Loaded, occasion)
    }

    /// The caller has its answer, so nothing that goes wrong here is its concern.
    #[cold]
    pub(super) fn refresh_in_background<M, L: Source<K, V>>(
        self,
        hash: KeyHash,
        key: impl Key<K, M>,
        source: L,
    ) -> Status {
        let engine = self.engine;
        match engine.refresh_state(hash, |stored| key.matches(stored)) {
            Refresh::Wanted => {}
            Refresh::Running => return Status::Refreshing,
            Refresh::Barred => return Status::Hit,
        }
        let Ok(runtime) = self.services.task.runtime() else {
            return Status::Hit;
        };
        quietly(|| {
            let key = key.into_key();
            let boarded = engine.board_refresh(hash, &key, |old| L::WANTS_OLD.then(|| old.clone()));
            let Some((ticket, old)) = boarded else { return };
            let errand = Errand {
                ticket,
                key,
                source,
                old,
                purpose: Purpose::Background,
                kind: Kind::Refresh,
            };
            match self.send(&runtime, errand).continue_value() {
                Some((ticket, Ok(attempt))) => drop(job::spawn(engine, &runtime, ticket, attempt)),
                Some((ticket, Err(error))) => engine.finish(ticket, Err(error)),
                None => {}
            }
        });
        Status::Refreshing
    }

    /// Leaves a load to a batch or a trip, and breaks with a waiter for it. If the
    /// cache has neither, it makes the loader's future for the caller to run.
    #[inline(always)]
    fn send<L: Source<K, V>>(
        self,
        runtime: &Runtime,
        errand: Errand<K, V, L>,
    ) -> ControlFlow<Option<Waiter<V>>, Kept<V>> {
        let (engine, is_reload) = (self.engine, errand.is_reload());
        let Errand {
            ticket,
            key,
            source,
            old,
            purpose,
            kind,
        } = errand;
        if let Some(origin) = source.bulk_origin().filter(|_| !is_reload)
            && let Some(batching) = engine.batching()
        {
            let batcher = Batcher { origin, batching };
            return ControlFlow::Break(Some(batcher.add(engine, runtime, key, ticket, purpose)));
        }
        let (id, start) = (ticket.id(), |key| source.start(key, old));
        if engine.shares_values() {
            let prepare = || Attempt::prepare(engine, id, purpose, kind, || start(key.clone()));
            let attempt = runtime.enter(prepare);
            let driver = if is_reload {
                Driver::Reload
            } else {
                Driver::Task
            };
            let trip = Trip::new(engine, id, [(key, ticket)], driver);
            return ControlFlow::Break(trip.spawn_one(engine, runtime, attempt));
        }
        let make = || Attempt::make(engine, id, purpose, kind, ticket.since, || start(key));
        let made = runtime.enter(make);
        ControlFlow::Continue((ticket, made))
    }

    /// Leads a miss by way of the shelf, and calls the closure only if the origin is needed.
    #[inline(never)]
    fn lead_on_cue<L: Source<K, V>, D: Detail>(
        self,
        runtime: &Runtime,
        ticket: Ticket,
        request: Request<K, L>,
    ) -> Step<K, V, L, D> {
        let (engine, id, occasion) = (self.engine, ticket.id(), Occasion::Miss);
        let key = match contain(|| request.key.clone()) {
            Ok(key) => key,
            Err(panic) => {
                let outcome = engine.finish_in_place(ticket, Err(LoadError::panicked(panic)));
                return Step::Done(self.fetched(outcome, Status::Loaded, occasion));
            }
        };
        let waiter = engine.wait_for(&ticket, id);
        let (cue, prompter) = Cue::new(engine, runtime, (id, Purpose::Demand, Kind::Miss));
        let trip = Trip::new(engine, id, [(key, ticket)], Driver::Task);
        drop(trip.spawn(engine, runtime, |trip| trip.load_one(prompter.ask(()))));
        let mut waiting = Waiting::new(waiter, occasion, Status::Loaded);
        waiting.spare = Some(request);
        waiting.respond_to(cue);
        Step::Wait(waiting)
    }
}

/// A load's first poll, if it may be made here.
#[inline]
fn poll_in_place<T>(
    runtime: &Runtime,
    attempt: &mut Attempt<LoadFuture<T>>,
) -> Poll<Result<T, LoadError>> {
    // A chain of loaders that each ran inside the last would overflow the stack.
    if !runtime.is_current() || LoadId::current().is_some() || attempt.is_queued() {
        return Poll::Pending;
    }
    // No wake-up is lost with this waker: the task begins with a poll of its own.
    attempt.poll(&mut Context::from_waker(Waker::noop()))
}
