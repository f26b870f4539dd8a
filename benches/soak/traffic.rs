//! Two caches with every option on between them, and the mixed calls that they get.

use std::time::Duration;

use cortado::marker::ForLoadingCache;
use cortado::{AsyncLoadingCache, Builder, LoadError, Loader, Op, Reload, async_trait};
use fastrand::Rng;

pub const ENTRIES: u64 = 50_000;
pub const BUDGET: u64 = 8 << 20;
pub const HEAVIEST: u64 = 512;
/// Far more than fit, so that both caches stay full.
const KEYS: f64 = 2e6;
const TENANTS: u64 = 1_000;

pub type Value = Option<Vec<u8>>;
pub type Subject = AsyncLoadingCache<u64, Value>;

fn row(key: u64) -> Value {
    (!key.is_multiple_of(31)).then(|| vec![0; (key % HEAVIEST) as usize])
}

/// Mostly answers after a millisecond, and sometimes fails or hangs.
struct Origin;

async fn query() -> Result<(), LoadError> {
    match fastrand::u32(..10_000) {
        0 => std::future::pending().await,
        1..200 => return Err("the origin failed".into()),
        _ => tokio::time::sleep(Duration::from_millis(1)).await,
    }
    Ok(())
}

#[async_trait]
impl Loader<u64, Value> for Origin {
    async fn load(&self, key: &u64) -> Result<Value, LoadError> {
        query().await.map(|()| row(*key))
    }

    async fn reload(&self, _: &u64, _: &Value) -> Result<Reload<Value>, LoadError> {
        query().await.map(|()| Reload::Unchanged)
    }

    async fn load_all(&self, keys: &[u64]) -> Result<Vec<(u64, Value)>, LoadError> {
        query()
            .await
            .map(|()| keys.iter().map(|&key| (key, row(key))).collect())
    }
}

fn builder(name: &str) -> Builder<u64, Value, ForLoadingCache<u64, Value>> {
    Subject::builder(Origin)
        .name(name)
        .jitter(0.2)
        .expire_not_found_after(Duration::from_secs(2))
        .stale_if_error(Duration::from_secs(10))
        .failure_backoff(Duration::from_millis(100), Duration::from_secs(2))
        .load_timeout(Duration::from_millis(200))
        .max_concurrent_loads(32)
        .max_queued_loads(64)
        .tags(|key| vec![(key % TENANTS).to_string()])
        .collect_when(|key, _| key.is_multiple_of(997))
        .removal_listener(|_, _, _| {})
        .eviction_listener(|_, _, _| {})
        .async_removal_listener(|_, _, _| async {})
}

pub fn counted() -> Subject {
    builder("counted")
        .max_capacity(ENTRIES)
        .expire_after_write(Duration::from_secs(40))
        .expire_after_access(Duration::from_secs(30))
        .refresh_after_write(Duration::from_secs(5))
        .batch_loads(50, Duration::from_millis(2))
        .build()
        .expect("the options agree")
}

pub fn weighed() -> Subject {
    builder("weighed")
        .max_capacity(BUDGET)
        .weigher(|_, value| value.as_ref().map_or(1, |bytes| bytes.len() as u64))
        .expire_after(|key, _| Duration::from_secs(10 + key % 30))
        .refresh_after(|key, _| Duration::from_secs(2 + key % 5))
        .soft_values(|| fastrand::u8(..10) == 0)
        .build()
        .expect("the options agree")
}

/// Nearly Zipf: every order of magnitude is as likely.
fn key(rng: &mut Rng) -> u64 {
    KEYS.powf(rng.f64()) as u64
}

/// One call that does not wait.
pub fn write(cache: &Subject, rng: &mut Rng) {
    let key = if rng.bool() {
        key(rng)
    } else {
        rng.u64(..KEYS as u64)
    };
    match rng.u32(..10_000) {
        0 => cache.invalidate_tag(&(key % TENANTS).to_string()),
        1..500 => drop(cache.invalidate(key)),
        500..1_000 => cache.mark_stale(key),
        1_000..1_500 => drop(cache.insert_if_absent(key, row(key))),
        1_500..2_000 => drop(cache.compute(key, |_| Op::Put(row(key)))),
        2_000..2_500 => drop(cache.get_with_blocking(key, |key| Ok(row(key)))),
        2_500..6_000 => drop(cache.get_if_present(key)),
        _ => cache.insert(key, row(key)),
    }
}

/// One call that may wait for the origin. Its errors are part of the traffic.
pub async fn read(cache: &Subject, rng: &mut Rng) {
    let (choice, key, others) = (rng.u32(..100), key(rng), [(); 8].map(|()| key(rng)));
    let load = move || async move { query().await.map(|()| row(key)) };
    match choice {
        0 => drop(
            cache
                .write_with(key, |_| async move { load().await.map(Op::Put) })
                .await,
        ),
        1 => drop(cache.refresh(key).await),
        2..4 => drop(cache.get_all(others).await),
        4..6 => {
            drop(tokio::time::timeout(Duration::ZERO, cache.get_with_inline(key, load())).await)
        }
        6..10 => drop(tokio::time::timeout(Duration::ZERO, cache.get(key)).await),
        10..20 => drop(cache.get_with(key, |_| load()).await),
        _ => drop(cache.get_entry(key).await),
    }
}
