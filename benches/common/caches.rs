//! The three caches behind one statically dispatched trait.
//!
//! cortado has its default settings, stats included. The peers have their fastest: foldhash, no
//! stats, and the calls that borrow the key.

use std::convert::Infallible;
use std::hash::Hash;
use std::hint::black_box;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use cortado::{AsyncCache, Clock};
use foldhash::quality::RandomState;

/// Longer than any run, so that every hit checks the age and none acts on it.
const REFRESH_AFTER: Duration = Duration::from_secs(3_600);
/// Must be above `REFRESH_AFTER`.
const EXPIRE_AFTER: Duration = Duration::from_secs(7_200);

/// What every cache asks of a key or a value. Loaders give the default value.
pub trait Datum: Hash + Eq + Clone + Default + Send + Sync + 'static {}
impl<T: Hash + Eq + Clone + Default + Send + Sync + 'static> Datum for T {}

/// Whether entries have a lifetime, and on which of cortado's clocks.
#[derive(Clone, Copy, PartialEq)]
pub enum Lifetime {
    Unlimited,
    DefaultClock,
    FastClock,
}

/// How the origin answers a miss. A value and not a type, so that each cache has one call site:
/// with two, the compiler stops inlining quick_cache, and its hits lose a fifth of their speed.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Ready,
    YieldsOnce,
}

impl Origin {
    async fn load<V: Datum, E>(self) -> Result<V, E> {
        if self == Self::YieldsOnce {
            tokio::task::yield_now().await;
        }
        Ok(V::default())
    }
}

/// A cache under measurement.
///
/// Each has its own loops, which await the cache's future directly as a handler would. One more
/// future around every call can cost as much as the hit inside it, and would hide the differences.
pub trait Contender<K, V>: Send + Sync + 'static {
    const NAME: &str;

    fn new(capacity: usize, lifetime: Lifetime) -> Self;

    /// Makes the async load-through call for each key, and gives the number that ran the loader.
    fn read(&self, keys: &[K], origin: Origin) -> impl Future<Output = u64> + Send;

    /// Inserts the default value under each key.
    fn write(&self, keys: impl Iterator<Item = K> + Send) -> impl Future<Output = ()> + Send;

    /// Inserts the first of every `period` keys, and reads the rest with the call that never loads.
    /// Gives the number of reads that missed.
    fn mix(&self, _keys: &[K], _period: usize) -> u64 {
        unreachable!("no row mixes calls on {}", Self::NAME)
    }

    fn invalidate(&self, _key: &K) -> impl Future<Output = ()> + Send {
        async { unreachable!("no row invalidates in {}", Self::NAME) }
    }

    /// Does the maintenance that the cache has put off, and gives the number of entries.
    fn catch_up(&self) -> impl Future<Output = u64> + Send;
}

/// The loop of [`Contender::mix`].
#[inline]
pub fn mix<K: Datum, V: Datum>(
    keys: &[K],
    period: usize,
    get: impl Fn(&K) -> Option<V>,
    insert: impl Fn(K, V),
) -> u64 {
    let mut misses = 0;
    for (first, rest) in keys.chunks(period).filter_map(<[K]>::split_first) {
        insert(first.clone(), V::default());
        for key in rest {
            misses += u64::from(black_box(get(key)).is_none());
        }
    }
    misses
}

pub struct Cortado<K, V>(AsyncCache<K, V>);

impl<K: Datum, V: Datum> Contender<K, V> for Cortado<K, V> {
    const NAME: &str = "cortado";

    fn new(capacity: usize, lifetime: Lifetime) -> Self {
        let mut builder = AsyncCache::<K, V>::builder().max_capacity(capacity as u64);
        if lifetime != Lifetime::Unlimited {
            builder = builder
                .refresh_after_write(REFRESH_AFTER)
                .expire_after_write(EXPIRE_AFTER);
        }
        if lifetime == Lifetime::FastClock {
            builder = builder.clock(Clock::fast());
        }
        Self(builder.build().expect("the options agree"))
    }

    async fn read(&self, keys: &[K], origin: Origin) -> u64 {
        let mut loads = 0;
        for key in keys {
            let load = |_| {
                loads += 1;
                origin.load()
            };
            black_box(self.0.get_with(key, load).await.expect("no load fails"));
        }
        loads
    }

    async fn write(&self, keys: impl Iterator<Item = K> + Send) {
        for key in keys {
            self.0.insert(key, V::default());
        }
    }

    fn mix(&self, keys: &[K], period: usize) -> u64 {
        mix(
            keys,
            period,
            |key| self.0.get_if_present(key),
            |key, value| self.0.insert(key, value),
        )
    }

    async fn invalidate(&self, key: &K) {
        self.0.invalidate(key);
    }

    async fn catch_up(&self) -> u64 {
        self.0.run_maintenance();
        self.0.len()
    }
}

/// moka has no refresh, so its entries only expire.
///
/// Its table probes linearly, so it gets the better mixed foldhash, for one more multiplication.
pub struct Moka<K, V>(moka::future::Cache<K, V, RandomState>);

impl<K: Datum, V: Datum> Contender<K, V> for Moka<K, V> {
    const NAME: &str = "moka";

    fn new(capacity: usize, lifetime: Lifetime) -> Self {
        let mut builder = moka::future::Cache::builder().max_capacity(capacity as u64);
        if lifetime != Lifetime::Unlimited {
            builder = builder.time_to_live(EXPIRE_AFTER);
        }
        Self(builder.build_with_hasher(RandomState::default()))
    }

    async fn read(&self, keys: &[K], origin: Origin) -> u64 {
        let mut loads = 0;
        for key in keys {
            let load = async {
                loads += 1;
                origin.load::<V, Infallible>().await
            };
            black_box(
                self.0
                    .try_get_with_by_ref(key, load)
                    .await
                    .expect("no load fails"),
            );
        }
        loads
    }

    async fn write(&self, keys: impl Iterator<Item = K> + Send) {
        for key in keys {
            self.0.insert(key, V::default()).await;
        }
    }

    async fn invalidate(&self, key: &K) {
        self.0.invalidate(key).await;
    }

    async fn catch_up(&self) -> u64 {
        self.0.run_pending_tasks().await;
        self.0.entry_count()
    }
}

/// quick_cache as it comes, with no lifetimes: see [`QuickTimed`] for those.
pub struct Quick<K, V>(quick_cache::sync::Cache<K, V>);

impl<K: Datum, V: Datum> Contender<K, V> for Quick<K, V> {
    const NAME: &str = "quick_cache";

    fn new(capacity: usize, _: Lifetime) -> Self {
        Self(quick_cache::sync::Cache::new(capacity))
    }

    async fn read(&self, keys: &[K], origin: Origin) -> u64 {
        let mut loads = 0;
        for key in keys {
            let load = async {
                loads += 1;
                origin.load::<V, Infallible>().await
            };
            let Ok(value) = self.0.get_or_insert_async(key, load).await;
            black_box(value);
        }
        loads
    }

    async fn write(&self, keys: impl Iterator<Item = K> + Send) {
        for key in keys {
            self.0.insert(key, V::default());
        }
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
        self.0.len() as u64
    }
}

/// quick_cache as its users add expiry to it: each value has a deadline, which each read checks.
pub struct QuickTimed<K, V>(quick_cache::sync::Cache<K, (V, Instant)>);

impl<K: Datum, V: Datum> Contender<K, V> for QuickTimed<K, V> {
    const NAME: &str = "quick_cache";

    fn new(capacity: usize, _: Lifetime) -> Self {
        Self(quick_cache::sync::Cache::new(capacity))
    }

    async fn read(&self, keys: &[K], origin: Origin) -> u64 {
        let mut loads = 0;
        for key in keys {
            loop {
                let load = async {
                    loads += 1;
                    let loaded = origin.load::<V, Infallible>().await;
                    loaded.map(|value| (value, Instant::now() + EXPIRE_AFTER))
                };
                let Ok((value, deadline)) = self.0.get_or_insert_async(key, load).await;
                if Instant::now() < deadline {
                    black_box(value);
                    break;
                }
                self.0.remove(key);
            }
        }
        loads
    }

    async fn write(&self, keys: impl Iterator<Item = K> + Send) {
        for key in keys {
            self.0
                .insert(key, (V::default(), Instant::now() + EXPIRE_AFTER));
        }
    }

    async fn invalidate(&self, key: &K) {
        self.0.remove(key);
    }

    async fn catch_up(&self) -> u64 {
        self.0.len() as u64
    }
}

/// The limit for a hit: a map that is written once, and read with no lock, policy or future.
pub struct BareMap<K, V>(OnceLock<hashbrown::HashMap<K, V, foldhash::fast::RandomState>>);

impl<K: Datum, V: Datum> Contender<K, V> for BareMap<K, V> {
    const NAME: &str = "hashbrown";

    fn new(_: usize, _: Lifetime) -> Self {
        Self(OnceLock::new())
    }

    async fn read(&self, keys: &[K], _: Origin) -> u64 {
        let map = self.0.get().expect("the map is written first");
        for key in keys {
            // Cloned, as every cache must.
            black_box(map.get(key).expect("every key is resident").clone());
        }
        0
    }

    async fn write(&self, keys: impl Iterator<Item = K> + Send) {
        let map = keys.map(|key| (key, V::default())).collect();
        assert!(self.0.set(map).is_ok(), "the map is written only once");
    }

    async fn catch_up(&self) -> u64 {
        self.0.get().map_or(0, |map| map.len() as u64)
    }
}
