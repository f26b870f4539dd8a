//! What happened in a round, as plain data.
//!
//! One shared counter orders events, so "had returned before the read began" is exact. Each thread
//! appends to its own list, so that keeping the record does not make callers take turns.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cortado::{Clock, ErrorKind, RemovalCause};
use parking_lot::Mutex;
use thread_local::ThreadLocal;

pub type Key = u32;
/// Values are numbered from 0 in each round, and no two loads or writes share one.
pub type ValueId = u32;
/// A place in the order of events. A key's version is the stamp of its last change.
pub type Stamp = u64;
/// Time on the manual clock.
pub type Millis = u64;

/// A stamp, and a bound on what the clock said then.
#[derive(Clone, Copy)]
pub struct Moment {
    pub stamp: Stamp,
    pub time: Millis,
}

/// One call of the cache.
#[derive(Clone, Copy)]
pub struct Call {
    pub name: &'static str,
    pub began: Moment,
    pub ended: Moment,
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, began, ended } = self;
        let (stamps, times) = (began.stamp..ended.stamp, began.time..ended.time);
        write!(f, "{name} over stamps {stamps:?} at {times:?} ms")
    }
}

/// What a call says of where its answer came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Cached,
    /// As `Cached`, and the same atomic step removed or replaced it.
    Taken,
    Loaded,
    Stale,
    /// Any of cached, loaded and stale.
    Untold,
}

/// What a returned write promises of earlier versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    NeverServed,
    /// Only that no load brings one: `mark_stale`.
    NeverLoaded,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Made {
        value: ValueId,
        key: Key,
        version: Stamp,
        lifetime: Option<Millis>,
    },
    /// A synchronous write stored it, at some point in the call.
    Stored {
        value: ValueId,
        call: Call,
    },
    /// The cache must not store it.
    Withheld {
        value: ValueId,
    },
    /// The origin said that it is unchanged, which restarts its clocks and may store it again.
    Renewed {
        value: ValueId,
        at: Stamp,
    },
    /// The cache has been told of this version.
    Wrote {
        key: Key,
        version: Stamp,
        promise: Promise,
        call: Call,
    },
    Read {
        key: Key,
        value: ValueId,
        source: Source,
        call: Call,
    },
    Failed {
        kind: ErrorKind,
        #[expect(dead_code, reason = "it is evidence, printed with a violation")]
        call: Call,
    },
    Noticed {
        key: Key,
        value: ValueId,
        cause: RemovalCause,
        at: Stamp,
    },
    Dropped {
        value: ValueId,
    },
}

pub struct Record {
    pub clock: Clock,
    stamps: AtomicU64,
    /// The clock cannot be read, so these follow it from each side.
    time_at_least: AtomicU64,
    time_at_most: AtomicU64,
    events: ThreadLocal<Mutex<Vec<Event>>>,
}

impl Record {
    pub fn new() -> Self {
        Self {
            clock: Clock::manual(),
            stamps: AtomicU64::new(1),
            time_at_least: AtomicU64::new(0),
            time_at_most: AtomicU64::new(0),
            events: ThreadLocal::new(),
        }
    }

    pub fn stamp(&self) -> Stamp {
        self.stamps.fetch_add(1, SeqCst)
    }

    pub fn advance(&self, by: Millis) {
        self.time_at_most.fetch_add(by, SeqCst);
        self.clock.advance(Duration::from_millis(by));
        self.time_at_least.fetch_add(by, SeqCst);
    }

    pub fn begin(&self) -> Moment {
        Moment {
            stamp: self.stamp(),
            time: self.time_at_least.load(SeqCst),
        }
    }

    pub fn end(&self, name: &'static str, began: Moment) -> Call {
        let ended = Moment {
            stamp: self.stamp(),
            time: self.time_at_most.load(SeqCst),
        };
        Call { name, began, ended }
    }

    pub fn push(&self, event: Event) {
        self.events.get_or_default().lock().push(event);
    }

    /// The events so far, in no order.
    pub fn take(&self) -> Vec<Event> {
        let lists = self
            .events
            .iter()
            .map(|list| std::mem::take(&mut *list.lock()));
        lists.collect::<Vec<_>>().concat()
    }
}
