//! Builds a cache whose every callback can panic, runs a scenario on it, and checks what is left.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use cortado::{
    AsyncLoadingCache, Builder, Cache, Expiry, LoadError, Loader, Op, Reload, async_trait,
};
use futures_util::future::join_all;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::probe::{self, DropsWithFuture, Key, Value, call, unarmed};
use crate::support::*;

pub type Loading = AsyncLoadingCache<Key, Value>;

/// Bulk loads leave this key out.
pub const ABSENT: u64 = 4;
/// The load of this key fails, and says that the old value must go.
pub const REVOKED: u64 = 5;
pub const FAILING: u64 = 6;
pub const HANGING: u64 = 7;

/// The sweep collects this value.
pub const DEAD: u64 = 666;
/// This value weighs more than any capacity.
pub const TOO_HEAVY: u64 = 999;

pub const LATENCY: Duration = millis(10);
pub const BACKOFF: Duration = millis(500);
pub const REFRESH: Duration = secs(3);
pub const TIMEOUT: Duration = secs(4);
pub const LIFE: Duration = secs(6);
pub const PERMITS: u64 = 2;
const CAPACITY: u64 = 10_000;
/// Longer than any caller needs, and too short for `load_timeout` to hide a hang.
const DEADLINE: Duration = secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    /// Fixed lifetimes and no callbacks, so that the fast paths run.
    Plain,
    /// Every callback, stale values, back-off and a limit.
    Full,
    /// `batch_loads`, with a limit and a lifetime function.
    Batched,
    /// A `Cache`, which has no task, with every callback.
    Sync,
}

pub async fn load(id: u64) -> Result<Value, LoadError> {
    let held = DropsWithFuture;
    call("a load's first poll");
    sleep(if id == HANGING { YEAR } else { LATENCY }).await;
    drop(held);
    answer(id)
}

pub fn answer(id: u64) -> Result<Value, LoadError> {
    call("a load's last poll");
    match id {
        FAILING => Err("down".into()),
        REVOKED => Err(LoadError::from("revoked").no_stale()),
        _ => Ok(Value::new(id)),
    }
}

pub async fn load_all(keys: Vec<u64>) -> Result<Vec<(Key, Value)>, LoadError> {
    for &id in &keys {
        load(id).await?;
    }
    let found = keys.into_iter().filter(|&id| id != ABSENT);
    Ok(found.map(|id| (Key::new(id), Value::new(id))).collect())
}

struct Origin;

#[async_trait]
impl Loader<Key, Value> for Origin {
    async fn load(&self, key: &Key) -> Result<Value, LoadError> {
        load(key.id()).await
    }

    async fn reload(&self, key: &Key, _: &Value) -> Result<Reload<Value>, LoadError> {
        let value = load(key.id()).await?;
        Ok(match key.id() {
            1 => Reload::Unchanged,
            2 => Reload::Uncached(value),
            _ => Reload::Changed(value),
        })
    }

    async fn load_all(&self, keys: &[Key]) -> Result<Vec<(Key, Value)>, LoadError> {
        load_all(keys.iter().map(Key::id).collect()).await
    }
}

fn returning<T>(site: &'static str, result: T) -> T {
    call(site);
    result
}

struct Lifetimes;

impl Expiry<Key, Value> for Lifetimes {
    fn after_create(&self, _: &Key, _: &Value) -> Duration {
        returning("after_create", LIFE)
    }

    fn after_update(&self, _: &Key, _: &Value, _: Duration) -> Duration {
        returning("after_update", LIFE)
    }

    fn after_read(&self, _: &Key, _: &Value, remaining: Duration) -> Duration {
        returning("after_read", remaining.saturating_sub(millis(1)))
    }
}

fn with_callbacks<H>(
    builder: Builder<Key, Value, H>,
    short_of_memory: Arc<AtomicBool>,
) -> Builder<Key, Value, H> {
    let weight = |value: &Value| match value.number() {
        TOO_HEAVY => u64::MAX,
        _ => 1,
    };
    builder
        .weigher(move |_, value| returning("weigher", weight(value)))
        .expiry(Lifetimes)
        .tags(|key| returning("tags", vec!["all".into(), (key.id() % 2).to_string()]))
        .collect_when(|_, value| returning("collect_when", value.number() == DEAD))
        .soft_values(move || returning("soft_values", short_of_memory.load(SeqCst)))
        .removal_listener(|_, _, _| call("removal_listener"))
        .eviction_listener(|_, _, _| call("eviction_listener"))
}

fn loading(setup: Setup, short_of_memory: Arc<AtomicBool>) -> Loading {
    let builder = Loading::builder(Origin).max_capacity(CAPACITY).seed(1);
    let builder = builder.load_timeout(TIMEOUT);
    let builder = match setup {
        Setup::Full => with_callbacks(builder, short_of_memory)
            .refresh_after(|_, _| returning("refresh_after", REFRESH))
            .stale_if_error(LIFE)
            .failure_backoff(BACKOFF, BACKOFF)
            .max_concurrent_loads(PERMITS as usize)
            .max_queued_loads(PERMITS as usize)
            .async_removal_listener(|key, value, _| {
                call("async_removal_listener");
                async move {
                    let _notice = (key, value);
                    call("async_removal_listener's future");
                }
            }),
        Setup::Batched => builder
            .expire_after(|_, _| returning("expire_after", LIFE))
            .refresh_after_write(REFRESH)
            .max_concurrent_loads(PERMITS as usize)
            .batch_loads(3, millis(2)),
        _ => builder
            .expire_after_write(LIFE)
            .refresh_after_write(REFRESH),
    };
    builder.build().unwrap()
}

/// A cache under test, and its callers.
pub struct Subject {
    setup: Setup,
    cache: Cache<Key, Value>,
    loading: Option<Loading>,
    short_of_memory: Arc<AtomicBool>,
    callers: RefCell<Vec<JoinHandle<()>>>,
    hung: Cell<bool>,
}

macro_rules! ensure {
    ($condition:expr, $($complaint:tt)+) => {
        if !$condition {
            return Err(format!($($complaint)+));
        }
    };
}

impl Subject {
    fn new(setup: Setup) -> Self {
        let short_of_memory = Arc::<AtomicBool>::default();
        let loading = (setup != Setup::Sync).then(|| loading(setup, short_of_memory.clone()));
        let cache = match &loading {
            Some(loading) => Cache::clone(loading),
            None => with_callbacks(Cache::builder(), short_of_memory.clone())
                .max_capacity(CAPACITY)
                .seed(1)
                .build()
                .unwrap(),
        };
        Self {
            setup,
            cache,
            loading,
            short_of_memory,
            callers: RefCell::default(),
            hung: Cell::default(),
        }
    }

    /// Inserts keys with no risk of a panic.
    pub fn given(&self, ids: impl IntoIterator<Item = u64>) {
        unarmed(|| {
            for id in ids {
                self.cache.insert(Key::new(id), Value::new(id));
            }
            self.cache.run_maintenance();
        });
    }

    pub fn set_short_of_memory(&self, short: bool) {
        self.short_of_memory.store(short, SeqCst);
    }

    /// Makes a call, which may panic.
    pub fn run<T>(&self, work: impl FnOnce(&Cache<Key, Value>) -> T) {
        panics(|| {
            let output = work(&self.cache);
            unarmed(|| drop(output));
        });
    }

    /// The same, with a key to borrow.
    pub fn on<T>(&self, id: u64, work: impl FnOnce(&Cache<Key, Value>, &Key) -> T) {
        let key = Key::new(id);
        self.run(|cache| work(cache, &key));
        unarmed(|| drop(key));
    }

    pub fn insert(&self, id: u64, number: u64) {
        self.run(|cache| cache.insert(Key::new(id), Value::new(number)));
    }

    /// Starts a caller in a task of its own, and lets it run until it waits.
    pub async fn spawn<T>(&self, id: u64, work: impl AsyncFnOnce(&Loading, &Key) -> T + 'static) {
        let (cache, key) = (self.loading.clone().unwrap(), Lent(Some(Key::new(id))));
        let caller = tokio::task::spawn_local(async move {
            let output = work(&cache, key.0.as_ref().unwrap()).await;
            unarmed(|| drop(output));
        });
        self.callers.borrow_mut().push(caller);
        tokio::task::yield_now().await;
    }

    /// Drops the oldest caller.
    pub fn abort_first(&self) {
        self.callers.borrow()[0].abort();
    }

    /// Waits until every caller has returned or panicked, and the cache has settled.
    pub async fn join(&self) {
        for mut caller in self.callers.take() {
            if timeout(DEADLINE, &mut caller).await.is_err() {
                self.hung.set(true);
                caller.abort();
            }
        }
        // A refresh has no caller to wait for.
        sleep(10 * LATENCY).await;
    }

    async fn check(&self) -> Result<(), String> {
        ensure!(!self.hung.get(), "a caller hangs");
        self.set_short_of_memory(false);
        self.cache.check_invariants()?;
        let (size, capacity) = (self.cache.weighted_size(), self.cache.config().max_capacity);
        ensure!(Some(size) <= capacity, "{size} is over {capacity:?}");
        self.cache.set_max_capacity(CAPACITY).unwrap();
        if let Some(cache) = &self.loading {
            let checked = timeout(DEADLINE, check_loads(cache)).await;
            checked.map_err(|_| "a later call hangs")??;
        }
        for id in probe::used_keys() {
            check_writes(&self.cache, id)?;
        }
        if matches!(self.setup, Setup::Full | Setup::Sync) {
            self.cache.invalidate_tag("all");
            ensure!(self.cache.is_empty(), "an entry has lost its tag");
        }
        self.cache.check_invariants()
    }
}

/// A caller's own key, which never panics as it is dropped.
struct Lent(Option<Key>);

impl Drop for Lent {
    fn drop(&mut self) {
        unarmed(|| drop(self.0.take()));
    }
}

/// Nothing here writes a key before it loads it, since that would fence a load that is stuck.
async fn check_loads(cache: &Loading) -> Result<(), String> {
    cache.settle().await;
    let stats = cache.stats();
    let (running, queued) = (stats.loads_running, stats.loads_queued);
    ensure!(
        running + queued == 0,
        "{running} loads run and {queued} wait"
    );
    sleep(BACKOFF).await;
    for id in probe::used_keys() {
        let read = cache.get_with(Key::new(id), |_| async { Ok(Value::new(0)) });
        read.await
            .map_err(|error| format!("key {id} cannot be loaded: {error}"))?;
        let write = cache.write_with(Key::new(id), |_| async { Ok(Op::Remove) });
        write
            .await
            .map_err(|error| format!("key {id} cannot be written through: {error}"))?;
    }
    let together = Arc::new(tokio::sync::Barrier::new(PERMITS as usize));
    let loads = (0..PERMITS).map(|id| {
        let together = together.clone();
        cache.get_with(Key::new(id), |_| async move {
            together.wait().await;
            Ok(Value::new(0))
        })
    });
    let loaded = timeout(10 * LATENCY, join_all(loads)).await;
    let all_ran = loaded.is_ok_and(|results| results.iter().all(Result::is_ok));
    ensure!(all_ran, "a permit is lost");
    Ok(())
}

fn check_writes(cache: &Cache<Key, Value>, id: u64) -> Result<(), String> {
    let key = Key::new(id);
    let held = || cache.peek(&key).map(|entry| entry.value.number());
    cache.insert(key.clone(), Value::new(1));
    ensure!(held() == Some(1), "key {id} cannot be written");
    cache.invalidate(&key);
    let loaded = cache.get_with_blocking(&key, |_| Ok(Value::new(2)));
    ensure!(
        loaded.is_ok() && held() == Some(2),
        "key {id} is not stored by its next load"
    );
    Ok(())
}

/// Runs the scenario, the checks, and the drop of the cache. Only the checks are safe from a panic.
async fn play(setup: Setup, scenario: &impl AsyncFn(&Subject)) -> Result<(), String> {
    let subject = Subject::new(setup);
    probe::set_armed(true);
    scenario(&subject).await;
    subject.join().await;
    probe::set_armed(false);
    subject.check().await?;
    subject.given([0]);
    probe::set_armed(true);
    ensure!(!panics(|| drop(subject)), "dropping the cache panics");
    run_tasks().await;
    ensure!(alive_tasks() == 0, "a task outlives the cache");
    Ok(())
}

/// Returns the number of calls made, or what went wrong.
fn run(
    setup: Setup,
    target: Option<u64>,
    scenario: &impl AsyncFn(&Subject),
) -> Result<u64, String> {
    let (played, report) = probe::observe(target, || {
        let mut played = Ok(());
        // The probe counts a panic in the checks.
        panics(|| {
            let callers = tokio::task::LocalSet::new();
            played = callers.block_on(&paused_runtime(), play(setup, scenario));
        });
        played
    });
    let checked = played.and_then(|()| {
        let (keys, values) = report.live;
        ensure!(report.other_panics == 0, "something else panicked too");
        ensure!(
            report.live == (0, 0),
            "{keys} keys and {values} values leak"
        );
        Ok(report.calls)
    });
    checked.map_err(|fault| match target.zip(report.site) {
        Some((nth, site)) => format!("{setup:?}, call {nth} ({site}): {fault}"),
        None => format!("{setup:?}, with no panic: {fault}"),
    })
}

/// Runs `scenario` once for each call of users' code in it, with a panic at that call.
pub fn inject_at_each_call(setups: &[Setup], scenario: impl AsyncFn(&Subject)) {
    inject_at_a_sample(u64::MAX, setups, scenario);
}

/// The same for at most `runs` calls, evenly spaced, where a scenario is too long for all.
pub fn inject_at_a_sample(runs: u64, setups: &[Setup], scenario: impl AsyncFn(&Subject)) {
    let mut faults = Vec::new();
    for &setup in setups {
        let calls = run(setup, None, &scenario).unwrap();
        println!("{setup:?}: {calls} calls");
        let targets = match probe::chosen_call() {
            Some(nth) => vec![nth],
            None => Vec::from_iter((0..calls).step_by(calls.div_ceil(runs) as usize)),
        };
        let results = targets.iter().map(|&nth| run(setup, Some(nth), &scenario));
        faults.extend(results.filter_map(Result::err));
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}
