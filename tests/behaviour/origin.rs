//! A fake database whose reads can be slowed, stalled, failed and counted.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use cortado::{AsyncCache, Error, LoadError, Loader, Op, async_trait};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// What a row holds until it is written.
pub const FIRST: u64 = 1;

/// A row that bulk reads do not find.
pub const ABSENT: u64 = 404;

/// How a read or an update ends.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fate {
    #[default]
    Answer,
    Fail,
    /// Fails, and says that the old value must go too.
    Gone,
    Panic,
}

#[derive(Debug, PartialEq)]
pub struct Outage;

impl std::fmt::Display for Outage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the origin is down")
    }
}

impl std::error::Error for Outage {}

#[derive(Clone, Default)]
pub struct Origin(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    rows: HashMap<u64, u64>,
    stalls: VecDeque<oneshot::Receiver<Fate>>,
    latency: Duration,
    fate: Fate,
    reads: u64,
    batches: Vec<Vec<u64>>,
    running: u64,
    peak: u64,
}

/// Holds one read until it is released.
pub struct Stall(oneshot::Sender<Fate>);

impl Stall {
    pub fn release(self) {
        self.end(Fate::Answer);
    }

    pub fn end(self, fate: Fate) {
        self.0.send(fate).expect("the stalled read was dropped");
    }
}

/// Counts a read as running until its future is dropped.
struct Running(Origin);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.0.lock().running -= 1;
    }
}

impl Origin {
    pub fn write(&self, key: u64, value: u64) {
        self.0.lock().rows.insert(key, value);
    }

    pub fn set_latency(&self, latency: Duration) {
        self.0.lock().latency = latency;
    }

    pub fn set_fate(&self, fate: Fate) {
        self.0.lock().fate = fate;
    }

    pub fn stall_next_read(&self) -> Stall {
        let (release, stalled) = oneshot::channel();
        self.0.lock().stalls.push_back(stalled);
        Stall(release)
    }

    pub fn reads(&self) -> u64 {
        self.0.lock().reads
    }

    pub fn running(&self) -> u64 {
        self.0.lock().running
    }

    /// The most reads that ever ran at once.
    pub fn peak(&self) -> u64 {
        self.0.lock().peak
    }

    /// A read that reaches the origin only when it is first polled.
    pub fn lazy_read(&self, key: u64) -> Call<u64, LoadError> {
        let origin = self.clone();
        Box::pin(async move { origin.read(key).await })
    }

    /// Sees the row as it is now and answers later, as a real query does.
    pub fn read(&self, key: u64) -> BoxFuture<'static, Result<u64, LoadError>> {
        let mut state = self.0.lock();
        state.reads += 1;
        state.running += 1;
        state.peak = state.peak.max(state.running);
        let running = Running(self.clone());
        let value = state.rows.get(&key).copied().unwrap_or(FIRST);
        let (stall, latency, mut fate) = (state.stalls.pop_front(), state.latency, state.fate);
        Box::pin(async move {
            let _running = running;
            if let Some(stall) = stall {
                fate = stall.await?;
            }
            if !latency.is_zero() {
                tokio::time::sleep(latency).await;
            }
            match fate {
                Fate::Answer => Ok(value),
                Fate::Fail => Err(Outage.into()),
                Fate::Gone => Err(LoadError::from(Outage).no_stale()),
                Fate::Panic => panic!("the origin's driver panicked"),
            }
        })
    }

    /// A caller that reads `key` through `cache`. It owns its handles, so it can be spawned.
    pub fn through(
        &self,
        cache: &AsyncCache<u64, u64>,
        key: u64,
    ) -> BoxFuture<'static, Result<u64, Error>> {
        let (origin, cache) = (self.clone(), cache.clone());
        Box::pin(async move { cache.get_with(key, |key| origin.read(key)).await })
    }

    /// One read of many rows, which it returns in reverse order.
    pub fn read_all(&self, mut keys: Vec<u64>) -> Call<Vec<(u64, u64)>, LoadError> {
        let query = self.read(ABSENT);
        let mut state = self.0.lock();
        let found = keys.iter().rev().filter(|&&key| key != ABSENT);
        let row = |key: &u64| (*key, state.rows.get(key).copied().unwrap_or(FIRST));
        let rows = found.map(row).collect();
        keys.sort_unstable();
        state.batches.push(keys);
        Box::pin(async move { query.await.map(|_| rows) })
    }

    /// The sorted keys of each bulk read so far.
    pub fn batches(&self) -> Vec<Vec<u64>> {
        self.0.lock().batches.clone()
    }

    /// A caller that reads `keys` through `cache` in bulk, and sorts the answer.
    pub fn all_through(&self, cache: &AsyncCache<u64, u64>, keys: &[u64]) -> Call<Vec<(u64, u64)>> {
        let (origin, cache, keys) = (self.clone(), cache.clone(), keys.to_vec());
        Box::pin(async move {
            let rows = cache.get_all_with(keys, |keys| origin.read_all(keys));
            rows.await.map(crate::support::sorted)
        })
    }

    /// Once polled, takes as long and ends as a read would, and then changes the row.
    pub fn update(&self, key: u64, value: u64) -> Call<Op<u64>, LoadError> {
        let origin = self.clone();
        Box::pin(async move {
            origin.read(key).await?;
            origin.write(key, value);
            Ok(Op::Put(value))
        })
    }

    /// A caller that writes `key` through `cache`.
    pub fn write_through(&self, cache: &AsyncCache<u64, u64>, key: u64, value: u64) -> Call<()> {
        let (origin, cache) = (self.clone(), cache.clone());
        Box::pin(async move { cache.write_with(key, |key| origin.update(key, value)).await })
    }
}

pub type Call<T, E = Error> = BoxFuture<'static, Result<T, E>>;

#[async_trait]
impl Loader<u64, u64> for Origin {
    async fn load(&self, key: &u64) -> Result<u64, LoadError> {
        self.read(*key).await
    }
}

/// A loader with a `load_all` of its own.
pub struct Batched(pub Origin);

#[async_trait]
impl Loader<u64, u64> for Batched {
    async fn load(&self, key: &u64) -> Result<u64, LoadError> {
        self.0.read(*key).await
    }

    async fn load_all(&self, keys: &[u64]) -> Result<Vec<(u64, u64)>, LoadError> {
        self.0.read_all(keys.to_vec()).await
    }
}
