//! Finds a leader for a flight that has none.
//!
//! One caller is woken, and asks again. It may never be polled, so if the flight still has no leader
//! a moment later, it ends, and all of them ask again. With no runtime to keep that time, they do at once.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;

use super::context::LoadContext;
use crate::runtime::sleep;
use crate::store::{Flight, FlightLatch, Leader};
use crate::types::{CacheKey, CacheValue, FlightId, LoadId, Nanos, Outcome};

/// Long enough for a task that has been woken to be polled.
const LEADER_TIMEOUT: Duration = Duration::from_millis(10);
/// A flight is held for at most this fraction of `load_timeout`, so that its load has most of that.
const HOLD_DIVISOR: u64 = 4;

/// Gives up the lead of a flight, whose load has no result. No lock may be held.
pub(super) fn hand_over<K: CacheKey, V: CacheValue>(cx: &Arc<LoadContext<K, V>>, flight: FlightId) {
    find_leader(cx, flight, |leader| matches!(leader, Leader::Running(_)));
}

/// Keeps more callers from joining a flight, unless `is_needed`. Returns whether none can join.
pub(super) fn fence_unless<K: CacheKey, V: CacheValue>(
    cx: &LoadContext<K, V>,
    id: FlightId,
    is_needed: impl FnOnce(&Flight<K, V>) -> bool,
) -> bool {
    cx.core().store().edit(id.hash, |txn| {
        let is_needed = txn.flights().get(id).is_some_and(is_needed);
        if !is_needed {
            txn.fence_flight(id);
        }
        !is_needed
    })
}

/// Lets a held flight start, unless it has. No lock may be held.
pub(super) fn release<K: CacheKey, V: CacheValue>(cx: &Arc<LoadContext<K, V>>, flight: FlightId) {
    find_leader(cx, flight, |leader| leader == Leader::Held);
}

/// Sees that a flight which has just been held is released in time.
pub(super) fn release_later<K: CacheKey, V: CacheValue>(
    cx: &Arc<LoadContext<K, V>>,
    flight: FlightId,
    latch: Arc<FlightLatch<V>>,
) {
    let Ok(runtime) = cx.runtime() else {
        return release(cx, flight);
    };
    let (cx, until) = (
        cx.clone(),
        cx.core().clock().now() + Nanos(cx.options().timeout().0 / HOLD_DIVISOR),
    );
    runtime.spawn(async move {
        select(pin!(cx.core().clock().sleep_until(until)), latch.watch()).await;
        release(&cx, flight);
    });
}

fn find_leader<K: CacheKey, V: CacheValue>(
    cx: &Arc<LoadContext<K, V>>,
    id: FlightId,
    applies: impl FnOnce(Leader) -> bool,
) {
    let vacancy = LoadId::fresh();
    let (mut ended, mut held) = (None, None);
    let vacated = cx.core().store().edit(id.hash, |txn| {
        let flight = txn
            .flight_mut(id)
            .filter(|flight| applies(flight.leader()))?;
        if !flight.is_fenced() && flight.has_callers() {
            return Some(flight.vacate(vacancy));
        }
        (ended, held) = (txn.end_flight(id), txn.flights().held(id.hash));
        None
    });
    ended
        .into_iter()
        .for_each(|flight| flight.end_with(Outcome::Retry));
    held.into_iter().for_each(|held| release(cx, held));
    if let Some(latch) = vacated {
        latch.wake_one();
        let vacancy = Vacancy {
            cx: cx.clone(),
            id,
            vacancy,
        };
        if let Ok(runtime) = cx.runtime() {
            runtime.spawn(async move {
                select(pin!(sleep(LEADER_TIMEOUT)), latch.watch()).await;
                drop(vacancy);
            });
        }
    }
}

/// When this is dropped, its flight ends if it still has no leader.
struct Vacancy<K: CacheKey, V: CacheValue> {
    cx: Arc<LoadContext<K, V>>,
    id: FlightId,
    vacancy: LoadId,
}

impl<K: CacheKey, V: CacheValue> Drop for Vacancy<K, V> {
    fn drop(&mut self) {
        let ended = self.cx.core().store().edit(self.id.hash, |txn| {
            let leader = txn.flights().get(self.id)?.leader();
            (leader == Leader::Wanted(self.vacancy)).then(|| txn.end_flight(self.id))?
        });
        ended
            .into_iter()
            .for_each(|flight| flight.end_with(Outcome::Retry));
    }
}
