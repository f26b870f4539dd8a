//! What a cache should hold, kept in plain maps.
//!
//! It does not guess which entry the policy evicts or when a timer fires: it learns both from the
//! notices, and checks that each one was allowed. Every value is unique, so it names its write.

use std::collections::HashMap;
use std::time::Duration;

use cortado::RemovalCause;

use super::Setup;
use crate::origin::Fate;
use crate::support::{Notice, millis, secs};

struct Row {
    value: u64,
    written: Duration,
    read: Duration,
    retry_at: Duration,
}

/// A load that no write has fenced.
struct Flight {
    value: u64,
    awaited: bool,
    evicted: bool,
}

/// What a load-through read does. Each load is named by the value that it will give.
pub enum Read {
    Hit(u64),
    HitAndRefresh(u64),
    Load,
    Join(u64),
}

#[derive(Debug, Default, PartialEq)]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub joined: u64,
    pub loads: u64,
    pub load_failures: u64,
    pub refreshes: u64,
    pub evictions: u64,
    pub expirations: u64,
}

pub struct Model {
    pub setup: Setup,
    pub now: Duration,
    pub counts: Counts,
    /// The notices still to come, by value.
    pub owed: HashMap<u64, (u64, RemovalCause)>,
    rows: HashMap<u64, Row>,
    flights: HashMap<u64, Flight>,
}

impl Model {
    pub fn new(setup: Setup) -> Self {
        Self {
            setup,
            now: Duration::ZERO,
            counts: Counts::default(),
            owed: HashMap::new(),
            rows: HashMap::new(),
            flights: HashMap::new(),
        }
    }

    pub fn len(&self) -> u64 {
        self.rows.len() as u64
    }

    /// The live value, its age and the time that it has left.
    pub fn peek(&self, key: u64) -> Option<(u64, Duration, Option<Duration>)> {
        let row = self.rows.get(&key)?;
        let by_write = self.setup.after_write.map(|time| row.written + time);
        let by_access = self.setup.after_access.map(|time| row.read + time);
        let deadline = by_write.into_iter().chain(by_access).min();
        let left = deadline.map(|deadline| deadline.saturating_sub(self.now));
        (left != Some(Duration::ZERO)).then_some((row.value, self.now - row.written, left))
    }

    pub fn get_if_present(&mut self, key: u64) -> Option<u64> {
        let Some((value, ..)) = self.peek(key) else {
            self.counts.misses += 1;
            return None;
        };
        self.counts.hits += 1;
        self.rows.get_mut(&key)?.read = self.now;
        Some(value)
    }

    /// If the read starts a load, that load will give `value`.
    pub fn get(&mut self, key: u64, value: u64) -> Read {
        let found = self.get_if_present(key);
        let due = found.is_some() && self.is_due(key);
        let read = match (found, self.flights.get_mut(&key)) {
            (Some(old), Some(_)) => return Read::Hit(old),
            (None, Some(flight)) => {
                flight.awaited = true;
                self.counts.joined += 1;
                return Read::Join(flight.value);
            }
            (Some(old), None) if due => {
                self.counts.refreshes += 1;
                Read::HitAndRefresh(old)
            }
            (Some(old), None) => return Read::Hit(old),
            (None, None) => Read::Load,
        };
        self.counts.loads += 1;
        let flight = Flight {
            value,
            awaited: found.is_none(),
            evicted: false,
        };
        self.flights.insert(key, flight);
        read
    }

    fn is_due(&self, key: u64) -> bool {
        let row = &self.rows[&key];
        let due = |age| self.now >= row.retry_at.max(row.written + age);
        self.setup.refresh.is_some_and(due)
    }

    pub fn finish(&mut self, key: u64, value: u64, fate: Fate) {
        self.counts.load_failures += u64::from(fate != Fate::Answer);
        let Some(flight) = self.flights.get(&key).filter(|f| f.value == value) else {
            return;
        };
        match fate {
            Fate::Answer if flight.evicted && !flight.awaited => {}
            Fate::Answer => self.insert(key, value),
            Fate::Gone => _ = self.invalidate(key),
            Fate::Fail | Fate::Panic => {
                if let Some(row) = self.rows.get_mut(&key) {
                    let pause = (self.now - row.written) / 4;
                    row.retry_at = self.now + pause.clamp(millis(100), secs(30));
                }
            }
        }
        self.flights.remove(&key);
    }

    pub fn insert(&mut self, key: u64, value: u64) {
        self.remove(key, RemovalCause::Replaced);
        let row = Row {
            value,
            written: self.now,
            read: self.now,
            retry_at: Duration::ZERO,
        };
        self.rows.insert(key, row);
    }

    pub fn invalidate(&mut self, key: u64) -> Option<u64> {
        self.remove(key, RemovalCause::Explicit)
    }

    fn remove(&mut self, key: u64, cause: RemovalCause) -> Option<u64> {
        self.flights.remove(&key);
        let live = self.peek(key).map(|(value, ..)| value);
        let row = self.rows.remove(&key)?;
        let cause = live.map_or(RemovalCause::Expired, |_| cause);
        self.owed.insert(row.value, (key, cause));
        live
    }

    /// Checks a notice: it was owed, or it tells of an eviction or expiry that was allowed.
    pub fn hear(&mut self, notice @ (key, value, cause): Notice) {
        self.counts.evictions += u64::from(cause == RemovalCause::Size);
        self.counts.expirations += u64::from(cause == RemovalCause::Expired);
        if let Some(owed) = self.owed.remove(&value) {
            return assert_eq!((key, cause), owed, "the notice for {value}");
        }
        let allowed = match cause {
            RemovalCause::Size => self.setup.capacity.is_some(),
            RemovalCause::Expired => self.peek(key).is_none(),
            _ => false,
        };
        let removed = self.rows.remove(&key).map(|row| row.value);
        assert!(allowed && removed == Some(value), "unexpected {notice:?}");
        if let Some(flight) = self.flights.get_mut(&key) {
            flight.evicted |= cause == RemovalCause::Size;
        }
    }
}
