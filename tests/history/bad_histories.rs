//! The checks can fail: hand-made records, each wrong in one way, beside their lawful neighbours.

use cortado::{ErrorKind, RemovalCause, Stats};

use crate::check::{Rule, Terms, check};
use crate::record::{Call, Event, Key, Millis, Moment, Promise, Source, Stamp};
use crate::tally::Tally;

const KEY: Key = 7;
const TERMS: Terms = Terms {
    grace: Some(50),
    has_listener: true,
    batches: false,
};
/// The one value of every history: version 10, which lives for 100 ms.
const MADE: Event = Event::Made {
    value: 0,
    key: KEY,
    version: 10,
    lifetime: Some(100),
};
const DROPPED: Event = Event::Dropped { value: 0 };

fn call(began: Stamp, ended: Stamp, time: Millis) -> Call {
    let at = |stamp| Moment { stamp, time };
    Call {
        name: "test",
        began: at(began),
        ended: at(ended),
    }
}

fn read(source: Source, began: Stamp, time: Millis) -> Event {
    Event::Read {
        key: KEY,
        value: 0,
        source,
        call: call(began, began + 1, time),
    }
}

fn wrote(promise: Promise, began: Stamp, ended: Stamp) -> Event {
    Event::Wrote {
        key: KEY,
        version: began,
        promise,
        call: call(began, ended, 0),
    }
}

fn stored(ended: Stamp) -> Event {
    Event::Stored {
        value: 0,
        call: call(10, ended, 0),
    }
}

fn noticed(at: Stamp) -> Event {
    Event::Noticed {
        key: KEY,
        value: 0,
        cause: RemovalCause::Explicit,
        at,
    }
}

fn broken(events: &[Event], terms: Terms) -> Vec<Rule> {
    check(events, terms).iter().map(|it| it.rule).collect()
}

/// What these events break, in a life that begins and ends as it should.
fn broken_by(events: &[Event]) -> Vec<Rule> {
    broken(&[&[MADE, noticed(1_000), DROPPED], events].concat(), TERMS)
}

#[test]
fn an_old_version_is_caught_only_once_the_write_has_returned() {
    let write = wrote(Promise::NeverServed, 20, 30);
    assert_eq!(broken_by(&[write, read(Source::Cached, 29, 0)]), []);
    for source in [
        Source::Cached,
        Source::Loaded,
        Source::Stale,
        Source::Untold,
    ] {
        assert_eq!(broken_by(&[write, read(source, 31, 0)]), [Rule::WritesWin]);
    }
}

#[test]
fn a_slow_older_write_does_not_hide_a_newer_one() {
    let (slow, newer) = (
        wrote(Promise::NeverServed, 5, 40),
        wrote(Promise::NeverServed, 20, 30),
    );
    assert_eq!(broken_by(&[slow, read(Source::Cached, 41, 0)]), []);
    assert_eq!(
        broken_by(&[slow, newer, read(Source::Cached, 41, 0)]),
        [Rule::WritesWin]
    );
}

#[test]
fn only_overlapping_writes_may_apply_in_either_order() {
    let (write, later) = (
        wrote(Promise::NeverServed, 20, 30),
        read(Source::Cached, 40, 0),
    );
    assert_eq!(broken_by(&[stored(21), write, later]), []);
    assert_eq!(broken_by(&[stored(19), write, later]), [Rule::WritesWin]);
}

#[test]
fn a_value_marked_stale_may_be_served_but_not_loaded() {
    let mark = wrote(Promise::NeverLoaded, 20, 30);
    assert_eq!(broken_by(&[mark, read(Source::Cached, 31, 0)]), []);
    assert_eq!(
        broken_by(&[mark, read(Source::Loaded, 31, 0)]),
        [Rule::WritesWin]
    );
}

#[test]
fn an_expired_value_is_caught_unless_it_is_stale_within_its_grace() {
    for first in [stored(11), read(Source::Loaded, 11, 0)] {
        for (source, end) in [
            (Source::Cached, 100),
            (Source::Stale, 150),
            (Source::Untold, 150),
        ] {
            assert_eq!(broken_by(&[first, read(source, 20, end - 1)]), []);
            assert_eq!(
                broken_by(&[first, read(source, 20, end)]),
                [Rule::NothingExpired]
            );
        }
    }
    let events = [MADE, read(Source::Stale, 20, 0), noticed(30), DROPPED];
    assert_eq!(
        broken(
            &events,
            Terms {
                grace: None,
                ..TERMS
            }
        ),
        [Rule::NothingExpired]
    );
}

#[test]
fn a_batched_value_ages_from_when_it_was_seen_stored() {
    let terms = Terms {
        batches: true,
        ..TERMS
    };
    let broken_at = |time| {
        let (loaded, cached) = (read(Source::Loaded, 11, 0), read(Source::Cached, 20, 5));
        let late = read(Source::Cached, 30, time);
        broken(&[MADE, loaded, cached, late, noticed(40), DROPPED], terms)
    };
    assert_eq!(broken_at(104), []);
    assert_eq!(broken_at(105), [Rule::NothingExpired]);
}

#[test]
fn a_renewal_excuses_only_later_reads() {
    let (late, renewed) = (read(Source::Cached, 20, 100), |at| Event::Renewed {
        value: 0,
        at,
    });
    assert_eq!(broken_by(&[stored(11), renewed(15), late]), []);
    assert_eq!(
        broken_by(&[stored(11), renewed(25), late]),
        [Rule::NothingExpired]
    );
}

#[test]
fn a_missing_or_second_notice_is_caught() {
    assert_eq!(
        broken(&[MADE, read(Source::Loaded, 11, 0), DROPPED], TERMS),
        []
    );
    for entry in [stored(11), read(Source::Cached, 11, 0)] {
        assert_eq!(broken(&[MADE, entry, DROPPED], TERMS), [Rule::OneNotice]);
    }
    assert_eq!(broken_by(&[noticed(20)]), [Rule::OneNotice]);
}

#[test]
fn a_missing_or_second_drop_is_caught() {
    assert_eq!(broken(&[MADE], TERMS), [Rule::OneDrop]);
    assert_eq!(broken_by(&[DROPPED]), [Rule::OneDrop]);
}

#[test]
fn a_value_that_should_be_absent_is_caught() {
    assert_eq!(
        broken_by(&[read(Source::Cached, 1_001, 0)]),
        [Rule::NothingAbsent]
    );
    assert_eq!(
        broken_by(&[Event::Withheld { value: 0 }]),
        [Rule::NothingAbsent]
    );
}

#[test]
fn a_lost_update_is_caught() {
    let takers = [read(Source::Taken, 20, 0), read(Source::Taken, 20, 0)];
    assert_eq!(broken_by(&takers[..1]), []);
    assert_eq!(broken_by(&takers), [Rule::TakenOnce]);
}

#[test]
fn another_keys_value_and_an_unexplained_error_are_caught() {
    let (source, call) = (Source::Cached, call(20, 21, 0));
    assert_eq!(
        broken_by(&[Event::Read {
            key: KEY + 1,
            value: 0,
            source,
            call
        }]),
        [Rule::OwnKey]
    );
    assert_eq!(
        broken_by(&[Event::Failed {
            kind: ErrorKind::Cycle,
            call
        }]),
        [Rule::ExpectedErrors]
    );
}

#[test]
fn any_stat_that_is_one_too_high_is_caught() {
    let wrong = |stats: &Stats| Tally::default().check(stats, &[], true).len();
    assert_eq!(wrong(&Stats::default()), 0);
    let fields: [fn(&mut Stats) -> &mut u64; 9] = [
        |stats| &mut stats.hits,
        |stats| &mut stats.misses,
        |stats| &mut stats.joined,
        |stats| &mut stats.stale_answers,
        |stats| &mut stats.loads,
        |stats| &mut stats.load_failures,
        |stats| &mut stats.refreshes,
        |stats| &mut stats.loads_running,
        |stats| &mut stats.evictions,
    ];
    for field in fields {
        let mut stats = Stats::default();
        *field(&mut stats) = 1;
        assert_eq!(wrong(&stats), 1, "{stats:?}");
    }
}
