//! What each row asks of a cache.

use crate::common::caches::{Lifetime, Origin};
use crate::keys;

/// The shortest sequence of hits: too long for a branch predictor to learn.
const MIN_HIT_REQUESTS: usize = 1 << 18;
/// Hits per resident key before the sequence repeats, so that it reaches far into the tail.
const HIT_REQUESTS_PER_KEY: usize = 4;
/// Requests per entry before a sequence with misses repeats: no cache remembers the last lap.
const REQUESTS_PER_ENTRY: usize = 128;
/// Zipf keys per entry that give about 80% hits.
const READ_THROUGH_KEYS_PER_ENTRY: usize = 8;
/// Enough requests in flight to keep the workers busy while loads are pending.
const YIELDING_TASKS: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    /// A load-through read that must not load.
    Hit,
    ReadThrough(Origin),
    Insert,
}

pub struct Work<K> {
    pub operation: Operation,
    pub capacity: usize,
    pub lifetime: Lifetime,
    /// Written before the run.
    pub resident: Vec<K>,
    /// Each task goes round these from its own starting point.
    pub requests: Vec<K>,
}

impl Work<u64> {
    pub fn hits(keys: usize, lifetime: Lifetime) -> Self {
        Self {
            operation: Operation::Hit,
            // Headroom, as quick_cache splits its capacity between shards that fill unevenly.
            // Less than double, as a cache under half full may skip its frequency counts.
            capacity: keys + keys / 2,
            lifetime,
            resident: keys::distinct(keys),
            requests: keys::zipf(keys, MIN_HIT_REQUESTS.max(keys * HIT_REQUESTS_PER_KEY)),
        }
    }

    pub fn hot_key(keys: usize) -> Self {
        let mut work = Self::hits(keys, Lifetime::Unlimited);
        work.requests.fill(work.resident[0]);
        work
    }

    pub fn read_through(capacity: usize, origin: Origin) -> Self {
        let keys = capacity * READ_THROUGH_KEYS_PER_ENTRY;
        let requests = keys::zipf(keys, capacity * REQUESTS_PER_ENTRY);
        Self::from_empty(Operation::ReadThrough(origin), capacity, requests)
    }

    pub fn churn(capacity: usize) -> Self {
        let requests = keys::distinct(capacity * REQUESTS_PER_ENTRY);
        Self::from_empty(Operation::Insert, capacity, requests)
    }

    fn from_empty(operation: Operation, capacity: usize, requests: Vec<u64>) -> Self {
        Self {
            operation,
            capacity,
            lifetime: Lifetime::Unlimited,
            resident: Vec::new(),
            requests,
        }
    }

    pub fn with_string_keys(self) -> Work<String> {
        let spell = |keys: Vec<u64>| keys.iter().map(|key| format!("user:{key:016x}")).collect();
        Work {
            operation: self.operation,
            capacity: self.capacity,
            lifetime: self.lifetime,
            resident: spell(self.resident),
            requests: spell(self.requests),
        }
    }
}

impl<K> Work<K> {
    /// How many tasks share the work on so many workers.
    pub fn tasks(&self, workers: usize) -> usize {
        match self.operation {
            Operation::ReadThrough(Origin::YieldsOnce) => YIELDING_TASKS.max(workers),
            _ => workers,
        }
    }
}
