//! The fleet's one origin. A value is only its number: the history knows its key and version.
//!
//! A load reads its version first and stalls second, which is the order that leaves old data in a
//! careless cache.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cortado::{LoadError, Loader};
use fastrand::Rng;
use parking_lot::Mutex;

use crate::history::{Fact, History};
use crate::record::{Event, Key, Stamp, ValueId};

/// Enough that an old value is not soon put right by the next write of its key.
pub const KEYS: Key = 256;

pub struct Origin {
    pub history: History,
    versions: [AtomicU64; KEYS as usize],
    made: AtomicU32,
    dice: Mutex<Rng>,
}

impl Origin {
    pub fn new(dice: Rng) -> Self {
        Self {
            history: History::new(),
            versions: [const { AtomicU64::new(0) }; KEYS as usize],
            made: AtomicU32::new(0),
            dice: Mutex::new(dice),
        }
    }

    pub fn change(&self, key: Key, version: Stamp) {
        self.versions[key as usize].fetch_max(version, SeqCst);
    }

    pub fn make(&self, key: Key, version: Stamp) -> ValueId {
        let value = self.made.fetch_add(1, SeqCst);
        self.history.push(Fact::Common(Event::Made {
            value,
            key,
            version,
            lifetime: None,
        }));
        value
    }

    pub fn read(&self, key: Key) -> ValueId {
        self.make(key, self.versions[key as usize].load(SeqCst))
    }

    /// Some answers are slow enough for an invalidation to cross the fleet, and a few fail.
    pub async fn answer<T>(&self, answer: T) -> Result<T, LoadError> {
        let roll = self.dice.lock().u64(..64);
        match roll {
            0 => return Err("the origin failed".into()),
            1..6 => tokio::time::sleep(Duration::from_millis(roll)).await,
            6..24 => tokio::task::yield_now().await,
            _ => {}
        }
        Ok(answer)
    }
}

#[cortado::async_trait]
impl Loader<Key, ValueId> for Origin {
    async fn load(&self, &key: &Key) -> Result<ValueId, LoadError> {
        self.answer(self.read(key)).await
    }

    async fn load_all(&self, keys: &[Key]) -> Result<Vec<(Key, ValueId)>, LoadError> {
        let rows = keys.iter().map(|&key| (key, self.read(key)));
        self.answer(rows.collect()).await
    }
}
