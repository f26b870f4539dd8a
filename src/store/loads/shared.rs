//! What the callers who wait for one flight share, and can read with no lock.

use std::sync::Arc;

use crate::latch::Latch;
use crate::sync::{AtomicBool, AtomicU64, Ordering};
use crate::types::{AtomicLoadId, LoadId, Outcome};

/// Where a flight's outcome will appear.
pub(crate) type FlightLatch<V> = Latch<Outcome<V>, FlightState>;

pub(crate) struct FlightState {
    /// The load that will end the flight, or that must end before it can start.
    load: AtomicLoadId,
    callers: AtomicU64,
    /// The flight needs a leader, and no caller has yet answered that.
    wants_leader: AtomicBool,
}

impl FlightState {
    pub(crate) fn latch<V>(load: LoadId) -> Arc<FlightLatch<V>> {
        Arc::new(Latch::with(Self {
            load: AtomicLoadId::new(load),
            callers: AtomicU64::new(0),
            wants_leader: AtomicBool::new(false),
        }))
    }

    pub(crate) fn load(&self) -> LoadId {
        self.load.get()
    }

    pub(super) fn set_load(&self, load: LoadId) {
        self.load.set(load);
    }

    pub(crate) fn has_callers(&self) -> bool {
        self.callers.load(Ordering::SeqCst) > 0
    }

    /// Called under the stripe's lock, so that a flight with no callers can be ended under it.
    pub(crate) fn add_caller(&self) {
        self.callers.fetch_add(1, Ordering::SeqCst);
    }

    pub(crate) fn remove_caller(&self) {
        self.callers.fetch_sub(1, Ordering::SeqCst);
    }

    pub(crate) fn wants_leader(&self) -> bool {
        self.wants_leader.load(Ordering::SeqCst)
    }

    pub(super) fn set_wants_leader(&self, wants: bool) {
        self.wants_leader.store(wants, Ordering::SeqCst);
    }

    /// Whether this caller is the one to answer the flight's need for a leader.
    pub(crate) fn claim_lead(&self) -> bool {
        self.wants_leader() && self.wants_leader.swap(false, Ordering::SeqCst)
    }
}
