//! What a cache should hold, kept in plain maps.
//!
//! It does not guess which entry the policy evicts or when a timer fires: it learns both from the
//! notices, and checks that each one was allowed. Every value is unique, so it names its write.

use std::collections::HashMap;
use std::time::Duration;

use cortado::{Expiry, Op, RemovalCause};

use super::flights::Flights;
use crate::matrix::setup::{Lifetime, Setup};
use crate::support::{Notice, millis, secs};

const NEVER: Duration = Duration::MAX;

struct Row {
    value: u64,
    written: Duration,
    expires: Duration,
    /// The end of its lifetime per entry, whatever the fixed ones say.
    own_expiry: Duration,
    refresh: Duration,
}

/// A live entry: its value, age, time left and weight.
pub type Seen = (u64, Duration, Option<Duration>, u64);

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
    setup: Setup,
    pub capacity: u64,
    /// Whether it has been over capacity since the last full maintenance, so that it may evict.
    pub crowded: bool,
    pub now: Duration,
    pub counts: Counts,
    /// The notices still to come, by value.
    pub owed: HashMap<u64, (u64, RemovalCause)>,
    pub flights: Flights,
    rows: HashMap<u64, Row>,
}

impl Model {
    pub fn new(setup: Setup) -> Self {
        Self {
            setup,
            capacity: setup.bound.capacity().unwrap_or(u64::MAX),
            crowded: false,
            now: Duration::ZERO,
            counts: Counts::default(),
            owed: HashMap::new(),
            flights: Flights::default(),
            rows: HashMap::new(),
        }
    }

    pub fn len(&self) -> u64 {
        self.rows.len() as u64
    }

    pub fn weight(&self) -> u64 {
        let weigh = |row: &Row| self.setup.bound.weigh(row.value);
        self.rows.values().map(weigh).sum()
    }

    /// Notes whether the cache is over capacity, with `arriving` more weight on its way.
    pub fn check_room(&mut self, arriving: u64) {
        self.crowded |= self.weight() + arriving > self.capacity;
    }

    pub fn holds(&self, key: u64, value: u64) -> bool {
        self.rows.get(&key).is_some_and(|row| row.value == value)
    }

    fn live(&self, key: u64) -> Option<&Row> {
        self.rows.get(&key).filter(|row| self.now < row.expires)
    }

    pub fn value(&self, key: u64) -> Option<u64> {
        self.live(key).map(|row| row.value)
    }

    fn left(&self, row: &Row) -> Option<Duration> {
        (row.expires != NEVER).then(|| row.expires - self.now)
    }

    pub fn peek(&self, key: u64) -> Option<Seen> {
        let row = self.live(key)?;
        let weight = self.setup.bound.weigh(row.value);
        Some((row.value, self.now - row.written, self.left(row), weight))
    }

    pub fn is_due(&self, key: u64) -> bool {
        self.live(key).is_some_and(|row| self.now >= row.refresh)
    }

    pub fn get_if_present(&mut self, key: u64) -> Option<u64> {
        let value = self.value(key);
        match value {
            Some(_) => self.counts.hits += 1,
            None => self.counts.misses += 1,
        }
        self.touch(key);
        value
    }

    /// A use of the key's live value, if it has one.
    pub fn touch(&mut self, key: u64) {
        let Some(row) = self.live(key) else {
            return;
        };
        let mut own = self.own_left(row);
        if let Lifetime::Trait(rules) | Lifetime::TraitAndFixed(rules, ..) = self.setup.lifetime {
            own = rules.after_read(&key, &row.value, own);
        }
        let own_expiry = self.now.saturating_add(own);
        let expires = self.earliest(own_expiry, row.written);
        self.rows.insert(
            key,
            Row {
                expires,
                own_expiry,
                ..*row
            },
        );
    }

    fn own_left(&self, row: &Row) -> Duration {
        match row.own_expiry {
            NEVER => NEVER,
            end => end - self.now,
        }
    }

    /// When a value that is used now expires.
    fn earliest(&self, own_expiry: Duration, written: Duration) -> Duration {
        let (time, idle) = self.setup.lifetime.fixed();
        own_expiry
            .min(written.saturating_add(time))
            .min(self.now.saturating_add(idle))
    }

    /// The row for a value written now.
    fn row(&self, key: u64, value: u64) -> Row {
        use Lifetime::{Closure, ClosureAndFixed, Trait, TraitAndFixed};
        let own = match (self.setup.lifetime, self.live(key)) {
            (Trait(rules) | TraitAndFixed(rules, ..), Some(old)) => {
                rules.after_update(&key, &value, self.own_left(old))
            }
            (
                Trait(rules)
                | TraitAndFixed(rules, ..)
                | Closure(rules)
                | ClosureAndFixed(rules, ..),
                _,
            ) => rules.after_create(&key, &value),
            _ => NEVER,
        };
        let own_expiry = self.now.saturating_add(own);
        Row {
            value,
            written: self.now,
            expires: self.earliest(own_expiry, self.now),
            own_expiry,
            refresh: self.now.saturating_add(self.setup.refresh.age(value)),
        }
    }

    /// A user's write, which fences the key unless it keeps what is there.
    pub fn write(&mut self, key: u64, op: Op<u64>) {
        match op {
            Op::Put(value) => self.put(key, value),
            Op::Remove => self.remove(key, RemovalCause::Explicit),
            _ => return,
        }
        self.flights.fence(key);
    }

    pub fn put(&mut self, key: u64, value: u64) {
        let row = self.row(key, value);
        self.remove(key, RemovalCause::Replaced);
        if self.setup.bound.weigh(value) > self.capacity {
            self.owed.insert(value, (key, RemovalCause::Size));
        } else {
            self.rows.insert(key, row);
            self.check_room(0);
        }
    }

    /// Restarts a value's clocks, or stores it again if it has gone.
    pub fn renew(&mut self, key: u64, value: u64) {
        if self.holds(key, value) {
            self.rows.insert(key, self.row(key, value));
        } else {
            self.put(key, value);
        }
    }

    pub fn retry_later(&mut self, key: u64) {
        if let Some(row) = self.rows.get_mut(&key) {
            let pause = ((self.now - row.written) / 4).clamp(millis(100), secs(30));
            row.refresh = row.refresh.max(self.now + pause);
        }
    }

    pub fn remove(&mut self, key: u64, cause: RemovalCause) {
        let cause = self.live(key).map_or(RemovalCause::Expired, |_| cause);
        if let Some(row) = self.rows.remove(&key) {
            self.owed.insert(row.value, (key, cause));
        }
    }

    /// Checks a notice: it was owed, or it tells of an eviction or expiry that was allowed.
    pub fn hear(&mut self, notice @ (key, value, cause): Notice) {
        self.counts.evictions += u64::from(cause == RemovalCause::Size);
        self.counts.expirations += u64::from(cause == RemovalCause::Expired);
        if let Some(owed) = self.owed.remove(&value) {
            return assert_eq!((key, cause), owed, "the notice for {value}");
        }
        let allowed = match cause {
            RemovalCause::Size => self.crowded && self.setup.bound.weigh(value) > 0,
            RemovalCause::Expired => self.live(key).is_none(),
            _ => false,
        };
        assert!(allowed && self.holds(key, value), "unexpected {notice:?}");
        self.rows.remove(&key);
        if cause == RemovalCause::Size {
            self.flights.evicted(key);
        }
    }
}
