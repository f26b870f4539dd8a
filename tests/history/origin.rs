//! A versioned origin that stalls, hangs, fails and panics, and the values that it hands out.
//!
//! A load reads its version first and stalls second, which is the order that leaves old data in a
//! careless cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cortado::{LoadError, Loader, Reload};
use fastrand::Rng;

use crate::record::{Event, Key, Record, Stamp, ValueId};
use crate::setup::Setup;
use crate::tally::{Count, Tally};

pub type Value = Arc<Row>;

pub struct Row {
    pub id: ValueId,
    version: Stamp,
    origin: Arc<Origin>,
}

impl Drop for Row {
    fn drop(&mut self) {
        self.origin.record.push(Event::Dropped { value: self.id });
        self.origin.dropped.add(1);
    }
}

pub struct Origin {
    pub setup: Setup,
    pub record: Record,
    pub tally: Tally,
    versions: Vec<AtomicU64>,
    made: AtomicU32,
    dropped: Count,
    requests: Count,
    running: AtomicU64,
    most_running: AtomicU64,
}

/// An async load's stay at the origin.
struct Visit<'a>(&'a Origin);

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
    }
}

pub async fn yield_times(times: u32) {
    for _ in 0..times {
        tokio::task::yield_now().await;
    }
}

impl Origin {
    pub fn new(setup: Setup) -> Arc<Self> {
        Arc::new(Self {
            setup,
            record: Record::new(),
            tally: Tally::default(),
            versions: (0..setup.keys).map(|_| AtomicU64::new(0)).collect(),
            made: AtomicU32::new(0),
            dropped: Count::default(),
            requests: Count::default(),
            running: AtomicU64::new(0),
            most_running: AtomicU64::new(0),
        })
    }

    pub fn change(&self, key: Key, version: Stamp) {
        self.versions[key as usize].fetch_max(version, SeqCst);
    }

    fn version(&self, key: Key) -> Stamp {
        self.versions[key as usize].load(SeqCst)
    }

    pub fn make(self: &Arc<Self>, key: Key, version: Stamp) -> Value {
        let id = self.made.fetch_add(1, SeqCst);
        let lifetime = self.setup.lifetime_of(id);
        self.record.push(Event::Made {
            value: id,
            key,
            version,
            lifetime,
        });
        Arc::new(Row {
            id,
            version,
            origin: self.clone(),
        })
    }

    fn read(self: &Arc<Self>, key: Key) -> Value {
        self.make(key, self.version(key))
    }

    pub fn withhold(&self, value: &Value) {
        self.record.push(Event::Withheld { value: value.id });
    }

    pub fn values_alive(&self) -> u64 {
        let dropped = self.dropped.get();
        u64::from(self.made.load(SeqCst)) - dropped
    }

    pub fn most_loads_at_once(&self) -> u64 {
        self.most_running.load(SeqCst)
    }

    /// The randomness of one request.
    pub fn dice(&self) -> Rng {
        Rng::with_seed(self.setup.seed.rotate_left(32) ^ self.requests.add(1)).fork()
    }

    pub async fn stall(dice: &mut Rng) {
        match dice.u32(..400) {
            0 => std::future::pending().await,
            1..100 => yield_times(dice.u32(1..4)).await,
            _ => {}
        }
    }

    /// Whether a request succeeds. Its panic bypasses the hook, and so prints nothing.
    pub fn verdict(dice: &mut Rng, failures: &Count) -> Result<(), LoadError> {
        let roll = dice.u32(..400);
        if roll >= 40 {
            return Ok(());
        }
        failures.add(1);
        let error = LoadError::from("the origin failed");
        Err(match roll {
            0 => std::panic::resume_unwind(Box::new("the origin panicked")),
            1..5 => error.no_stale(),
            5..9 => error.retry_after(Duration::from_millis(3)),
            _ => error,
        })
    }

    fn answer<T>(&self, dice: &mut Rng, answer: T) -> Result<T, LoadError> {
        Self::verdict(dice, &self.tally.failures)?;
        self.tally.successes.add(1);
        Ok(answer)
    }

    async fn serve<T>(&self, read: impl FnOnce(&mut Rng) -> T) -> Result<T, LoadError> {
        self.tally.loads.add(1);
        self.most_running
            .fetch_max(self.running.fetch_add(1, SeqCst) + 1, SeqCst);
        let (_visit, mut dice) = (Visit(self), self.dice());
        let answer = read(&mut dice);
        Self::stall(&mut dice).await;
        self.answer(&mut dice, answer)
    }

    pub fn load_blocking(self: &Arc<Self>, key: Key) -> Result<Value, LoadError> {
        self.tally.loads.add(1);
        let (value, mut dice) = (self.read(key), self.dice());
        if dice.u32(..64) == 0 {
            std::thread::yield_now();
        }
        self.answer(&mut dice, value)
    }

    pub async fn load(self: Arc<Self>, key: Key) -> Result<Value, LoadError> {
        self.serve(|_| self.read(key)).await
    }

    pub async fn load_optional(self: Arc<Self>, key: Key) -> Result<Option<Value>, LoadError> {
        self.serve(|dice| (dice.u32(..8) > 0).then(|| self.read(key)))
            .await
    }

    pub async fn reload(
        self: Arc<Self>,
        key: Key,
        old: Option<Value>,
    ) -> Result<Reload<Value>, LoadError> {
        let read = |dice: &mut Rng| match (dice.u32(..8), old) {
            (0, _) => {
                let value = self.read(key);
                self.withhold(&value);
                Reload::Uncached(value)
            }
            (1..3, Some(old)) if old.version == self.version(key) => {
                self.record.push(Event::Renewed {
                    value: old.id,
                    at: self.record.stamp(),
                });
                Reload::Unchanged
            }
            _ => Reload::Changed(self.read(key)),
        };
        self.serve(read).await
    }

    /// Its rows come in any order. Some are left out, and some were not asked for.
    pub async fn load_all(self: Arc<Self>, keys: Vec<Key>) -> Result<Vec<(Key, Value)>, LoadError> {
        let read = |dice: &mut Rng| {
            let found = keys.iter().filter(|_| dice.u32(..16) > 0);
            let mut rows: Vec<_> = found.map(|&key| (key, self.read(key))).collect();
            let extra = dice.u32(..self.setup.keys);
            if dice.u32(..8) == 0 && !keys.contains(&extra) {
                let value = self.read(extra);
                self.withhold(&value);
                rows.push((extra, value));
            }
            dice.shuffle(&mut rows);
            rows
        };
        self.serve(read).await
    }
}

pub struct OriginLoader(pub Arc<Origin>);

#[async_trait::async_trait]
impl Loader<Key, Value> for OriginLoader {
    async fn load(&self, key: &Key) -> Result<Value, LoadError> {
        self.0.clone().load(*key).await
    }

    async fn reload(&self, key: &Key, old: &Value) -> Result<Reload<Value>, LoadError> {
        self.0.clone().reload(*key, Some(old.clone())).await
    }

    async fn load_all(&self, keys: &[Key]) -> Result<Vec<(Key, Value)>, LoadError> {
        self.0.clone().load_all(keys.to_vec()).await
    }
}
