//! An instance: a cache that follows the log, and the tasks that read it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cortado::{AsyncCache, LoadError};
use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::check::{Key, Read, Version};
use super::run::{GRACE, KEYS, Shared, any_key};
use crate::fixture::{HOUR, reader};
use crate::support::{Session, url};

const READERS: usize = 4;
/// Each reader pauses for a millisecond after this many reads.
const READS_AT_ONCE: usize = 8;

pub struct Instance {
    pub cache: AsyncCache<Key, Version>,
    /// When the last `catch_up` that has succeeded was called.
    caught_up: Mutex<Option<Instant>>,
    origin: String,
    idle: Mutex<Vec<Session>>,
}

impl Instance {
    /// Each number has other options. The last never calls `catch_up`, and so has only its grace.
    pub fn start(
        number: usize,
        (log, origin): (u16, u16),
        shared: &Arc<Shared>,
        rng: &mut Rng,
        tasks: &mut JoinSet<()>,
    ) -> Arc<Self> {
        let changes = reader(&url("admin", log))
            .call_timeout(GRACE)
            .build()
            .unwrap();
        let builder = AsyncCache::builder()
            .name("items")
            .max_capacity(KEYS as u64)
            .expire_after_write(HOUR)
            .feed_grace(GRACE)
            .feed_catch_up_timeout(GRACE / 4)
            .follow(&changes);
        let builder = match number {
            0 => builder,
            1 => builder
                .refresh_after_write(2 * GRACE)
                .max_concurrent_loads(2)
                .max_capacity(KEYS as u64 / 2),
            _ => builder.expire_after_write(4 * GRACE).stale_if_error(HOUR),
        };
        let instance = Arc::new(Self {
            cache: builder.build().unwrap(),
            caught_up: Mutex::default(),
            origin: url("admin", origin),
            idle: Mutex::default(),
        });
        for _ in 0..READERS {
            tasks.spawn(instance.clone().read(shared.clone(), rng.fork()));
        }
        if number < 2 {
            tasks.spawn(instance.clone().catch_up(shared.clone(), rng.fork()));
        }
        instance
    }

    async fn read(self: Arc<Self>, shared: Arc<Shared>, mut rng: Rng) {
        while shared.goes_on() {
            for _ in 0..READS_AT_ONCE {
                let (key, is_slow) = (any_key(&mut rng), rng.u8(..16) == 0);
                let (caught_up, began) = (*self.caught_up.lock().unwrap(), Instant::now());
                let load = |key| self.clone().load(key, is_slow);
                let read = match rng.u8(..4) {
                    0 => self.cache.get_if_present(key),
                    1 => self
                        .cache
                        .entry(key)
                        .or_load(load)
                        .await
                        .ok()
                        .map(|found| found.value),
                    _ => self.cache.get_with(key, load).await.ok(),
                };
                if let Some(version) = read {
                    let read = Read {
                        key,
                        version,
                        began,
                        ended: Instant::now(),
                        caught_up,
                    };
                    shared.history.lock().unwrap().reads.push(read);
                    shared.operations.fetch_add(1, SeqCst);
                }
            }
            sleep(Duration::from_millis(1)).await;
        }
    }

    /// A slow load has its row long before it ends, so that commits and polls overtake it.
    async fn load(self: Arc<Self>, key: Key, is_slow: bool) -> Result<Version, LoadError> {
        let idle = self.idle.lock().unwrap().pop();
        let mut session = match idle {
            Some(session) => session,
            None => Session::open(&self.origin).await?,
        };
        let rows = session
            .try_run(&format!("SELECT version FROM items WHERE id = {key}"))
            .await?;
        self.idle.lock().unwrap().push(session);
        if is_slow {
            sleep(Duration::from_millis(25)).await;
        }
        Ok(rows[0].parse()?)
    }

    async fn catch_up(self: Arc<Self>, shared: Arc<Shared>, mut rng: Rng) {
        while shared.goes_on() {
            let called = Instant::now();
            if self.cache.catch_up().await.is_ok() {
                *self.caught_up.lock().unwrap() = Some(called);
                shared.operations.fetch_add(1, SeqCst);
            }
            sleep(Duration::from_millis(rng.u64(..30))).await;
        }
    }
}
