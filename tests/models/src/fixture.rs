//! What the models share: a versioned origin, a record of notices, and the ways to ask for a key.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use cortado::{
    AsyncLoadingCache, Builder, Cache, Clock, Error, LoadError, Loader, RemovalCause, TryError,
    async_trait,
};
use shuttle::future::{block_on, yield_now};
use shuttle::rand::{Rng, thread_rng};
use shuttle::sync::{Condvar, Mutex};

pub type Key = u32;
pub type Version = u32;
pub type Loading = AsyncLoadingCache<Key, Version>;
pub type Notice = (Key, Version, RemovalCause);

pub const KEY: Key = 0;
pub const OLD: Version = 0;
pub const NEW: Version = 1;
pub const SECOND: Duration = Duration::from_secs(1);

/// A choice that is part of the schedule.
pub fn pick<T: Copy>(choices: &[T]) -> T {
    choices[thread_rng().gen_range(0..choices.len())]
}

/// Sometimes ready at once, so that a load may end in place or in a task.
pub async fn latency() {
    for _ in 0..pick(&[0, 1, 2]) {
        yield_now().await;
    }
}

/// Runs each on a thread of its own, and waits for all.
pub fn race(threads: &[&(dyn Fn() + Sync)]) {
    shuttle::thread::scope(|scope| {
        for thread in threads {
            scope.spawn(thread);
        }
    });
}

#[derive(Clone, Default)]
pub struct Record {
    pub version: Version,
    /// Every key that was asked for, in order.
    pub loaded: Vec<Key>,
    pub running: usize,
    pub most_running: usize,
}

/// One version for all keys.
#[derive(Clone, Default)]
pub struct Origin(Arc<Mutex<Record>>);

impl Origin {
    pub fn set(&self, version: Version) {
        self.0.lock().unwrap().version = version;
    }

    pub fn record(&self) -> Record {
        self.0.lock().unwrap().clone()
    }

    /// Reads first and answers later, so the answer may be out of date.
    pub async fn call(&self, keys: &[Key]) -> Version {
        let version = {
            let mut record = self.0.lock().unwrap();
            record.loaded.extend(keys);
            record.running += 1;
            record.most_running = record.most_running.max(record.running);
            record.version
        };
        latency().await;
        self.0.lock().unwrap().running -= 1;
        version
    }
}

#[async_trait]
impl Loader<Key, Version> for Origin {
    async fn load(&self, key: &Key) -> Result<Version, LoadError> {
        Ok(self.call(&[*key]).await)
    }

    async fn load_all(&self, keys: &[Key]) -> Result<Vec<(Key, Version)>, LoadError> {
        let version = self.call(keys).await;
        Ok(keys.iter().map(|key| (*key, version)).collect())
    }
}

/// What surrounds a cache.
#[derive(Clone)]
pub struct World {
    pub origin: Origin,
    pub clock: Clock,
    notices: Arc<(Mutex<Vec<Notice>>, Condvar)>,
}

impl World {
    pub fn new() -> Self {
        Self {
            origin: Origin::default(),
            clock: Clock::manual(),
            notices: Arc::default(),
        }
    }

    /// The seed varies, so that two keys sometimes share a stripe.
    pub fn wire<H>(&self, builder: Builder<Key, Version, H>) -> Builder<Key, Version, H> {
        let notices = self.notices.clone();
        builder
            .seed(thread_rng().r#gen())
            .clock(self.clock.clone())
            .removal_listener(move |key, version, cause| {
                notices.0.lock().unwrap().push((key, version, cause));
                notices.1.notify_all();
            })
    }

    pub fn sync(&self, capacity: u64) -> Cache<Key, Version> {
        let builder = self.wire(Cache::builder());
        builder.max_capacity(capacity).build().unwrap()
    }

    pub fn builder(&self) -> Builder<Key, Version, cortado::marker::ForLoadingCache<Key, Version>> {
        self.wire(Loading::builder(self.origin.clone()))
    }

    pub fn loading(&self, capacity: u64) -> Loading {
        self.builder().max_capacity(capacity).build().unwrap()
    }

    pub fn notices(&self) -> Vec<Notice> {
        self.notices.0.lock().unwrap().clone()
    }

    /// Blocks without calling the cache, so it is a deadlock if they never come.
    pub fn await_notices(&self, count: usize) {
        let (notices, arrived) = &*self.notices;
        drop(arrived.wait_while(notices.lock().unwrap(), |notices| notices.len() < count));
    }

    /// Each value that entered is either in the cache or has had one notice.
    pub fn assert_accounts_for(
        &self,
        cache: &Cache<Key, Version>,
        entered: impl IntoIterator<Item = (Key, Version)>,
    ) {
        cache.check_invariants().unwrap();
        let mut entered = Vec::from_iter(entered);
        let mut found = Vec::from_iter(cache.iter());
        self.await_notices(entered.len().saturating_sub(found.len()));
        found.extend(self.notices().iter().map(|&(key, value, _)| (key, value)));
        entered.sort();
        found.sort();
        assert_eq!(found, entered);
    }

    pub fn ask(&self, cache: &Loading, key: Key, way: Way) -> Result<Version, Error> {
        let origin = &self.origin;
        match way {
            Way::Get => block_on(cache.get(key)),
            Way::Inline => block_on(cache.get_with_inline(key, origin.load(&key))),
            Way::OrLoad => {
                let load = |key| async move { origin.load(&key).await };
                Ok(block_on(cache.entry(key).or_load(load))?.value)
            }
            Way::OrSpawn => {
                let load =
                    async |origin: &Origin, key| Ok::<_, Infallible>(origin.call(&[key]).await);
                match block_on(cache.entry(key).or_spawn(origin, load)) {
                    Ok(found) => Ok(found.value),
                    Err(TryError::Load(never)) => match *never {},
                    Err(TryError::Cache(error)) => Err(error),
                }
            }
            Way::Bulk => block_on(cache.get_all([key])).map(|values| values[&key]),
            Way::Blocking => cache.get_with_blocking(key, |key| block_on(origin.load(&key))),
            Way::Reload => block_on(cache.refresh(key)),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Way {
    Get,
    Inline,
    OrLoad,
    OrSpawn,
    Bulk,
    Blocking,
    Reload,
}

impl Way {
    pub fn any() -> Self {
        use Way::*;
        pick(&[Get, Inline, OrLoad, OrSpawn, Bulk, Blocking, Reload])
    }
}

pub fn get(cache: &Loading, key: Key) -> Version {
    block_on(cache.get(key)).unwrap()
}

pub fn peek(cache: &Cache<Key, Version>, key: Key) -> Option<Version> {
    cache.peek(key).map(|entry| entry.value)
}

/// Waits for all that is under way, and checks what is left.
pub fn settle(cache: &Loading) {
    block_on(cache.settle());
    cache.check_invariants().unwrap();
    let stats = cache.stats();
    assert_eq!((stats.loads_running, stats.loads_queued), (0, 0));
}

/// Polls a call up to three times, and drops it wherever it has got to.
pub fn abandon(call: impl Future) {
    let mut call = pin!(call);
    let mut cx = Context::from_waker(Waker::noop());
    for _ in 0..pick(&[1, 2, 3]) {
        if call.as_mut().poll(&mut cx).is_ready() {
            return;
        }
        shuttle::thread::yield_now();
    }
}
