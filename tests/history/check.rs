//! The rules that a record must keep. They know nothing of the cache but its events.
//!
//! A write counts from when a cache has been told of it, so several caches over one origin can each
//! be checked by their own reads, writes and notices.

use std::collections::HashMap;
use std::fmt;

use cortado::ErrorKind;

use crate::record::{Call, Event, Key, Millis, Promise, Source, Stamp, ValueId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// G3, G7: no read returns a version older than a write that had returned before it began.
    WritesWin,
    /// G11: an expired value is served only as stale, within its grace.
    NothingExpired,
    /// G6: a value is served, and its notice given, under its own key.
    OwnKey,
    /// A value that was not to be stored, or has had its notice, is not in the cache.
    NothingAbsent,
    /// Only one `compute` or `invalidate` takes a value out.
    TakenOnce,
    /// G9.
    OneNotice,
    /// G12.
    OneDrop,
    /// Calls fail only as the origin and the limits make them.
    ExpectedErrors,
    /// G15.
    StatsAddUp,
    /// The origin sees no more than `max_concurrent_loads`.
    LoadLimit,
    /// G10, G11: the bound is reached, and dead values go, with no further call.
    MaintenanceUnasked,
    Invariants,
    NoHang,
    NoPanic,
}

#[derive(Debug)]
pub struct Violation {
    pub rule: Rule,
    evidence: String,
}

impl Violation {
    pub fn new(rule: Rule, evidence: impl Into<String>) -> Self {
        Self {
            rule,
            evidence: evidence.into(),
        }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} is broken: {}", self.rule, self.evidence)
    }
}

/// What the rules need to know of a configuration.
#[derive(Clone, Copy)]
pub struct Terms {
    pub grace: Option<Millis>,
    pub has_listener: bool,
    /// A batch can hold a fenced flight and its successor. Both get one value, and the first one's
    /// callers may return before the second stores it.
    pub batches: bool,
}

/// All that the record says of one value.
#[derive(Clone, Default)]
struct Life {
    key: Key,
    lifetime: Option<Millis>,
    /// It is older than every later version. Overlapping synchronous writes may apply in either
    /// order, so for their values this is the end of the call.
    current_until: Stamp,
    /// If it was ever stored, it was by this time: some call had returned it or written it.
    stored_by: Option<Millis>,
    entered: bool,
    withheld: bool,
    renewals: u32,
    first_renewal: Option<Stamp>,
    first_notice: Option<Stamp>,
    notices: u32,
    takers: u32,
    drops: u32,
}

fn lower(bound: &mut Option<u64>, to: u64) {
    *bound = Some(bound.map_or(to, |bound| bound.min(to)));
}

fn value_of(event: &Event) -> Option<ValueId> {
    match *event {
        Event::Made { value, .. }
        | Event::Stored { value, .. }
        | Event::Withheld { value }
        | Event::Renewed { value, .. }
        | Event::Read { value, .. }
        | Event::Noticed { value, .. }
        | Event::Dropped { value } => Some(value),
        Event::Wrote { .. } | Event::Failed { .. } => None,
    }
}

fn lives(events: &[Event], terms: Terms) -> Vec<Life> {
    let mut lives = Vec::new();
    for event in events {
        let Some(index) = value_of(event).map(|value| value as usize) else {
            continue;
        };
        if lives.len() <= index {
            lives.resize(index + 1, Life::default());
        }
        let life = &mut lives[index];
        match *event {
            Event::Made {
                key,
                version,
                lifetime,
                ..
            } => {
                (life.key, life.lifetime) = (key, lifetime);
                life.current_until = life.current_until.max(version);
            }
            Event::Stored { call, .. } => {
                life.entered = true;
                life.current_until = life.current_until.max(call.ended.stamp);
                lower(&mut life.stored_by, call.ended.time);
            }
            Event::Withheld { .. } => life.withheld = true,
            Event::Renewed { at, .. } => {
                life.entered = true;
                life.renewals += 1;
                lower(&mut life.first_renewal, at);
            }
            Event::Read { source, call, .. } => {
                let was_stored = !matches!(source, Source::Loaded | Source::Untold);
                life.entered |= was_stored;
                life.takers += u32::from(source == Source::Taken);
                if was_stored || !terms.batches {
                    lower(&mut life.stored_by, call.ended.time);
                }
            }
            Event::Noticed { at, .. } => {
                life.notices += 1;
                lower(&mut life.first_notice, at);
            }
            Event::Dropped { .. } => life.drops += 1,
            Event::Wrote { .. } | Event::Failed { .. } => {}
        }
    }
    lives
}

/// For each key, the writes that raised its newest version, in the order that they returned.
struct Floors<'a>(HashMap<Key, Vec<(Stamp, Stamp, &'a Event)>, foldhash::fast::RandomState>);

impl<'a> Floors<'a> {
    fn new(events: &'a [Event], wanted: Promise) -> Self {
        let mut floors = Self(HashMap::default());
        for event in events {
            if let Event::Wrote {
                key,
                version,
                promise,
                call,
            } = *event
                && promise == wanted
            {
                floors
                    .0
                    .entry(key)
                    .or_default()
                    .push((call.ended.stamp, version, event));
            }
        }
        for writes in floors.0.values_mut() {
            writes.sort_by_key(|&(returned, ..)| returned);
            writes.dedup_by(|later, kept| later.1 <= kept.1);
        }
        floors
    }

    /// A write that had made this value old before the call began.
    fn superseding(&self, life: &Life, call: Call) -> Option<&'a Event> {
        let writes = self.0.get(&life.key)?;
        let returned = writes.partition_point(|&(returned, ..)| returned < call.began.stamp);
        let &(_, version, write) = writes[..returned].last()?;
        (life.current_until < version).then_some(write)
    }
}

/// The rule of time that a read breaks, if any.
fn outlived(life: &Life, source: Source, call: Call, terms: Terms) -> Option<Rule> {
    let grace = match (source, terms.grace) {
        (Source::Stale, None) => return Some(Rule::NothingExpired),
        (Source::Stale | Source::Untold, Some(grace)) => grace,
        _ => 0,
    };
    // Nothing shows when a renewal is stored, so from then on the value's age is unknown.
    if life.first_renewal.is_some_and(|at| at < call.ended.stamp) {
        return None;
    }
    if life.first_notice.is_some_and(|at| at < call.began.stamp) {
        return Some(Rule::NothingAbsent);
    }
    (call.began.time >= life.stored_by? + life.lifetime? + grace).then_some(Rule::NothingExpired)
}

/// The rule that a value's whole life breaks, if any.
fn miscounted(life: &Life, terms: Terms) -> Option<Rule> {
    let owed = u32::from(life.entered && terms.has_listener);
    if life.withheld && (life.entered || life.notices > 0) {
        Some(Rule::NothingAbsent)
    } else if !(owed..=1 + life.renewals).contains(&life.notices) {
        Some(Rule::OneNotice)
    } else if life.takers > 1 + life.renewals {
        Some(Rule::TakenOnce)
    } else {
        (life.drops != 1).then_some(Rule::OneDrop)
    }
}

/// Enough to read, and few enough that gathering their evidence stays quick.
const MAX_VIOLATIONS: usize = 100;

/// Checks the record of a cache that has since been emptied.
pub fn check(events: &[Event], terms: Terms) -> Vec<Violation> {
    let lives = lives(events, terms);
    let by_value = (0..).zip(&lives).filter_map(|(value, life)| {
        let rule = miscounted(life, terms)?;
        let evidence = format!("value {value}{}", story(events, Some(value)));
        Some(Violation::new(rule, evidence))
    });
    let by_event = check_answers(events, terms).into_iter();
    by_event.chain(by_value).take(MAX_VIOLATIONS).collect()
}

/// Checks only what a cache answered and gave notice of, so its values need not be counted.
pub fn check_answers(events: &[Event], terms: Terms) -> Vec<Violation> {
    let lives = lives(events, terms);
    let writes = Floors::new(events, Promise::NeverServed);
    let marks = Floors::new(events, Promise::NeverLoaded);

    let by_event = events.iter().filter_map(|event| {
        let (rule, write) = match *event {
            Event::Read { key, value, .. } | Event::Noticed { key, value, .. }
                if lives[value as usize].key != key =>
            {
                (Rule::OwnKey, None)
            }
            Event::Read {
                value,
                source,
                call,
                ..
            } => {
                let life = &lives[value as usize];
                let mark = || {
                    marks
                        .superseding(life, call)
                        .filter(|_| source == Source::Loaded)
                };
                match writes.superseding(life, call).or_else(mark) {
                    Some(write) => (Rule::WritesWin, Some(write)),
                    None => (outlived(life, source, call, terms)?, None),
                }
            }
            Event::Failed { kind, .. } if !is_expected(kind) => (Rule::ExpectedErrors, None),
            _ => return None,
        };
        let write = write.map_or(String::new(), |write| format!("\n  after {write:?}"));
        let story = story(events, value_of(event));
        Some(Violation::new(rule, format!("{event:?}{write}{story}")))
    });
    by_event.take(MAX_VIOLATIONS).collect()
}

fn is_expected(kind: ErrorKind) -> bool {
    use ErrorKind::{Load, Missing, Overloaded, Panicked, Timeout};
    matches!(kind, Load | Timeout | Panicked | Missing | Overloaded)
}

/// The events of one value, a line each.
fn story(events: &[Event], value: Option<ValueId>) -> String {
    let own = events
        .iter()
        .filter(|event| value.is_some() && value_of(event) == value);
    own.map(|event| format!("\n    {event:?}")).collect()
}
