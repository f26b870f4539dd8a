//! A *flight* is one key's wait for a value: callers join it, and one load ends it.
//!
//! The caller who starts the load is its *leader*, and the rest are *followers*. A flight has two
//! states, which change only under its stripe's lock.
//!
//! Who leads it:
//!
//! ```text
//!   a miss ──────────────────────────> Running ──> ended, with an outcome
//!     │                                 ▲    │
//!     │ the key has its share           │    │ the leader is dropped, or its load gives way
//!     │ of the permits       a caller   │    ▼
//!     └──> Held ──────────────────────> Wanted ──> ended, and every caller asks again
//!            an earlier load ends, or           nobody is waiting, or nobody answers in time
//!            it has been held long enough
//! ```
//!
//! With no leader it has not read the origin, so writes leave it alone, and its followers still
//! have their loaders. A caller who cannot be held takes the lead of a held flight directly.
//!
//! Whether its result may be stored:
//!
//! - `Open`: yes.
//! - `Evicted`: the value that it renews was evicted, so only if a caller has wanted it.
//! - `Fenced`: no, as a write came after it began. It takes no more callers, and stays listed only
//!   because those already waiting get its outcome.
//!
//! No wake-up is lost, because a caller gets the latch under the same lock that ends the flight,
//! and whoever takes a flight out of the stripe sets that latch. The latch is made only once somebody
//! waits, so a load that is ready at once allocates none.

use std::sync::Arc;

use super::shared::{FlightLatch, FlightState};
use crate::panics::discard;
use crate::types::{FlightId, KeyHash, LoadCause, LoadId, Outcome, RunOn, Tags, Tick};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leader {
    Running(RunOn),
    Held,
    /// The id tells this vacancy from the flight's later ones.
    Wanted(LoadId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Permission {
    Open,
    Evicted,
    Fenced,
}

pub(crate) struct Flight<K, V> {
    key: K,
    tags: Tags,
    id: FlightId,
    /// The load that will end it; or, while it is held, one that it waits for.
    load: LoadId,
    leader: Leader,
    permission: Permission,
    is_wanted: bool,
    was_held: bool,
    /// Its result is current as of then. It is `Tick::ZERO` in a cache that has no use for it.
    began: Tick,
    timeout: Tick,
    latch: Option<Arc<FlightLatch<V>>>,
}

impl<K, V> Flight<K, V> {
    #[inline]
    pub(crate) fn new(
        (hash, key, tags): (KeyHash, K, Tags),
        run_on: RunOn,
        cause: LoadCause,
        began: Tick,
    ) -> Self {
        let id = LoadId::fresh();
        Self {
            key,
            tags,
            id: FlightId { hash, id },
            load: id,
            leader: Leader::Running(run_on),
            permission: Permission::Open,
            is_wanted: cause != LoadCause::Refresh,
            was_held: false,
            began,
            timeout: Tick::NEVER,
            latch: None,
        }
    }

    #[inline]
    pub(crate) fn id(&self) -> FlightId {
        self.id
    }

    #[inline]
    pub(crate) fn key(&self) -> &K {
        &self.key
    }

    pub(crate) fn tags(&self) -> &Tags {
        &self.tags
    }

    pub(super) fn load(&self) -> LoadId {
        self.load
    }

    pub(crate) fn leader(&self) -> Leader {
        self.leader
    }

    #[inline]
    pub(crate) fn has_leader(&self) -> bool {
        matches!(self.leader, Leader::Running(_))
    }

    pub(crate) fn began(&self) -> Tick {
        self.began
    }

    pub(crate) fn timeout(&self) -> Tick {
        self.timeout
    }

    pub(crate) fn set_timeout(&mut self, timeout: Tick) {
        self.timeout = timeout;
    }

    /// Whether any caller has waited for it.
    pub(crate) fn is_wanted(&self) -> bool {
        self.is_wanted
    }

    pub(crate) fn has_callers(&self) -> bool {
        (self.latch.as_ref()).is_some_and(|latch| latch.state().has_callers())
    }

    #[inline]
    pub(crate) fn is_fenced(&self) -> bool {
        self.permission == Permission::Fenced
    }

    #[inline]
    pub(crate) fn may_store(&self) -> bool {
        match self.permission {
            Permission::Open => true,
            Permission::Evicted => self.is_wanted(),
            Permission::Fenced => false,
        }
    }

    pub(super) fn fence(&mut self) {
        self.permission = Permission::Fenced;
    }

    pub(super) fn note_eviction(&mut self) {
        self.permission = Permission::Evicted;
    }

    pub(crate) fn latch(&mut self) -> &Arc<FlightLatch<V>> {
        (self.latch).get_or_insert_with(|| FlightState::latch(self.load))
    }

    /// The latch, for a caller who wants the result.
    pub(crate) fn join(&mut self) -> Arc<FlightLatch<V>> {
        self.is_wanted = true;
        self.latch().clone()
    }

    /// Names the load that will end it. Returns its latch if callers must be woken to learn that.
    pub(crate) fn set_load(&mut self, load: LoadId) -> Option<Arc<FlightLatch<V>>> {
        let has_changed = std::mem::replace(&mut self.load, load) != load;
        let latch = self.latch.as_ref().filter(|_| has_changed)?;
        latch.state().set_load(load);
        Some(latch.clone())
    }

    /// Leaves a new flight with no leader until `earlier`, or another load of its key, has ended.
    pub(crate) fn hold(&mut self, earlier: LoadId, now: Tick) {
        (self.leader, self.load) = (Leader::Held, earlier);
        (self.was_held, self.began) = (true, now);
    }

    /// Asks for a leader. One of the latch's callers must then be woken.
    pub(crate) fn vacate(&mut self, vacancy: LoadId) -> Arc<FlightLatch<V>> {
        self.leader = Leader::Wanted(vacancy);
        self.latch().state().set_wants_leader(true);
        self.latch().clone()
    }

    /// Returns when its first caller came, if it has been held since.
    pub(crate) fn take_lead(&mut self, run_on: RunOn) -> Option<Tick> {
        (self.leader, self.timeout) = (Leader::Running(run_on), Tick::NEVER);
        self.latch().state().set_wants_leader(false);
        std::mem::take(&mut self.was_held).then_some(self.began)
    }

    #[inline]
    pub(crate) fn take_latch(&mut self) -> Option<Arc<FlightLatch<V>>> {
        self.latch.take()
    }

    #[inline]
    pub(crate) fn into_key(self) -> (K, Tags) {
        (self.key, self.tags)
    }

    /// Tells the callers of a flight that has left its stripe with no result. No lock may be held.
    pub(crate) fn end_with(self, outcome: Outcome<V>) {
        discard(self.key);
        if let Some(latch) = self.latch {
            latch.set(outcome);
        }
    }
}
