//! Loads on the caller's own thread, shared with other threads that miss the same key.

use std::future::poll_fn;

use super::flights::Pilot;
use super::landing::Loaded;
use super::load::{Boarding, Hold};
use super::waiter::{Outcome, Waiter};
use super::waits::Wait;
use super::{CacheKey, CacheValue, Engine};
use crate::error::{Error, ErrorKind, LoadError, OldValue};
use crate::key::Key;
use crate::panics::{Panic, contain};
use crate::policy::KeyHash;
use crate::sync::block_on;
use crate::telemetry::LoadSpan;
use crate::values::Purpose;

impl<K: CacheKey, V: CacheValue> Engine<K, V> {
    pub(crate) fn get_with_blocking<M>(
        &self,
        hash: KeyHash,
        key: impl Key<K, M>,
        load: impl FnOnce(K) -> Result<V, LoadError>,
    ) -> Result<V, Error> {
        if let Some(((value, ()), _)) = self.read(hash, |stored| key.matches(stored)) {
            return Ok(value);
        }
        let boarded = self.after_miss(|| {
            let key = key.into_key();
            (
                self.board(hash, &key, Pilot::Thread, Hold::Never, Ok(())),
                key,
            )
        });
        let (boarding, key) = boarded.unwrap_or_else(|panic| panic.resume());
        boarding.count(self.counters());
        let outcome = match boarding {
            Boarding::Arrived(answer) => Ok(answer),
            Boarding::Join(waiter) => self.block_on_flight(waiter),
            Boarding::Refused(Err(error)) if error.is_handed_over() => match self
                .timed_load(|| load(key.clone()))
                .unwrap_or_else(|panic| panic.resume())
            {
                Ok(value) => return Ok(value),
                Err(failure) if failure.old_value == OldValue::Remove => {
                    let aftermath =
                        self.revoke_doubtful(&mut self.store.stripe(hash).write(), hash, &key);
                    self.conclude(aftermath);
                    Err(failure.error)
                }
                Err(failure) => self.stale_or(
                    &self.store.stripe(hash).read(),
                    hash,
                    &key,
                    failure.error.clone(),
                ),
            },
            Boarding::Refused(outcome) => outcome,
            Boarding::Lead { ticket, .. } => {
                let _outer_waits = Wait::for_new(ticket.id(), None);
                match self.timed_load(|| ticket.id().enter(|| load(key))) {
                    Ok(result) => self.finish_in_place(ticket, result.map(Loaded::New)),
                    Err(panic) => {
                        self.finish(ticket, Err(LoadError::new(ErrorKind::Panicked)));
                        panic.resume()
                    }
                }
            }
        };
        outcome.map(|answer| answer.accept(self.counters()))
    }

    fn block_on_flight(&self, mut waiter: Waiter<V>) -> Outcome<V> {
        let slow_at = waiter.slow_at;
        let mut outcome = poll_fn(|cx| waiter.poll(cx));
        if let Some(slow_at) = slow_at {
            let early = self.clock().block_until(slow_at.time, &mut outcome);
            if let Some(early) = early.or_else(|| self.stale_answer(slow_at).map(Ok)) {
                return early;
            }
        }
        block_on(outcome)
    }

    fn timed_load(
        &self,
        load: impl FnOnce() -> Result<V, LoadError>,
    ) -> Result<Result<V, LoadError>, Panic> {
        let (span, started) = (
            LoadSpan::new(self.name(), Purpose::Demand),
            self.clock().now(),
        );
        self.counters().loads.bump();
        let result = contain(|| span.in_scope(load));
        span.end(match &result {
            Ok(result) => self.load_ended(result.as_ref(), Some(started)),
            Err(_) => {
                self.load_ended::<()>(Err(&LoadError::new(ErrorKind::Panicked)), Some(started))
            }
        });
        result
    }
}
