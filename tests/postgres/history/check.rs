//! The record of a run, and the rules that it must keep.
//!
//! A key's versions rise in the order of their commits. A read *must know* all that committed before
//! the later of two moments: a grace before it began, and the call of its instance's last finished `catch_up`.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::{Duration, Instant};

pub type Key = i64;
/// Every key starts at 0. No other is written twice to one key.
pub type Version = i64;

#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub key: Key,
    pub version: Version,
    pub sent: Instant,
    /// When the writer heard that it had committed, if it did.
    pub acknowledged: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
pub struct Read {
    pub key: Key,
    pub version: Version,
    pub began: Instant,
    pub ended: Instant,
    pub caught_up: Option<Instant>,
}

#[derive(Default)]
pub struct History {
    pub writes: Vec<Write>,
    pub reads: Vec<Read>,
    /// The crashes and failovers, in order. Each may undo commits from before it.
    pub losses: Vec<Range<Instant>>,
    /// The writes that the database has at the end.
    pub kept: HashSet<(Key, Version)>,
}

impl History {
    pub fn is_kept(&self, write: &Write) -> bool {
        self.kept.contains(&(write.key, write.version))
    }

    /// The fault that undid a write, if it is not kept.
    fn loss_of(&self, write: &Write) -> Option<&Range<Instant>> {
        self.losses.iter().find(|loss| loss.end > write.sent)
    }

    pub fn violations(&self, grace: Duration) -> Vec<String> {
        let mut writes_of = HashMap::<Key, Vec<&Write>>::new();
        for write in &self.writes {
            writes_of.entry(write.key).or_default().push(write);
        }
        let check = |read: &Read| {
            let must_know = read.began.checked_sub(grace).max(read.caught_up)?;
            let writes = writes_of.get(&read.key).map_or(&[][..], Vec::as_slice);
            let outdates = |write: &&&Write| {
                write.version > read.version
                    && write.acknowledged.is_some_and(|at| at < must_know)
                    && (self.is_kept(write)
                        || self
                            .loss_of(write)
                            .is_none_or(|loss| read.ended < loss.start))
            };
            if let Some(write) = writes.iter().find(outdates) {
                return Some(format!("{read:?} is older than {write:?}"));
            }
            let own = writes.iter().find(|write| write.version == read.version);
            let may_exist = read.version == 0
                || self.kept.contains(&(read.key, read.version))
                || own
                    .and_then(|write| self.loss_of(write))
                    .is_some_and(|loss| must_know < loss.end);
            (!may_exist).then(|| format!("{read:?} has a version that was undone: {own:?}"))
        };
        self.reads.iter().filter_map(check).collect()
    }
}

#[test]
fn the_checker_tells_stale_and_undone_reads_from_allowed_ones() {
    let start = Instant::now();
    let at = |second| start + Duration::from_secs(second);
    let write = |version, second| Write {
        key: 1,
        version,
        sent: at(second),
        acknowledged: Some(at(second)),
    };
    // The grace is 10. Version 1 is kept, and a crash from 40 to 41 undoes version 2.
    for (version, began, caught_up, is_allowed) in [
        (0, 19, None, true),
        (0, 21, None, false),
        (0, 12, Some(9), true),
        (0, 12, Some(11), false),
        (1, 32, Some(31), false),
        (1, 43, Some(42), true),
        (2, 50, None, true),
        (2, 52, None, false),
        (2, 43, Some(42), false),
        (3, 12, None, false),
    ] {
        let history = History {
            writes: vec![write(1, 10), write(2, 30)],
            reads: vec![Read {
                key: 1,
                version,
                began: at(began),
                ended: at(began),
                caught_up: caught_up.map(at),
            }],
            losses: vec![at(40)..at(41)],
            kept: HashSet::from([(1, 1)]),
        };
        let violations = history.violations(Duration::from_secs(10));
        assert_eq!(
            violations.is_empty(),
            is_allowed,
            "version {version} at {began}: {violations:?}"
        );
    }
}
