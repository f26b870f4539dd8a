//! Keeps the number of loads at the origin within a limit, and queues the rest.
//!
//! Callers who are waiting go before refreshes. A load that a permit's holder is waiting for runs
//! on that holder's permit, since it could otherwise wait for a permit that waits for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use super::cycle::{self, LoadId};
use crate::config::Config;
use crate::error::ErrorKind;
use crate::latch::{Latch, Watch};
use crate::sync::{Mutex, global};
use crate::values::Purpose;

type Turn = Result<(), ErrorKind>;

/// A place in the queue, in the order of service.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    purpose: Purpose,
    arrival: u64,
}

/// Queued loads whose turn has been decided. They are told when this is dropped, with no lock held.
#[derive(Default)]
pub(super) struct Turns(Vec<(Arc<Latch<Turn>>, Turn)>);

impl Drop for Turns {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|(latch, turn)| latch.set(turn));
    }
}

#[derive(Default)]
struct State {
    max_running: usize,
    max_queued: usize,
    holders: BTreeSet<LoadId>,
    /// Each load that runs on another's permit, and that other.
    borrowers: BTreeMap<LoadId, LoadId>,
    queue: BTreeMap<Place, (LoadId, Arc<Latch<Turn>>)>,
    places: BTreeMap<LoadId, Place>,
    arrivals: u64,
}

impl State {
    fn has_room(&self) -> bool {
        self.holders.len() < self.max_running
    }

    fn dequeue(&mut self, id: LoadId) -> Option<Arc<Latch<Turn>>> {
        let place = self.places.remove(&id)?;
        self.queue.remove(&place).map(|(_, latch)| latch)
    }

    fn enqueue(&mut self, id: LoadId, place: Place, latch: Arc<Latch<Turn>>) {
        self.places.insert(id, place);
        self.queue.insert(place, (id, latch));
    }

    fn last_refresh(&self) -> Option<LoadId> {
        let (place, (id, _)) = self.queue.last_key_value()?;
        (place.purpose == Purpose::Background).then_some(*id)
    }

    fn admit_queued(&mut self, turns: &mut Turns) {
        while self.has_room()
            && let Some((_, (id, latch))) = self.queue.pop_first()
        {
            self.places.remove(&id);
            self.holders.insert(id);
            turns.0.push((latch, Ok(())));
        }
    }

    /// The holder of a permit that is waiting for this load.
    fn lender(&self, id: LoadId) -> Option<LoadId> {
        let holder_of = |load| {
            self.holders
                .get(&load)
                .or(self.borrowers.get(&load))
                .copied()
        };
        cycle::waiting_for(id).into_iter().find_map(holder_of)
    }
}

global! {
    /// Every limiter in the process: a wait in one cache can make a permit's holder wait in another.
    static LIMITERS: Mutex<Vec<Weak<Limiter>>> = Mutex::new(Vec::new());
}

/// Notes that a loader now waits for `load`, and so for any queued call that that waits for.
pub(crate) fn lend_permits_for(load: LoadId) {
    let limiters: Vec<_> = LIMITERS.lock().iter().filter_map(Weak::upgrade).collect();
    for limiter in limiters.iter().filter(|limiter| limiter.queued() > 0) {
        let mut turns = Turns::default();
        let mut state = limiter.0.lock();
        for id in cycle::awaited_by(load) {
            if state.places.contains_key(&id)
                && let Some(holder) = state.lender(id)
                && let Some(latch) = state.dequeue(id)
            {
                state.borrowers.insert(id, holder);
                turns.0.push((latch, Ok(())));
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Limiter(Mutex<State>);

impl Limiter {
    pub(super) fn new(config: &Config) -> Option<Arc<Self>> {
        config.max_concurrent_loads?;
        let limiter = Arc::<Self>::default();
        limiter.tune(config);
        let mut limiters = LIMITERS.lock();
        limiters.retain(|other| other.strong_count() > 0);
        limiters.push(Arc::downgrade(&limiter));
        Some(limiter)
    }

    /// Loads past a lowered limit keep their permits and places.
    pub(super) fn tune(&self, config: &Config) -> Turns {
        let mut turns = Turns::default();
        let mut state = self.0.lock();
        state.max_running = config.max_concurrent_loads.unwrap_or(usize::MAX);
        state.max_queued = config.max_queued_loads.unwrap_or(usize::MAX);
        state.admit_queued(&mut turns);
        turns
    }

    pub(super) fn queued(&self) -> u64 {
        self.0.lock().queue.len() as u64
    }

    pub(super) fn would_take_refresh(&self) -> bool {
        let state = self.0.lock();
        state.has_room() || state.queue.len() < state.max_queued
    }

    /// Whoever waits for the load must have said so first, in the graph of waits.
    pub(super) fn request(
        self: &Arc<Self>,
        id: LoadId,
        purpose: Purpose,
    ) -> Result<Permit, ErrorKind> {
        let mut turns = Turns::default();
        let mut state = self.0.lock();
        let mut turn = None;
        if let Some(holder) = state.lender(id) {
            state.borrowers.insert(id, holder);
        } else if state.has_room() {
            state.holders.insert(id);
        } else {
            if state.queue.len() >= state.max_queued {
                let refresh = state.last_refresh().filter(|_| purpose == Purpose::Demand);
                let displaced = refresh
                    .and_then(|refresh| state.dequeue(refresh))
                    .ok_or(ErrorKind::Overloaded)?;
                turns.0.push((displaced, Err(ErrorKind::Overloaded)));
            }
            state.arrivals += 1;
            let (place, latch) = (
                Place {
                    purpose,
                    arrival: state.arrivals,
                },
                Arc::<Latch<Turn>>::default(),
            );
            state.enqueue(id, place, latch.clone());
            turn = Some(latch.watch());
        }
        Ok(Permit {
            limiter: self.clone(),
            id,
            turn,
        })
    }

    /// Notes that a caller now waits for `flight`, which may be queued or wait for a queued call.
    pub(super) fn expedite(&self, flight: LoadId) {
        let mut state = self.0.lock();
        if state.last_refresh().is_some() {
            for id in cycle::awaited_by(flight) {
                if let Some(place) = state.places.get(&id).copied()
                    && let Some(latch) = state.dequeue(id)
                {
                    state.enqueue(
                        id,
                        Place {
                            purpose: Purpose::Demand,
                            ..place
                        },
                        latch,
                    );
                }
            }
        }
    }
}

/// A load's right to run, or its place in the queue for that. Dropping it gives up either.
pub(crate) struct Permit {
    limiter: Arc<Limiter>,
    id: LoadId,
    turn: Option<Watch<Turn>>,
}

impl Permit {
    pub(crate) fn is_queued(&self) -> bool {
        self.turn.is_some()
    }

    pub(crate) fn poll_turn(&mut self, cx: &Context<'_>) -> Poll<Turn> {
        self.turn.as_mut().map_or(Poll::Ready(Ok(())), |turn| {
            turn.poll_value(cx).map(|turn| *turn)
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut turns = Turns::default();
        let mut guard = self.limiter.0.lock();
        let state = &mut *guard;
        if state.holders.remove(&self.id) {
            // Loads that outlive their lender are still at the origin, so they count from now on.
            state
                .borrowers
                .retain(|&borrower, holder| *holder != self.id || !state.holders.insert(borrower));
            state.admit_queued(&mut turns);
        } else if state.borrowers.remove(&self.id).is_none() {
            state.dequeue(self.id);
        }
    }
}
