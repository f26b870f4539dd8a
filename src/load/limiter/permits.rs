//! Who holds, borrows and waits for the permits.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::task::{Context, Poll};

use super::limits::Limits;
use super::queue::{Class, Queue, Queued};
use crate::clock::Clock;
use crate::config::Config;
use crate::latch::{Latch, Watch};
use crate::stats::Stats;
use crate::sync::Mutex;
use crate::types::LoadId;
use crate::types::Tick;

/// One key may have this fraction of the permits at once, within the bounds below.
const KEY_DIVISOR: usize = 8;
/// Two, so that one invalidation during a load delays nobody.
const MIN_LOADS_PER_KEY: usize = 2;
const MAX_LOADS_PER_KEY: usize = 4;

/// Why a load wants a permit.
#[derive(Clone, Copy)]
pub(crate) enum Need {
    /// For callers. Its timeout counts from `since`, or else from now.
    Callers { since: Option<Tick> },
    /// For a patient caller, who waits as long as it takes.
    Patient,
    /// To renew a value that fell due at `due`, or else now.
    Refresh { due: Option<Tick> },
}

/// Who waits for a load.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caller {
    Outside,
    /// Another load's loader, which may hold a permit.
    Loader,
}

/// The deadline of a load that may start, or why it may not.
type Turn = Result<Tick, Refusal>;
type Signal = Arc<Latch<Turn>>;

/// Queued loads whose turn has been decided. They are told when this is dropped, with no lock held.
#[derive(Default)]
pub(crate) struct Turns(Vec<(Signal, Turn)>);

impl Turns {
    fn refuse(&mut self, load: Queued<Signal>, now: Tick) {
        let error = refusal(load.class, load.deadline, now);
        self.0.push((load.signal, Err(error)));
    }
}

impl Drop for Turns {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|(latch, turn)| latch.set(turn));
    }
}

/// Why a load may not start.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    /// A refresh gave up its place. It has not failed.
    GaveWay,
    TimedOut,
    Overloaded,
}

fn refusal(class: Class, deadline: Tick, now: Tick) -> Refusal {
    match class {
        Class::Refresh => Refusal::GaveWay,
        _ if now >= deadline => Refusal::TimedOut,
        _ => Refusal::Overloaded,
    }
}

#[derive(Default)]
struct Callers {
    all: usize,
    loaders: usize,
}

/// When a holder got its permit, and when it times out.
struct Hold {
    since: Tick,
    deadline: Tick,
}

struct State {
    limits: Limits,
    holders: BTreeMap<LoadId, Hold>,
    /// Each borrower's holder, and the same pairs the other way round.
    lenders: BTreeMap<LoadId, LoadId>,
    borrowers: BTreeSet<(LoadId, LoadId)>,
    /// Of each load that has any, whatever its state.
    callers: BTreeMap<LoadId, Callers>,
    queue: Queue<Signal>,
}

impl State {
    fn has_room(&self) -> bool {
        self.holders.len() < self.limits.max_running
    }

    fn start(&mut self, load: Queued<Signal>, now: Tick, turns: &mut Turns) {
        let deadline = load.deadline.min(now + self.limits.timeout);
        self.hold(load.id, deadline, now);
        turns.0.push((load.signal, Ok(deadline)));
    }

    fn hold(&mut self, id: LoadId, deadline: Tick, since: Tick) {
        self.holders.insert(id, Hold { since, deadline });
    }

    /// Refuses the loads that will get no useful turn, and gives out the free permits.
    fn serve_queue(&mut self, now: Tick, turns: &mut Turns) {
        while let Some(load) = self.queue.shed(now) {
            turns.refuse(load, now);
        }
        while self.has_room()
            && let Some(load) = self.queue.pop(&self.limits, now)
        {
            match self.queue.is_too_late(load.deadline, now) {
                true => turns.refuse(load, now),
                false => self.start(load, now, turns),
            }
        }
    }

    /// The holder of the permit that one of these loads runs on.
    fn holder_among(&self, loads: &BTreeSet<LoadId>) -> Option<LoadId> {
        loads
            .iter()
            .find_map(|load| match self.holders.contains_key(load) {
                true => Some(*load),
                false => self.lenders.get(load).copied(),
            })
    }

    fn borrow(&mut self, id: LoadId, holder: LoadId) {
        self.lenders.insert(id, holder);
        self.borrowers.insert((holder, id));
    }

    fn release(&mut self, id: LoadId, now: Tick, turns: &mut Turns) {
        if let Some(hold) = self.holders.remove(&id) {
            // One that timed out says only that the origin hung.
            if now < hold.deadline {
                self.queue.record_load_time(now.since(hold.since));
            }
            // Loads that outlive their lender are still at the origin, so they count from now on.
            let own = (id, LoadId::MIN)..=(id, LoadId::MAX);
            while let Some(&(_, borrower)) = self.borrowers.range(own.clone()).next() {
                self.borrowers.remove(&(id, borrower));
                self.lenders.remove(&borrower);
                self.hold(borrower, now, now);
            }
            self.serve_queue(now, turns);
        } else if let Some(holder) = self.lenders.remove(&id) {
            self.borrowers.remove(&(holder, id));
        } else {
            self.queue.remove(id);
        }
    }
}

pub(crate) struct Limiter {
    clock: Clock,
    state: Mutex<State>,
}

impl Limiter {
    pub(crate) fn new(config: &Config, clock: &Clock) -> Option<Arc<Self>> {
        config.max_concurrent_loads?;
        Some(Arc::new(Self {
            clock: clock.clone(),
            state: Mutex::new(State {
                limits: config.into(),
                holders: BTreeMap::new(),
                lenders: BTreeMap::new(),
                borrowers: BTreeSet::new(),
                callers: BTreeMap::new(),
                queue: Queue::new(),
            }),
        }))
    }

    /// Loads past a lowered limit keep their permits and places.
    pub(crate) fn tune(&self, config: &Config) -> Turns {
        let mut turns = Turns::default();
        let mut state = self.state.lock();
        state.limits = config.into();
        state.serve_queue(self.clock.now(), &mut turns);
        turns
    }

    pub(crate) fn add_to(&self, stats: &mut Stats) {
        stats.loads_queued = self.state.lock().queue.len() as u64;
    }

    pub(crate) fn is_queued(&self, id: LoadId) -> bool {
        self.state.lock().queue.get(id).is_some()
    }

    /// How many loads one key may have at once. Writes leave it with more than one.
    pub(crate) fn loads_per_key(&self) -> usize {
        let share = self.state.lock().limits.max_running / KEY_DIVISOR;
        share.clamp(MIN_LOADS_PER_KEY, MAX_LOADS_PER_KEY)
    }

    /// Whether loads have been waiting long enough that the newest goes first.
    pub(crate) fn has_standing_queue(&self) -> bool {
        self.state.lock().queue.is_standing(self.clock.now())
    }

    pub(crate) fn would_take_refresh(&self, due: Tick) -> bool {
        let state = self.state.lock();
        state.has_room()
            || !state.queue.is_full(&state.limits)
            || (state.queue.displaceable(Class::Refresh, due, due)).is_some()
    }

    /// `waiting` lists the loads that wait for this one. It is called only if there are any.
    pub(crate) fn request(
        self: &Arc<Self>,
        id: LoadId,
        (need, task): (Need, Option<tokio::task::Id>),
        waiting: impl FnOnce() -> BTreeSet<LoadId>,
    ) -> Result<Permit, Refusal> {
        let mut turns = Turns::default();
        let mut guard = self.state.lock();
        let (state, now) = (&mut *guard, self.clock.now());
        let permit = |turn| Permit {
            limiter: self.clone(),
            id,
            turn,
        };
        let (callers, timeout) = (state.callers.get(&id), state.limits.timeout);
        let (class, time, deadline) = match (need, callers) {
            (Need::Refresh { due }, None) => (Class::Refresh, due.unwrap_or(now), Tick::NEVER),
            (Need::Refresh { .. }, Some(_)) => (Class::Wanted, now, now + timeout),
            (Need::Patient, _) => (Class::Patient, now, Tick::NEVER),
            (Need::Callers { since }, callers) => {
                let class = callers.map_or(Class::Abandoned, |_| Class::Wanted);
                (class, now, since.unwrap_or(now) + timeout)
            }
        };
        let is_nested = callers.is_some_and(|callers| callers.loaders > 0);
        if is_nested && let Some(holder) = state.holder_among(&waiting()) {
            state.borrow(id, holder);
            return Ok(permit(None));
        }
        if state.has_room() {
            state.hold(id, deadline.min(now + timeout), now);
            return Ok(permit(None));
        }
        if class != Class::Refresh {
            state.queue.count_arrival(&state.limits, now);
        }
        state.serve_queue(now, &mut turns);
        if state.queue.is_full(&state.limits) && class != Class::Patient {
            let displaced = state.queue.displaceable(class, time, now);
            let displaced = displaced.and_then(|id| state.queue.remove(id));
            let displaced = displaced.ok_or_else(|| refusal(class, Tick::NEVER, now))?;
            turns.refuse(displaced, now);
        }
        let signal = Signal::default();
        let load = Queued {
            id,
            class,
            deadline,
            task,
            is_nested,
            signal: signal.clone(),
        };
        state.queue.push(load, time);
        Ok(permit(Some(signal.watch())))
    }

    pub(crate) fn add_caller(&self, id: LoadId, caller: Caller) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let callers = state.callers.entry(id).or_default();
        callers.all += 1;
        callers.loaders += usize::from(caller == Caller::Loader);
        if state.queue.get(id).is_some() {
            state.queue.set_nested(id, callers.loaders > 0);
            state.queue.want(id, &state.limits, self.clock.now());
        }
    }

    pub(crate) fn remove_caller(&self, id: LoadId, caller: Caller) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        if let Entry::Occupied(mut callers) = state.callers.entry(id) {
            callers.get_mut().all -= 1;
            callers.get_mut().loaders -= usize::from(caller == Caller::Loader);
            state.queue.set_nested(id, callers.get().loaders > 0);
            if callers.get().all == 0 {
                callers.remove();
                state.queue.abandon(id);
            }
        }
    }

    /// Starts those of `ids` that are queued here on the permit of one of `waiting`, if it has one.
    pub(crate) fn lend(&self, ids: impl Iterator<Item = LoadId>, waiting: &BTreeSet<LoadId>) {
        let mut turns = Turns::default();
        let mut state = self.state.lock();
        let Some(holder) = state.holder_among(waiting) else {
            return;
        };
        let latest = self.clock.now() + state.limits.timeout;
        for id in ids {
            if let Some(load) = state.queue.remove(id) {
                state.borrow(id, holder);
                turns.0.push((load.signal, Ok(load.deadline.min(latest))));
            }
        }
    }

    /// Whether a loader waits for a load that is queued here.
    pub(crate) fn blocks_a_loader(&self) -> bool {
        self.state.lock().queue.has_nested()
    }

    /// Walks the holders without keeping the lock.
    pub(crate) fn holder_after(&self, last: Option<LoadId>) -> Option<LoadId> {
        let rest = (last.map_or(Unbounded, Excluded), Unbounded);
        self.state
            .lock()
            .holders
            .range(rest)
            .next()
            .map(|(&id, _)| id)
    }

    /// Starts those of `ids` that are queued here, up to one for each permit, as every holder is idle.
    pub(crate) fn admit_over_limit(&self, ids: impl Iterator<Item = LoadId>) {
        let mut turns = Turns::default();
        let mut state = self.state.lock();
        for id in ids {
            if turns.0.len() < state.limits.max_running
                && let Some(load) = state.queue.remove(id)
            {
                state.start(load, self.clock.now(), &mut turns);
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
    pub(crate) fn limiter(&self) -> &Arc<Limiter> {
        &self.limiter
    }

    pub(crate) fn is_queued(&self) -> bool {
        self.turn.is_some()
    }

    /// When a queued load times out. A refresh has no deadline until a caller waits for it.
    pub(crate) fn deadline(&self) -> Tick {
        let state = self.limiter.state.lock();
        (state.queue.get(self.id)).map_or(Tick::NEVER, |load| load.deadline)
    }

    pub(crate) fn poll_turn(&mut self, cx: &Context<'_>) -> Poll<Turn> {
        match &mut self.turn {
            Some(turn) => turn.poll_value(cx).map(|turn| *turn),
            None => Poll::Ready(Ok(Tick::NEVER)),
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut turns = Turns::default();
        let now = self.limiter.clock.now();
        self.limiter.state.lock().release(self.id, now, &mut turns);
    }
}
