//! Carries writes to the policy: in order, without loss, and within a bound.
//!
//! The bound is kept by the writers. One that finds the backlog full does maintenance until its
//! own write is taken, so the backlog passes its limit by at most one write for each thread.
//! Removed values count as backlog until they are dropped, which is how a slow listener slows
//! writers down without any thread waiting for another's listener.
//!
//! The drain status lives under the same lock as the events. A write therefore either is seen by
//! whoever attends to the log, or finds that nobody does: no wake-up can be lost.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::latch::{Latch, Watch};
use crate::policy::{Bound, EntryId, Put, Slot, Weight};
use crate::sync::{Size, SpinLock, cores};
use crate::time::Tick;

/// Half of what a cache promises, which leaves room for each thread's own write and slice.
const BACKLOG_PER_CORE: usize = Size::Backlog.or(128);
/// Far below the 65,536 writes after which a slot's generation repeats.
const MAX_BACKLOG: usize = 4_096;
/// The most writes that one pass takes: enough to spread the cost of its locks.
const SLICE: usize = Size::Slice.or(64);
/// Writers start a pass once this share of the capacity is waiting, so a small cache stays tight.
const BATCH_SHARE: u64 = 32;
/// With a weigher, the backlog is also full at this share of the capacity.
const BACKLOG_SHARE: u64 = 4;

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Put(Put),
    Remove(Slot),
    /// A read brought a deadline forward.
    Retime(EntryId, Tick),
}

impl Event {
    #[inline]
    fn weight(&self) -> u128 {
        match self {
            Self::Put(put) => put.weight.0.into(),
            Self::Remove(_) | Self::Retime(..) => 0,
        }
    }
}

/// A position in the log: the number of events before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark(u64);

/// What a writer owes the log, once it holds no lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(super) struct Duty {
    /// Nobody was attending to the log, so this writer must see that somebody does.
    pub(super) attend: bool,
    pub(super) pressure: Pressure,
}

impl Duty {
    pub(super) const NONE: Self = Self {
        attend: false,
        pressure: Pressure::Low,
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pressure {
    Low,
    /// A pass is worth its cost, if the keeper is free.
    Batch,
    /// The writer must help until the log is taken up to here.
    Full(Mark),
}

/// Notices that some thread holds and has yet to deliver.
#[must_use]
pub(super) struct Delivery {
    id: u64,
    /// How many values it is counted as.
    size: usize,
    /// The weight of the writes that it stands for.
    pub(super) weight: u128,
}

/// One pass's share of the log.
pub(super) struct Batch {
    pub(super) delivery: Delivery,
    /// How many values the pass may remove for one cause.
    pub(super) allowance: usize,
    /// The pass stops evicting once it holds more weight than this.
    pub(super) weight_allowance: u128,
    /// How far the log has been taken.
    pub(super) taken: Mark,
}

#[derive(Default)]
struct State {
    events: VecDeque<Event>,
    /// The position after the last event.
    end: Mark,
    attended: bool,
    /// The total size of the deliveries.
    in_hand: usize,
    /// Each delivery under way, with those who wait for its end.
    deliveries: Vec<(u64, Option<Arc<Latch<()>>>)>,
    next_delivery: u64,
    /// The weight of the events and of the deliveries.
    weight: u128,
    thresholds: Thresholds,
}

/// The backlogs at which writers take part, which follow the capacity.
#[derive(Default)]
struct Thresholds {
    batch: usize,
    batch_weight: u128,
    full_weight: u128,
}

impl Thresholds {
    fn new(bound: Bound) -> Self {
        let by_count = |batch| Self {
            batch,
            batch_weight: u128::MAX,
            full_weight: u128::MAX,
        };
        match bound {
            Bound::Unbounded => by_count(SLICE),
            Bound::Entries(entries) => {
                by_count((entries / BATCH_SHARE).clamp(1, SLICE as u64) as usize)
            }
            Bound::Weight(Weight(budget)) => Self {
                batch: SLICE,
                batch_weight: (budget / BATCH_SHARE).into(),
                full_weight: (budget / BACKLOG_SHARE).into(),
            },
        }
    }
}

impl State {
    fn begin_delivery(&mut self, size: usize) -> Delivery {
        let id = self.next_delivery;
        self.next_delivery = id.wrapping_add(1);
        self.deliveries.push((id, None));
        self.in_hand += size;
        Delivery {
            id,
            size,
            weight: 0,
        }
    }

    /// Notes new work, and returns whether the caller has become its attendant.
    fn advance(&mut self) -> bool {
        self.end.0 += 1;
        !std::mem::replace(&mut self.attended, true)
    }
}

pub(super) struct WriteLog {
    state: SpinLock<State>,
    bound: Bound,
    limit: usize,
}

impl WriteLog {
    pub(super) fn new(bound: Bound) -> Self {
        let limit = cores().saturating_mul(BACKLOG_PER_CORE).min(MAX_BACKLOG);
        let state = State {
            thresholds: Thresholds::new(bound),
            ..State::default()
        };
        Self {
            state: SpinLock::new(state),
            bound,
            limit,
        }
    }

    pub(super) fn resize(&self, capacity: u64) {
        self.state.lock().thresholds = Thresholds::new(match self.bound {
            Bound::Weight(_) => Bound::Weight(Weight(capacity)),
            _ => Bound::Entries(capacity),
        });
    }

    #[inline(always)]
    pub(super) fn push(&self, event: Event) -> Duty {
        let mut state = self.state.lock();
        state.events.push_back(event);
        let attend = state.advance();
        state.weight += event.weight();
        let (waiting, weight, thresholds) = (state.events.len(), state.weight, &state.thresholds);
        let pressure = if waiting + state.in_hand >= self.limit || weight > thresholds.full_weight {
            Pressure::Full(state.end)
        } else if waiting >= thresholds.batch || weight > thresholds.batch_weight {
            Pressure::Batch
        } else {
            Pressure::Low
        };
        Duty { attend, pressure }
    }

    /// Notes work that is no event, and returns whether the caller must see to it.
    pub(super) fn nudge(&self) -> bool {
        self.state.lock().advance()
    }

    /// Forgets the waiting events, whose entries have all been cleared. That is work in itself.
    pub(super) fn clear(&self) -> Duty {
        let mut state = self.state.lock();
        state.weight -= state
            .events
            .drain(..)
            .map(|event| event.weight())
            .sum::<u128>();
        Duty {
            attend: state.advance(),
            pressure: Pressure::Batch,
        }
    }

    /// Begins a pass, and moves a slice of the events to `inbox`, which is empty, if one is given.
    pub(super) fn take(&self, inbox: Option<&mut VecDeque<Event>>) -> Batch {
        let mut state = self.state.lock();
        let allowance = (self.limit.saturating_sub(state.in_hand) / 2).clamp(1, SLICE);
        let weight_allowance = state.thresholds.full_weight.saturating_sub(state.weight) / 2;
        let (mut count, mut weight) = (0, 0);
        if let Some(inbox) = inbox {
            count = allowance.min(state.events.len());
            if state.weight > state.thresholds.full_weight {
                // Each thread that is over the limit retires one write, and holds no more than that.
                count = count.min(1);
            }
            if count == state.events.len() {
                std::mem::swap(inbox, &mut state.events);
            } else {
                inbox.extend(state.events.drain(..count));
            }
            weight = inbox.iter().map(Event::weight).sum();
        }
        let taken = Mark(state.end.0 - state.events.len() as u64);
        Batch {
            delivery: Delivery {
                weight,
                ..state.begin_delivery(count)
            },
            allowance,
            weight_allowance,
            taken,
        }
    }

    pub(super) fn end(&self) -> Mark {
        self.state.lock().end
    }

    /// Stops attending, unless work has come since `taken`. Returns whether it stopped.
    pub(super) fn rest(&self, taken: Mark) -> bool {
        let mut state = self.state.lock();
        state.attended = state.end != taken;
        !state.attended
    }

    /// Stops attending at once. The caller must still see the log taken up to the mark.
    pub(super) fn resign(&self) -> Mark {
        let mut state = self.state.lock();
        state.attended = false;
        state.end
    }

    pub(super) fn begin_delivery(&self) -> Delivery {
        self.state.lock().begin_delivery(0)
    }

    /// Counts a delivery as at least `size` values.
    pub(super) fn enlarge(&self, delivery: &mut Delivery, size: usize) {
        if size > delivery.size {
            self.state.lock().in_hand += size - delivery.size;
            delivery.size = size;
        }
    }

    pub(super) fn end_delivery(&self, delivery: Delivery) {
        let mut state = self.state.lock();
        state.in_hand -= delivery.size;
        state.weight -= delivery.weight;
        let at = state
            .deliveries
            .iter()
            .position(|(id, _)| *id == delivery.id);
        let waiters = at.and_then(|at| state.deliveries.swap_remove(at).1);
        drop(state);
        if let Some(waiters) = waiters {
            waiters.set(());
        }
    }

    /// A watch on every delivery now under way.
    pub(super) fn watch_deliveries(&self) -> Vec<Watch<()>> {
        let mut state = self.state.lock();
        state
            .deliveries
            .iter_mut()
            .map(|(_, ended)| ended.get_or_insert_default().clone().watch())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVENT: Event = Event::Remove(Slot(0));

    #[test]
    fn a_write_during_a_pass_keeps_its_attendant_from_resting() {
        let log = WriteLog::new(Bound::Unbounded);
        assert!(log.push(EVENT).attend);
        let first = log.take(Some(&mut VecDeque::new()));
        assert!(!log.push(EVENT).attend);
        assert!(!log.rest(first.taken));

        let second = log.take(Some(&mut VecDeque::new()));
        assert!(log.rest(second.taken));
        assert!(log.push(EVENT).attend);
    }

    #[test]
    fn undelivered_notices_count_against_the_limit() {
        let log = WriteLog::new(Bound::Unbounded);
        let mut slow = log.begin_delivery();
        log.enlarge(&mut slow, log.limit);
        assert_eq!(log.push(EVENT).pressure, Pressure::Full(Mark(1)));

        log.end_delivery(slow);
        assert_eq!(log.push(EVENT).pressure, Pressure::Low);
    }
}
