//! Runs one cache on a tokio runtime of its own, and times it.
//!
//! A cache's background tasks share the workers with its callers, and the maintenance that it put off
//! is done before the clock stops. So no cache gains from a spare core or from a backlog.

use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::{self, Runtime};

use super::caches::{Contender, Datum, Origin};
use super::work::{Operation, Work};

/// Operations between a task's yields: background tasks get to run, at under 1% of a hit's cost.
pub const BURST: usize = 8_192;

/// One timed stretch of work.
#[derive(Clone, Copy)]
pub struct Lap {
    pub operations: u64,
    pub loads: u64,
    pub time: Duration,
}

impl Lap {
    pub fn per_second(self) -> f64 {
        self.operations as f64 / self.time.as_secs_f64()
    }
}

/// Hides a lane's types. Only the call for a whole lap is dynamic.
pub trait Run<K> {
    /// Does at least this many operations.
    fn run(&mut self, operations: u64) -> Lap;

    /// Takes up other work, with the cache as it stands.
    fn assign(&mut self, work: &Arc<Work<K>>);
}

pub struct Lane<C, K, V> {
    cache: Arc<C>,
    work: Arc<Work<K>>,
    runtime: Runtime,
    tasks: usize,
    /// Requests made by each task so far, so that a lap carries on from the last.
    progress: usize,
    values: PhantomData<V>,
}

impl<C: Contender<K, V>, K: Datum, V: Datum> Lane<C, K, V> {
    pub fn boxed(work: &Arc<Work<K>>, workers: NonZeroUsize) -> Box<dyn Run<K>> {
        let (runtime, cache) = start::<C, K, V>(work, workers);
        Box::new(Self {
            cache,
            work: Arc::clone(work),
            runtime,
            tasks: work.tasks(workers.get()),
            progress: 0,
            values: PhantomData,
        })
    }
}

impl<C: Contender<K, V>, K: Datum, V: Datum> Run<K> for Lane<C, K, V> {
    fn run(&mut self, operations: u64) -> Lap {
        let each = (operations as usize).div_ceil(self.tasks).max(1);
        let spacing = self.work.requests.len() / self.tasks;
        let started = Instant::now();
        let tasks: Vec<_> = (0..self.tasks)
            .map(|task| {
                let (cache, work) = (Arc::clone(&self.cache), Arc::clone(&self.work));
                let first = self.progress + task * spacing;
                self.runtime.spawn(drive(cache, work, first, each))
            })
            .collect();
        let loads = self.runtime.block_on(async {
            let mut loads = 0;
            for task in tasks {
                loads += task.await.expect("no task panics");
            }
            self.cache.catch_up().await;
            loads
        });
        let time = started.elapsed();
        self.progress += each;
        if self.work.operation == Operation::Hit {
            assert_eq!(loads, 0, "{} missed in a row of hits", C::NAME);
        }
        Lap {
            operations: (each * self.tasks) as u64,
            loads,
            time,
        }
    }

    fn assign(&mut self, work: &Arc<Work<K>>) {
        self.work = Arc::clone(work);
        self.tasks = work.tasks(self.runtime.metrics().num_workers());
        self.progress = 0;
    }
}

/// A runtime, and a cache built on it that holds the work's resident keys.
pub fn start<C: Contender<K, V>, K: Datum, V: Datum>(
    work: &Work<K>,
    workers: NonZeroUsize,
) -> (Runtime, Arc<C>) {
    let runtime = runtime::Builder::new_multi_thread()
        .worker_threads(workers.get())
        .enable_time()
        .build()
        .expect("the system can start the workers");
    let cache = runtime.block_on(async {
        let cache = C::new(work.capacity, work.lifetime);
        cache.write(work.resident.iter().cloned()).await;
        cache.catch_up().await;
        cache
    });
    (runtime, Arc::new(cache))
}

/// Makes `count` requests from the one at `first`, and gives the number that ran the loader.
pub async fn drive<C: Contender<K, V>, K: Datum, V: Datum>(
    cache: Arc<C>,
    work: Arc<Work<K>>,
    first: usize,
    count: usize,
) -> u64 {
    let (mut done, mut loads) = (0, 0);
    while done < count {
        let rest = &work.requests[(first + done) % work.requests.len()..];
        let burst = &rest[..rest.len().min(BURST).min(count - done)];
        match work.operation {
            Operation::Hit => loads += cache.read(burst, Origin::Ready).await,
            Operation::ReadThrough(origin) => loads += cache.read(burst, origin).await,
            Operation::Insert => cache.write(burst.iter().cloned()).await,
            Operation::Mix(period) => loads += cache.mix(burst, period),
            Operation::Serve(period) => {
                for (first, rest) in burst.chunks(period).filter_map(<[K]>::split_first) {
                    cache.invalidate(first).await;
                    loads += cache.read(rest, Origin::YieldsOnce).await;
                }
            }
        }
        done += burst.len();
        tokio::task::yield_now().await;
    }
    loads
}
