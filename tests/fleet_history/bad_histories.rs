//! Each check begins to bind at the right moment: short histories, on both sides of it.

use crate::history::{Fact, History};
use crate::record::{Call, Event, Key, Millis, Promise, Source};

const KEY: Key = 7;
const GRACE: Millis = 100;
const WRITER: usize = 0;
const PEER: usize = 1;

#[derive(Clone, Copy)]
enum Step {
    Write(Promise),
    Flush(usize),
    CatchUp(usize),
    Wait(Millis),
    ReadOld(usize),
    ObserveOld,
}
use Step::{CatchUp, Flush, ObserveOld, ReadOld, Wait};

const WRITE: Step = Step::Write(Promise::NeverServed);
const MARK: Step = Step::Write(Promise::NeverLoaded);

fn history(steps: &[Step]) -> History {
    let history = History::new();
    history.push(Fact::Common(Event::Made {
        value: 0,
        key: KEY,
        version: 0,
        lifetime: None,
    }));
    for &step in steps {
        let call = history.record.end("test", history.record.begin());
        match step {
            Step::Write(promise) => history.push(Fact::At(WRITER, wrote(promise, call))),
            Flush(instance) => history.push(Fact::Flushed(instance, call)),
            CatchUp(instance) => history.push(Fact::CaughtUp(instance, call)),
            Wait(time) => history.advance(time),
            ReadOld(instance) => history.push(Fact::At(instance, read(call))),
            ObserveOld => history.push(Fact::InRedis(read(call))),
        }
    }
    history
}

fn wrote(promise: Promise, call: Call) -> Event {
    Event::Wrote {
        key: KEY,
        version: call.began.stamp,
        promise,
        call,
    }
}

fn read(call: Call) -> Event {
    Event::Read {
        key: KEY,
        value: 0,
        source: Source::Cached,
        call,
    }
}

#[test]
fn a_write_binds_its_writer_at_once_and_a_peer_once_that_has_caught_up() {
    let caught = |steps: &[Step]| !history(steps).old_after_seen().is_empty();
    let (flush, catch_up, read) = (Flush(WRITER), CatchUp(PEER), ReadOld(PEER));
    assert!(caught(&[WRITE, ReadOld(WRITER)]));
    assert!(caught(&[WRITE, flush, catch_up, read]));

    assert!(!caught(&[WRITE, flush, read, catch_up]));
    assert!(!caught(&[WRITE, catch_up, flush, read]));
    assert!(!caught(&[WRITE, flush, CatchUp(WRITER), read]));
    assert!(!caught(&[MARK, flush, catch_up, read]));
}

#[test]
fn a_write_binds_redis_once_its_writer_has_flushed() {
    let caught = |steps: &[Step]| !history(steps).old_in_redis().is_empty();
    assert!(caught(&[WRITE, Flush(WRITER), ObserveOld]));
    assert!(caught(&[MARK, Flush(WRITER), ObserveOld]));

    assert!(!caught(&[Flush(WRITER), WRITE, ObserveOld]));
    assert!(!caught(&[WRITE, Flush(PEER), ObserveOld]));
}

#[test]
fn grace_counts_from_the_flush_to_the_millisecond() {
    let caught = |steps: &[Step]| !history(steps).old_after_grace(GRACE).is_empty();
    let (flush, read) = (Flush(WRITER), ReadOld(PEER));
    assert!(caught(&[WRITE, flush, Wait(GRACE), read]));

    assert!(!caught(&[WRITE, flush, Wait(GRACE - 1), read, Wait(1)]));
    assert!(!caught(&[WRITE, Wait(1), flush, Wait(GRACE - 1), read]));
}
