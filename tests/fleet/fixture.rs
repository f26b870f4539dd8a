//! Instances of one cache, with the server, origin and clock that they share.

use std::ops::Range;
use std::time::Duration;

use cortado::marker::ForLoadingCache;
use cortado::redis::{Tier, TierBuilder, TierFault, TierState, TierStats};
use cortado::{AsyncCache, AsyncLoadingCache, Builder, Clock, Error};
use tokio::task::JoinHandle;

use crate::logs::keep_logs;
pub use crate::logs::{logged, was_logged};
use crate::origin::{Batched, Stall};
pub use crate::origin::{FIRST, Origin};
pub use crate::support::*;

pub type Instance = AsyncLoadingCache<u64, u64>;
pub type InstanceBuilder = Builder<u64, u64, ForLoadingCache<u64, u64>>;

pub const KEY: u64 = 7;
/// The tag of keys 0 to 9, and so of `KEY`.
pub const TAG: &str = "tens-0";
/// A key without `TAG`.
pub const OTHER: u64 = 17;
/// What a row holds once it has been written.
pub const SECOND: u64 = 2;

pub const GRACE: Duration = secs(1_000);
pub const LIFETIME: Duration = secs(100_000);

pub const META: &str = "cortado:{rows.0}:meta";
pub const LOG: &str = "cortado:{rows.0}:log";
/// Where `KEY` is kept: MessagePack writes a small number as that one byte.
pub const ENTRY: &str = "cortado:{rows.0}:e:\x07";

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A tier whose timeouts a busy machine does not reach.
pub fn tier(url: &str) -> TierBuilder {
    Tier::builder(url)
        .grace(GRACE)
        .call_timeout(secs(10))
        .max_lease_wait(PATIENCE * 2)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    InvalidationOnly,
    SharedValues,
}

pub const MODES: [Mode; 2] = [Mode::InvalidationOnly, Mode::SharedValues];

pub struct Fleet {
    pub server: Server,
    pub origin: Origin,
    pub clock: Clock,
    pub mode: Mode,
}

impl Fleet {
    pub fn new() -> Self {
        Self::on(Server::start())
    }

    pub fn in_mode(mode: Mode) -> Self {
        Self {
            mode,
            ..Self::new()
        }
    }

    pub fn on(server: Server) -> Self {
        keep_logs();
        Self {
            server,
            origin: Origin::default(),
            clock: Clock::manual(),
            mode: Mode::SharedValues,
        }
    }

    pub fn tier(&self) -> TierBuilder {
        tier(&self.server.url())
    }

    pub fn builder(&self, tier: TierBuilder) -> InstanceBuilder {
        let builder = AsyncLoadingCache::builder(Batched(self.origin.clone()))
            .name("rows")
            .max_capacity(10_000)
            .expire_after_write(LIFETIME)
            .tags(|key| vec![format!("tens-{}", key / 10)])
            .clock(self.clock.clone());
        match self.mode {
            Mode::InvalidationOnly => builder.redis(tier.build().unwrap()),
            Mode::SharedValues => builder.redis_shared(tier.build().unwrap()),
        }
    }

    pub async fn join(&self) -> Instance {
        self.join_by(self.tier()).await
    }

    pub async fn join_by(&self, tier: TierBuilder) -> Instance {
        connected(self.builder(tier)).await
    }

    pub async fn pair(&self) -> (Instance, Instance) {
        (self.join().await, self.join().await)
    }

    /// An instance that can lose the server while the others keep it.
    pub async fn join_by_proxy(&self) -> (Instance, Proxy) {
        let proxy = Proxy::start(self.server.port());
        (self.join_by(tier(&proxy.url())).await, proxy)
    }

    /// Changes a row, and returns once Redis has its invalidation.
    pub async fn change(&self, writer: &Instance, key: u64, value: u64) {
        self.origin.write(key, value);
        writer.invalidate(key);
        writer.flush().await.unwrap();
    }

    /// Starts a call, and holds it once it has read the origin.
    pub async fn stalled<T: Send + 'static>(
        &self,
        call: impl Future<Output = T> + Send + 'static,
    ) -> (JoinHandle<T>, Stall) {
        let (reads, stall) = (self.origin.reads(), self.origin.stall_next_read());
        let call = tokio::spawn(call);
        eventually("the origin is read", || self.origin.reads() > reads).await;
        (call, stall)
    }

    /// Checks that `writer` shares a value with `reader`, and can then take it back.
    pub async fn assert_coherent(&self, writer: &Instance, reader: &Instance, key: u64) {
        let old = load(writer, key).await;
        let reads = self.origin.reads();
        assert_eq!(load(reader, key).await, old);
        assert_eq!(self.origin.reads(), reads, "the value was not shared");
        self.change(writer, key, old + 1).await;
        dropped(reader, key).await;
        assert_eq!(load(reader, key).await, old + 1);
    }
}

pub async fn connected(builder: InstanceBuilder) -> Instance {
    let cache = builder.build().unwrap();
    up(&cache).await;
    cache
}

/// A cache of texts, whose loader gives one of `length` bytes. It does not wait for Redis.
pub fn texts(tier: TierBuilder, length: usize) -> AsyncLoadingCache<u64, String> {
    let builder = AsyncLoadingCache::builder_fn(move |_| async move { Ok("v".repeat(length)) });
    let builder = builder
        .name("texts")
        .unbounded()
        .expire_after_write(LIFETIME);
    builder.redis_shared(tier.build().unwrap()).build().unwrap()
}

/// Reads each key in a task of its own, all at once.
pub async fn burst<V: Clone + Send + Sync + 'static>(
    cache: &AsyncLoadingCache<u64, V>,
    keys: Range<u64>,
) {
    let read = |key| {
        let cache = cache.clone();
        async move { drop(cache.get(key).await.unwrap()) }
    };
    tokio::task::JoinSet::from_iter(keys.map(read))
        .join_all()
        .await;
}

pub fn stats<K, V>(cache: &AsyncCache<K, V>) -> TierStats {
    cache.stats().tier.unwrap()
}

pub async fn up<K, V>(cache: &AsyncCache<K, V>) {
    eventually("the tier is up", || stats(cache).state == TierState::Up).await;
}

/// Waits for the tier to fail, and says why it did.
pub async fn down(cache: &Instance) -> TierFault {
    let mut fault = None;
    eventually("the tier is down", || {
        let stats = stats(cache);
        fault = stats.fault.filter(|_| stats.state == TierState::Down);
        fault.is_some()
    })
    .await;
    fault.unwrap()
}

pub async fn received<K, V>(cache: &AsyncCache<K, V>, count: u64) {
    let arrived = || stats(cache).invalidations_received >= count;
    eventually("the invalidations arrive", arrived).await;
}

pub async fn dropped(cache: &Instance, key: u64) {
    eventually("the key is dropped", || held(cache, key).is_none()).await;
}

/// The value that this instance would serve with no load.
pub fn held(cache: &Instance, key: u64) -> Option<u64> {
    cache.peek(key).map(|entry| entry.value)
}

pub fn count_held(cache: &Instance, keys: Range<u64>) -> usize {
    keys.filter_map(|key| held(cache, key)).count()
}

/// Reads a key, and waits for what that began.
pub async fn load(cache: &Instance, key: u64) -> u64 {
    let value = cache.get(key).await.unwrap();
    cache.settle().await;
    value
}

/// As `load`, for many keys. The values are in the order of their keys.
pub async fn load_all(cache: &Instance, keys: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let rows = sorted(cache.get_all(keys).await.unwrap());
    cache.settle().await;
    rows.into_iter().map(|(_, value)| value).collect()
}

/// A read that owns its handle, so that it can be spawned.
pub fn read(cache: &Instance, key: u64) -> impl Future<Output = Result<u64, Error>> + use<> {
    let cache = cache.clone();
    async move { cache.get(key).await }
}

/// Starts a call, and returns once it has met another instance's lease.
pub async fn waiting<T: Send + 'static>(
    cache: &Instance,
    call: impl Future<Output = T> + Send + 'static,
) -> JoinHandle<T> {
    let waits = stats(cache).lease_waits;
    let call = tokio::spawn(call);
    eventually("it waits on a lease", || stats(cache).lease_waits > waits).await;
    call
}

pub async fn answer<T>(call: JoinHandle<Result<T, Error>>) -> T {
    let ended = tokio::time::timeout(PATIENCE, call).await;
    ended.expect("the call hung").unwrap().unwrap()
}
