//! What a fleet asks of its origin: in a stampede, while Redis is dead, and over real traffic.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use cortado::redis::{Tier, TierState};
use cortado::{LoadError, Loader};
use flate2::read::MultiGzDecoder;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::support::{PATIENCE, Server, eventually};
use crate::tiers::{Instance, total, until_all};

const MAX_LOADS: usize = 4;
const CALLERS_PER_INSTANCE: usize = 4 * MAX_LOADS;

/// One instance's view of an origin where each key is its own value.
#[derive(Default)]
struct Meter {
    loads: AtomicUsize,
    running: AtomicUsize,
    most_running: AtomicUsize,
    stalled: watch::Sender<bool>,
}

#[cortado::async_trait]
impl Loader<u32, u32> for Meter {
    async fn load(&self, &key: &u32) -> Result<u32, LoadError> {
        self.loads.fetch_add(1, SeqCst);
        let running = self.running.fetch_add(1, SeqCst) + 1;
        self.most_running.fetch_max(running, SeqCst);
        tokio::time::sleep(Duration::from_millis(1)).await;
        self.stalled.subscribe().wait_for(|&it| !it).await?;
        self.running.fetch_sub(1, SeqCst);
        Ok(key)
    }
}

async fn start(server: &Server, count: usize) -> (Vec<Instance>, Vec<Arc<Meter>>) {
    let tier = Tier::builder(server.url().as_str())
        .call_timeout(PATIENCE)
        .max_lease_wait(PATIENCE)
        .build()
        .unwrap();
    let meters: Vec<Arc<Meter>> = (0..count).map(|_| Arc::default()).collect();
    let instances = meters.iter().map(|meter| {
        let builder = Instance::builder(meter.clone())
            .name("rows")
            // Too few for the traffic, so that Redis has to do the remembering.
            .max_capacity(500)
            .expire_after_write(Duration::from_secs(3_600))
            .max_concurrent_loads(MAX_LOADS)
            .redis_shared(tier.clone());
        builder.build().unwrap()
    });
    let instances: Vec<_> = instances.collect();
    until_all(&instances, TierState::Up).await;
    (instances, meters)
}

fn loads(meters: &[Arc<Meter>]) -> usize {
    meters.iter().map(|meter| meter.loads.load(SeqCst)).sum()
}

fn stall(meters: &[Arc<Meter>], stalled: bool) {
    for meter in meters {
        meter.stalled.send_replace(stalled);
    }
}

/// Has every instance read keys until there are no more. A read that fails is a panic.
fn read_keys(
    instances: &[Instance],
    next: impl Fn() -> Option<u32> + Send + Sync + 'static,
) -> JoinSet<()> {
    let (mut tasks, next) = (JoinSet::new(), Arc::new(next));
    for cache in (0..CALLERS_PER_INSTANCE).flat_map(|_| instances) {
        let (cache, next) = (cache.clone(), next.clone());
        tasks.spawn(async move {
            while let Some(key) = next() {
                assert_eq!(cache.get(key).await.unwrap(), key);
                tokio::task::yield_now().await;
            }
        });
    }
    tasks
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn fifty_instances_that_miss_together_cause_one_load() {
    let server = Server::start();
    let (instances, meters) = start(&server, 50).await;
    stall(&meters, true);

    let read = |cache: Instance| async move { cache.get(7).await.unwrap() };
    let reads: JoinSet<_> = instances.iter().cloned().map(read).collect();
    let waits = |cache: &&Instance| cache.stats().tier.unwrap().lease_waits > 0;
    let all_missed = || instances.iter().filter(waits).count() + loads(&meters) >= 50;
    eventually("every instance loads or waits", all_missed).await;
    stall(&meters, false);

    assert_eq!(reads.join_all().await, [7; 50]);
    assert_eq!(loads(&meters), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn killing_redis_under_load_fails_no_request_and_breaks_no_limit() {
    let mut server = Server::start();
    let (instances, meters) = start(&server, 3).await;
    let (stop, hits) = (Arc::new(AtomicBool::new(false)), |cache: &Instance| {
        cache.stats().tier.unwrap().shared_hits
    });
    let stopped = stop.clone();
    let traffic = read_keys(&instances, move || {
        (!stopped.load(SeqCst)).then(|| fastrand::u32(..10_000))
    });
    let sharing = async || {
        for cache in &instances {
            let before = hits(cache);
            eventually("values are shared", || hits(cache) > before + 100).await;
        }
    };
    sharing().await;

    server.kill();
    until_all(&instances, TierState::Down).await;
    let bypassed = || total(&instances, |tier| tier.bypasses) > 1_000;
    eventually("the origin carries the traffic", bypassed).await;
    stall(&meters, true);
    let queues = |cache: &Instance| cache.stats().loads_queued > 0;
    eventually("loads queue", || instances.iter().all(queues)).await;
    stall(&meters, false);

    server.restart();
    until_all(&instances, TierState::Up).await;
    sharing().await;
    stop.store(true, SeqCst);
    traffic.join_all().await;

    for meter in &meters {
        assert_eq!(meter.most_running.load(SeqCst), MAX_LOADS);
    }
    instances[0].get(7).await.unwrap();
    instances[1].invalidate(7);
    eventually("invalidations arrive", || instances[0].peek(7).is_none()).await;
}

/// The requests of `FLEET_TRACE` with its keys numbered, and how many keys there are.
fn trace() -> (Vec<u32>, usize) {
    let path = std::env::var("FLEET_TRACE");
    let path = path.expect("FLEET_TRACE must name a gzip file with one key on each line");
    let file = File::open(&path).unwrap_or_else(|error| panic!("cannot open {path}: {error}"));
    let mut numbers = HashMap::new();
    let requests = BufReader::new(MultiGzDecoder::new(file))
        .lines()
        .map(|key| {
            let next = numbers.len() as u32;
            *numbers.entry(key.unwrap()).or_insert(next)
        });
    let requests: Vec<_> = requests.collect();
    assert!(!requests.is_empty(), "{path} has no requests");
    (requests, numbers.len())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs FLEET_TRACE, a gzip file with one key on each line"]
async fn three_instances_that_share_a_trace_load_each_key_about_once() {
    let (requests, keys) = trace();
    let server = Server::start();
    let (instances, meters) = start(&server, 3).await;

    let cursor = AtomicUsize::new(0);
    let next = move || requests.get(cursor.fetch_add(1, SeqCst)).copied();
    read_keys(&instances, next).join_all().await;

    let loads = loads(&meters);
    println!("{loads} loads for {keys} distinct keys");
    assert!((keys..=keys * 102 / 100).contains(&loads));
}
