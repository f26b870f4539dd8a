//! Saves and restores at chosen readings of the wall clock, so that no test waits for downtime.

mod files;
mod order;
mod times;
mod values;
mod writes;

use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;

use super::error::Action;
use super::{SnapshotErrorKind as Kind, *};
use crate::Clock;
use crate::builder::{Builder, ForCache};
use crate::types::{CacheKey, CacheValue};

/// A moment in 2025.
const SAVED_AT: Duration = secs(1_750_000_000);

const fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

fn sized(capacity: u64) -> Builder<u64, u64, ForCache> {
    Cache::builder().max_capacity(capacity).seed(1)
}

fn on(clock: &Clock) -> Builder<u64, u64, ForCache> {
    sized(100).clock(clock.clone())
}

fn filled(builder: Builder<u64, u64, ForCache>, keys: u64) -> Cache<u64, u64> {
    let cache = builder.build().unwrap();
    (0..keys).for_each(|key| cache.insert(key, key));
    cache
}

fn keys<V: CacheValue>(cache: &Cache<u64, V>) -> Vec<u64> {
    let mut keys: Vec<_> = cache.iter().map(|(key, _)| key).collect();
    keys.sort_unstable();
    keys
}

/// A snapshot's place, in a directory of its own.
struct Shelf {
    dir: TempDir,
    path: PathBuf,
}

impl Shelf {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("cache.snapshot");
        Self { dir, path }
    }

    fn of<K: CacheKey + Serialize, V: CacheValue + Serialize>(cache: &Cache<K, V>) -> Self {
        let shelf = Self::new();
        cache.save_at(&shelf.path, || WallTime(SAVED_AT)).unwrap();
        shelf
    }

    fn restore<K: CacheKey + DeserializeOwned, V: CacheValue + DeserializeOwned>(
        &self,
        cache: &Cache<K, V>,
        downtime: Duration,
    ) -> Result<u64, SnapshotError> {
        let restored = cache.restore_at(&self.path, || WallTime(SAVED_AT + downtime));
        cache.run_maintenance();
        cache.check_invariants().unwrap();
        restored.map_err(|fault| fault.during(Action::Restore, &self.path))
    }

    fn warm(&self, builder: Builder<u64, u64, ForCache>, downtime: Duration) -> Cache<u64, u64> {
        let cache = builder.build().unwrap();
        assert_eq!(self.restore(&cache, downtime).unwrap(), cache.len());
        assert_eq!(cache.stats().evictions + cache.stats().expirations, 0);
        cache
    }

    fn file_count(&self) -> usize {
        self.dir.path().read_dir().unwrap().count()
    }
}
