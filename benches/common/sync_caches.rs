//! The synchronous caches, for the rows in which nothing loads.

use foldhash::quality::RandomState;

use super::caches::{Contender, Datum, Lifetime, Origin, mix};

pub struct SyncCortado<K, V>(cortado::Cache<K, V>);

impl<K: Datum, V: Datum> Contender<K, V> for SyncCortado<K, V> {
    const NAME: &str = "cortado";

    fn new(capacity: usize, _: Lifetime) -> Self {
        let builder = cortado::Cache::builder().max_capacity(capacity as u64);
        Self(builder.build().expect("the options agree"))
    }

    async fn read(&self, _: &[K], _: Origin) -> u64 {
        unreachable!("no row loads into a synchronous cache")
    }

    async fn write(&self, keys: impl Iterator<Item = K> + Send) {
        keys.for_each(|key| self.0.insert(key, V::default()));
    }

    fn mix(&self, keys: &[K], period: usize) -> u64 {
        mix(
            keys,
            period,
            |key| self.0.get_if_present(key),
            |key, value| self.0.insert(key, value),
        )
    }

    async fn catch_up(&self) -> u64 {
        self.0.run_maintenance();
        self.0.len()
    }
}

pub struct SyncMoka<K, V>(moka::sync::Cache<K, V, RandomState>);

impl<K: Datum, V: Datum> Contender<K, V> for SyncMoka<K, V> {
    const NAME: &str = "moka";

    fn new(capacity: usize, _: Lifetime) -> Self {
        let builder = moka::sync::Cache::builder().max_capacity(capacity as u64);
        Self(builder.build_with_hasher(RandomState::default()))
    }

    async fn read(&self, _: &[K], _: Origin) -> u64 {
        unreachable!("no row loads into a synchronous cache")
    }

    async fn write(&self, keys: impl Iterator<Item = K> + Send) {
        keys.for_each(|key| self.0.insert(key, V::default()));
    }

    fn mix(&self, keys: &[K], period: usize) -> u64 {
        mix(
            keys,
            period,
            |key| self.0.get(key),
            |key, value| self.0.insert(key, value),
        )
    }

    async fn catch_up(&self) -> u64 {
        self.0.run_pending_tasks();
        self.0.entry_count()
    }
}
