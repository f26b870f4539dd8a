//! The loads that wait for a permit: which goes next, and which are refused.
//!
//! First in, first out is fair while waits are short. Under overload it serves each load when its
//! caller has gone or its time has run out, and so serves nobody. So once the queue stands, the
//! newest load goes first, and once that has proved to be overload, the old ones are refused. This
//! is adaptive LIFO with CoDel (Maurer, "Fail at Scale", 2015), with a longer look before shedding.
//!
//! A request that needs several loads is served only if all are. So once one load of a task has had
//! its turn, that task's others follow.

use std::collections::BTreeMap;

use tokio::task;

use super::backlog::Backlog;
use super::limits::Limits;
use super::load_time::LoadTime;
use crate::types::LoadId;
use crate::types::{Nanos, Tick};

/// Under overload a load is refused after this long: enough to keep the permits busy through a lull.
const SHED_AFTER: Nanos = Nanos::from_millis(500);
/// Or after this many load times, or the longest lull in arrivals, if either is longer.
const SHED_AFTER_LOADS: u64 = 5;
/// Refreshes that callers would otherwise keep out for good get one turn in this many: about 3%.
const TURNS_PER_REFRESH: u32 = 32;
/// The most loads of one task that go in a row: more than a request needs, and less than a scan.
const LONGEST_RUN: u32 = 128;

/// In the order of service.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// A caller is waiting.
    Wanted,
    /// The same, and served among those, but its leader is a patient caller: it is never refused.
    Patient,
    /// Its callers have left. Its result would still be stored.
    Abandoned,
    /// No caller has ever waited for it.
    Refresh,
}

impl Class {
    fn is_wanted(self) -> bool {
        matches!(self, Self::Wanted | Self::Patient)
    }

    /// A patient caller's load leaves the queue with that caller, so it keeps its class.
    fn unless_patient(self, other: Self) -> Self {
        if self == Self::Patient { self } else { other }
    }
}

/// When a load was last asked for, or when its refresh fell due, and a number that breaks ties.
type Rank = (Tick, u64);

fn timed((&(time, _), &id): (&Rank, &LoadId)) -> (Tick, LoadId) {
    (time, id)
}

/// A queued load. `T` is how it is told of its turn.
pub(super) struct Queued<T> {
    pub(super) id: LoadId,
    pub(super) class: Class,
    /// `Tick::NEVER` for a refresh, whose timeout starts with its turn, and for a patient caller's load.
    pub(super) deadline: Tick,
    /// The task that asked for it.
    pub(super) task: Option<task::Id>,
    /// Whether another load's loader waits for it.
    pub(super) is_nested: bool,
    pub(super) signal: T,
}

pub(super) struct Queue<T> {
    loads: BTreeMap<LoadId, (Rank, Queued<T>)>,
    /// One for each class.
    orders: [BTreeMap<Rank, LoadId>; 4],
    /// The wanted loads of each task.
    by_task: BTreeMap<(task::Id, Rank), LoadId>,
    /// The task whose loads are going in a row, and how many have.
    run: Option<(task::Id, u32)>,
    nested: usize,
    ranks_given: u64,
    backlog: Option<Backlog>,
    load_time: LoadTime,
    turns_since_refresh: u32,
}

impl<T> Queue<T> {
    pub(super) fn new() -> Self {
        Self {
            loads: BTreeMap::new(),
            orders: Default::default(),
            by_task: BTreeMap::new(),
            run: None,
            nested: 0,
            ranks_given: 0,
            backlog: None,
            load_time: LoadTime::default(),
            turns_since_refresh: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.loads.len()
    }

    /// Patient callers' loads are never refused, so they must not take the others' room.
    pub(super) fn is_full(&self, limits: &Limits) -> bool {
        self.len() - self.order(Class::Patient).len() >= limits.max_queued
    }

    pub(super) fn get(&self, id: LoadId) -> Option<&Queued<T>> {
        self.loads.get(&id).map(|(_, load)| load)
    }

    /// Whether a loader waits for any of the loads.
    pub(super) fn has_nested(&self) -> bool {
        self.nested > 0
    }

    pub(super) fn set_nested(&mut self, id: LoadId, is_nested: bool) {
        if let Some((rank, load)) = self.unlink(id) {
            self.link(rank, Queued { is_nested, ..load });
        }
    }

    pub(super) fn record_load_time(&mut self, took: Nanos) {
        self.load_time.record(took);
    }

    /// Counts a caller's load that found no free permit.
    pub(super) fn count_arrival(&mut self, limits: &Limits, now: Tick) {
        if let Some(backlog) = &mut self.backlog {
            backlog.count_arrival(limits, now);
        }
    }

    pub(super) fn push(&mut self, load: Queued<T>, time: Tick) {
        if load.class != Class::Refresh {
            self.backlog.get_or_insert_with(|| Backlog::new(time));
        }
        self.ranks_given += 1;
        self.link((time, self.ranks_given), load);
    }

    pub(super) fn remove(&mut self, id: LoadId) -> Option<Queued<T>> {
        let (_, load) = self.unlink(id)?;
        if self.loads.len() == self.order(Class::Refresh).len() {
            self.backlog = None;
        }
        Some(load)
    }

    /// Notes a new caller. In a standing queue that makes the load the newest.
    pub(super) fn want(&mut self, id: LoadId, limits: &Limits, now: Tick) {
        let Some((rank, mut load)) = self.unlink(id) else {
            return;
        };
        let was = load.class;
        load.class = was.unless_patient(Class::Wanted);
        if was == Class::Refresh {
            load.deadline = now + limits.timeout;
            self.count_arrival(limits, now);
        }
        match was == Class::Refresh || self.is_standing(now) {
            true => self.push(load, now),
            false => self.link(rank, load),
        }
    }

    /// Notes that a load's last caller has left.
    pub(super) fn abandon(&mut self, id: LoadId) {
        if let Some((rank, load)) = self.unlink(id) {
            let class = load.class.unless_patient(Class::Abandoned);
            self.link(rank, Queued { class, ..load });
        }
    }

    /// Takes out the load whose turn it is.
    pub(super) fn pop(&mut self, limits: &Limits, now: Tick) -> Option<Queued<T>> {
        let wanted = match self.is_standing(now) {
            true => self.next_of_run().or_else(|| {
                self.wanted()
                    .filter_map(BTreeMap::last_key_value)
                    .max()
                    .map(timed)
            }),
            false => self
                .wanted()
                .filter_map(BTreeMap::first_key_value)
                .min()
                .map(timed),
        };
        let for_caller = wanted.or_else(|| self.oldest(Class::Abandoned));
        let refresh = self.oldest(Class::Refresh);
        let is_starved = |(due, _): &(Tick, LoadId)| {
            self.turns_since_refresh + 1 >= TURNS_PER_REFRESH
                && (self.is_overloaded() || now.since(*due) >= limits.timeout)
        };
        let next = refresh.filter(is_starved).or(for_caller).or(refresh)?;
        self.turns_since_refresh = match refresh.is_none_or(|refresh| refresh == next) {
            true => 0,
            false => self.turns_since_refresh.saturating_add(1),
        };
        if let Some(backlog) = &mut self.backlog {
            backlog.count_start();
        }
        let continues = self.next_of_run() == Some(next);
        let load = self.remove(next.1)?;
        if load.class.is_wanted() {
            let length = self
                .run
                .filter(|_| continues)
                .map_or(1, |(_, gone)| gone + 1);
            self.run = load.task.map(|task| (task, length));
        }
        Some(load)
    }

    fn next_of_run(&self) -> Option<(Tick, LoadId)> {
        let (task, _) = self.run.filter(|&(_, length)| length < LONGEST_RUN)?;
        let all = (task, (Tick::ZERO, 0))..=(task, (Tick::NEVER, u64::MAX));
        let newest = self.by_task.range(all).next_back();
        newest.map(|(&(_, (time, _)), &id)| (time, id))
    }

    /// Whether a load with this deadline would only waste the origin's time.
    pub(super) fn is_too_late(&self, deadline: Tick, now: Tick) -> bool {
        now >= deadline || now + self.load_time.needed() > deadline
    }

    /// Takes out a load that will get no useful turn, so that its callers need not wait to hear it.
    pub(super) fn shed(&mut self, now: Tick) -> Option<Queued<T>> {
        let longest_wait = SHED_AFTER.max(self.load_time.mean().times(SHED_AFTER_LOADS));
        let lull = self.backlog.as_ref().map(Backlog::longest_lull);
        let longest_wait = longest_wait.max(lull.unwrap_or_default());
        let is_hopeless = |&(asked, id): &(Tick, LoadId)| {
            (self.is_overloaded() && now.since(asked) > longest_wait)
                || (self.get(id)).is_some_and(|load| self.is_too_late(load.deadline, now))
        };
        let oldest = [Class::Wanted, Class::Abandoned].map(|class| self.oldest(class));
        let (_, id) = oldest.into_iter().flatten().find(is_hopeless)?;
        self.remove(id)
    }

    /// The load that would give up its place in a full queue to one of this class and time.
    ///
    /// Among refreshes the one that fell due last gives way, so that no key is always left out.
    pub(super) fn displaceable(&self, class: Class, time: Tick, now: Tick) -> Option<LoadId> {
        let refresh = self.newest(Class::Refresh);
        let displaced = match class {
            Class::Refresh => refresh.filter(|&(due, _)| due > time),
            _ => refresh.or(self
                .oldest(Class::Abandoned)
                .filter(|_| self.is_standing(now))),
        };
        displaced.map(|(_, id)| id)
    }

    pub(super) fn is_standing(&self, now: Tick) -> bool {
        let backlog = self.backlog.as_ref();
        backlog.is_some_and(|backlog| backlog.is_standing(self.load_time.mean(), now))
    }

    fn is_overloaded(&self) -> bool {
        self.backlog.as_ref().is_some_and(Backlog::is_overload)
    }

    fn oldest(&self, class: Class) -> Option<(Tick, LoadId)> {
        self.order(class).first_key_value().map(timed)
    }

    fn newest(&self, class: Class) -> Option<(Tick, LoadId)> {
        self.order(class).last_key_value().map(timed)
    }

    /// The orders of the classes for which a caller waits.
    fn wanted(&self) -> impl Iterator<Item = &BTreeMap<Rank, LoadId>> {
        [Class::Wanted, Class::Patient]
            .map(|class| self.order(class))
            .into_iter()
    }

    fn order(&self, class: Class) -> &BTreeMap<Rank, LoadId> {
        &self.orders[class as usize]
    }

    fn link(&mut self, rank: Rank, load: Queued<T>) {
        self.orders[load.class as usize].insert(rank, load.id);
        if let Some(task) = load.task.filter(|_| load.class.is_wanted()) {
            self.by_task.insert((task, rank), load.id);
        }
        self.nested += usize::from(load.is_nested);
        self.loads.insert(load.id, (rank, load));
    }

    fn unlink(&mut self, id: LoadId) -> Option<(Rank, Queued<T>)> {
        let (rank, load) = self.loads.remove(&id)?;
        self.orders[load.class as usize].remove(&rank);
        if let Some(task) = load.task {
            self.by_task.remove(&(task, rank));
        }
        self.nested -= usize::from(load.is_nested);
        Some((rank, load))
    }
}
