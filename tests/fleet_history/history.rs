//! What a fleet did, retold for the single-cache checker from each instance's point of view.
//!
//! That checker holds a read to every write that had ended before it began. So each promise of the
//! tier is a rule for when another instance's write counts as ended.

use parking_lot::Mutex;

use crate::check::{Terms, Violation, check_answers};
use crate::record::{Call, Event, Millis, Moment, Promise, Record, Stamp};

pub const INSTANCES: usize = 3;
/// One fault tends to spoil many reads, and the first few tell its story.
const VIOLATIONS_SHOWN: usize = 3;

#[derive(Clone, Copy)]
pub enum Fact {
    /// The making of a value, which any instance may come to serve.
    Common(Event),
    /// An instance's own read, write or failure.
    At(usize, Event),
    /// A read that found the value in Redis.
    InRedis(Event),
    /// When the call ended, Redis had all that the instance wrote before it began.
    Flushed(usize, Call),
    /// When the call ended, the instance had applied all that Redis had before it began.
    CaughtUp(usize, Call),
    /// From this stamp on, the clock said at least this time.
    Time(Moment),
}

pub struct History {
    pub record: Record,
    facts: Mutex<Vec<Fact>>,
}

impl History {
    pub fn new() -> Self {
        let history = Self {
            record: Record::new(),
            facts: Mutex::default(),
        };
        history.advance(0);
        history
    }

    pub fn push(&self, fact: Fact) {
        self.facts.lock().push(fact);
    }

    /// Moves every instance's clock. Only one task may call it.
    pub fn advance(&self, by: Millis) {
        self.record.advance(by);
        self.push(Fact::Time(self.record.begin()));
    }

    pub fn select<T>(&self, pick: impl FnMut(Fact) -> Option<T>) -> Vec<T> {
        self.facts.lock().iter().copied().filter_map(pick).collect()
    }

    /// Old versions that an instance returned after it had seen their invalidation.
    pub fn old_after_seen(&self) -> Vec<Violation> {
        self.check_instances(|instance| {
            let catch_ups = Calls::new(self.select(|fact| match fact {
                Fact::CaughtUp(at, call) if at == instance => Some(call),
                _ => None,
            }));
            move |acknowledged: Moment| catch_ups.end_of_next(acknowledged.stamp)
        })
    }

    /// Old versions that an instance returned after its own write, or `grace` after Redis had
    /// acknowledged another's.
    pub fn old_after_grace(&self, grace: Millis) -> Vec<Violation> {
        let times = &self.select(|fact| match fact {
            Fact::Time(moment) => Some(moment),
            _ => None,
        });
        self.check_instances(|_| {
            move |acknowledged: Moment| {
                let early = times.partition_point(|at| at.time < acknowledged.time + grace);
                let Moment { stamp, time } = *times.get(early)?;
                let stamp = stamp.max(acknowledged.stamp);
                Some(Moment { stamp, time })
            }
        })
    }

    /// Old versions that Redis gave out after it had acknowledged their invalidation.
    pub fn old_in_redis(&self) -> Vec<Violation> {
        let mut events = self.select(|fact| match fact {
            Fact::Common(event) | Fact::InRedis(event) => Some(event),
            _ => None,
        });
        events.extend(self.acknowledged_writes().map(|mut write| {
            // Only local copies outlive `mark_stale`.
            if let Event::Wrote { promise, .. } = &mut write {
                *promise = Promise::NeverServed;
            }
            write
        }));
        check(&events)
    }

    /// `rule` gives, for an instance, the moment from which an acknowledged write binds it.
    fn check_instances<F>(&self, rule: impl Fn(usize) -> F) -> Vec<Violation>
    where
        F: Fn(Moment) -> Option<Moment>,
    {
        let check_one = |instance| {
            let mut events = self.select(|fact| match fact {
                Fact::Common(event) => Some(event),
                Fact::At(at, event) if at == instance => Some(event),
                _ => None,
            });
            let binds = rule(instance);
            let writes = self.acknowledged_writes();
            events.extend(writes.filter_map(|write| postponed(write, &binds)));
            check(&events)
        };
        (0..INSTANCES).flat_map(check_one).collect()
    }

    /// The writes that a flush followed, each ending when that did.
    fn acknowledged_writes(&self) -> impl Iterator<Item = Event> {
        (0..INSTANCES).flat_map(|instance| {
            let flushes = Calls::new(self.select(|fact| match fact {
                Fact::Flushed(at, call) if at == instance => Some(call),
                _ => None,
            }));
            self.select(|fact| match fact {
                Fact::At(at, event) if at == instance => {
                    postponed(event, |returned| flushes.end_of_next(returned.stamp))
                }
                _ => None,
            })
        })
    }
}

/// Calls in the order that they began.
struct Calls(Vec<Call>);

impl Calls {
    fn new(mut calls: Vec<Call>) -> Self {
        calls.sort_by_key(|call| call.began.stamp);
        Self(calls)
    }

    fn end_of_next(&self, after: Stamp) -> Option<Moment> {
        let earlier = self.0.partition_point(|call| call.began.stamp < after);
        Some(self.0.get(earlier)?.ended)
    }
}

/// A write with a later end, or `None` if it has none or is no write.
fn postponed(mut event: Event, end: impl Fn(Moment) -> Option<Moment>) -> Option<Event> {
    let Event::Wrote { call, .. } = &mut event else {
        return None;
    };
    call.ended = end(call.ended)?;
    Some(event)
}

fn check(events: &[Event]) -> Vec<Violation> {
    let terms = Terms {
        grace: None,
        has_listener: false,
        batches: false,
    };
    check_answers(events, terms)
}

#[track_caller]
pub fn assert_none(violations: &[Violation]) {
    let shown = violations.iter().take(VIOLATIONS_SHOWN);
    let shown: String = shown.map(|it| format!("\n{it}\n")).collect();
    let count = violations.len();
    assert!(violations.is_empty(), "{count} violations:\n{shown}");
}
