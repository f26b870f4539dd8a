//! What each row asks of a cache.

use super::caches::{Lifetime, Origin};
use super::keys;

/// The shortest sequence of hits: too long for a branch predictor to learn.
const MIN_HIT_REQUESTS: usize = 1 << 18;
/// The longest: its keys far outgrow the processor's caches, and a lap still takes only seconds.
const MAX_HIT_REQUESTS: usize = 1 << 22;
/// Hits per resident key before the sequence repeats, so that it reaches far into the tail.
const HIT_REQUESTS_PER_KEY: usize = 4;
/// Requests per entry before a sequence with misses repeats: no cache remembers the last lap.
const REQUESTS_PER_ENTRY: usize = 128;
/// Half a gigabyte of keys, and more than any cache gets through in a row.
const MAX_REQUESTS: usize = 1 << 26;
/// Turning over a larger cache before the clock starts would take minutes.
const MAX_TURNOVER: usize = 1_000_000;
/// Zipf keys per entry that give about 80% hits.
const READ_THROUGH_KEYS_PER_ENTRY: usize = 8;
/// Enough requests in flight to keep the workers busy while loads are pending.
const YIELDING_TASKS: usize = 64;
/// A service's calls for each invalidation.
const CALLS_PER_INVALIDATION: usize = 128;
/// A service's requests for each entry before they repeat. As strings they take 48 bytes each.
const SERVICE_REQUESTS_PER_ENTRY: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    /// A load-through read that must not load.
    Hit,
    ReadThrough(Origin),
    Insert,
    /// Plain reads, with an insert in every so many calls.
    Mix(usize),
    /// Load-through reads whose loaders yield, with an invalidation in every so many calls.
    Serve(usize),
}

/// Which of cortado's handles does the work.
#[derive(Clone, Copy, PartialEq)]
pub enum Handle {
    Sync,
    Async,
}

pub struct Work<K> {
    pub operation: Operation,
    pub capacity: usize,
    pub lifetime: Lifetime,
    /// Written before the run.
    pub resident: Vec<K>,
    /// Each task goes round these from its own starting point.
    pub requests: Vec<K>,
    /// The fewest untimed requests to begin with.
    pub warm_up: usize,
}

impl Work<u64> {
    pub fn hits(keys: usize, lifetime: Lifetime) -> Self {
        let length = (keys * HIT_REQUESTS_PER_KEY).clamp(MIN_HIT_REQUESTS, MAX_HIT_REQUESTS);
        Self {
            operation: Operation::Hit,
            // Headroom, as quick_cache splits its capacity between shards that fill unevenly.
            // Less than double, as a cache under half full may skip its frequency counts.
            capacity: keys + keys / 2,
            lifetime,
            resident: keys::distinct(keys),
            requests: keys::zipf(keys, length),
            // A first hit costs every cache more than later ones, so go once round the keys.
            warm_up: length,
        }
    }

    /// Hits on a cache with no headroom. The warm-up loads what did not fit, so a stray miss is
    /// counted and not an error.
    pub fn hits_when_full(capacity: usize) -> Self {
        Self {
            operation: Operation::ReadThrough(Origin::Ready),
            capacity,
            ..Self::hits(capacity, Lifetime::Unlimited)
        }
    }

    /// Work to follow this on the same cache: its requests, with a new key in every `period`.
    ///
    /// `pass` tells such works apart, so that one's new keys are new to the next as well.
    pub fn with_new_keys(&self, operation: Operation, period: usize, pass: usize) -> Self {
        let length = MAX_REQUESTS.min(self.capacity * REQUESTS_PER_ENTRY);
        let mut requests: Vec<u64> = self.requests.iter().copied().cycle().take(length).collect();
        let new_keys = keys::beyond(self.capacity + pass * length);
        for (request, key) in requests.iter_mut().step_by(period).zip(new_keys) {
            *request = key;
        }
        Self {
            warm_up: MAX_TURNOVER.min(self.capacity * period),
            ..Self::from_empty(operation, self.capacity, requests)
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

    pub fn mix(keys: usize, period: usize) -> Self {
        Self {
            operation: Operation::Mix(period),
            ..Self::hits(keys, Lifetime::Unlimited)
        }
    }

    pub fn zipf_inserts(keys: usize, capacity: usize) -> Self {
        let requests = keys::zipf(keys, capacity * REQUESTS_PER_ENTRY);
        Self {
            warm_up: MAX_TURNOVER,
            ..Self::from_empty(Operation::Insert, capacity, requests)
        }
    }

    pub fn service(keys: usize, capacity: usize) -> Self {
        let requests = keys::zipf(keys, capacity * SERVICE_REQUESTS_PER_ENTRY);
        Self {
            lifetime: Lifetime::DefaultClock,
            warm_up: MAX_TURNOVER,
            ..Self::from_empty(Operation::Serve(CALLS_PER_INVALIDATION), capacity, requests)
        }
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
            warm_up: 0,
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
            warm_up: self.warm_up,
        }
    }
}

impl<K> Work<K> {
    /// How many tasks share the work on so many workers.
    pub fn tasks(&self, workers: usize) -> usize {
        match self.operation {
            Operation::ReadThrough(Origin::YieldsOnce) | Operation::Serve(_) => {
                YIELDING_TASKS.max(workers)
            }
            _ => workers,
        }
    }
}
