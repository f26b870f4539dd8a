//! Counts this thread's allocations. The allocator is global, so this is its own binary.

mod budget;
#[path = "../behaviour/cores.rs"]
mod cores;
mod memory;

use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use allocation_counter::measure;
use cortado::{AsyncLoadingCache, Clock, EvictionPolicy, Expiry};

const KEYS: u64 = 2_000;
const HOUR: Duration = Duration::from_secs(3_600);

/// Every read moves the deadline: for a key of even length, earlier.
struct Restless;

impl Expiry<String, u64> for Restless {
    fn after_create(&self, _: &String, _: &u64) -> Duration {
        HOUR
    }

    fn after_read(&self, key: &String, _: &u64, remaining: Duration) -> Duration {
        let step = Duration::from_millis(1);
        if key.len().is_multiple_of(2) {
            remaining - step
        } else {
            remaining + step
        }
    }
}

fn at_once<F: Future>(call: F) -> F::Output {
    match pin!(call).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("a hit waited"),
    }
}

#[tokio::test(start_paused = true)]
async fn g16_hits_allocate_nothing_and_g13_memory_follows_contents() {
    let builder = || AsyncLoadingCache::builder_fn(|_: String| async { Ok(0_u64) });
    let keys: Vec<String> = (0..KEYS).map(|key| key.to_string()).collect();
    let timed = builder()
        .max_capacity(KEYS)
        .expire_after_access(HOUR)
        .refresh_after_write(HOUR);
    let manual = builder().max_capacity(KEYS).clock(Clock::manual());
    for (case, builder) in [
        builder().unbounded(),
        builder().max_capacity(KEYS),
        timed,
        manual,
        builder()
            .name("guarded")
            .max_capacity(KEYS)
            .expire_after_write(HOUR)
            .jitter(0.5)
            .stale_if_error(HOUR)
            .failure_backoff(HOUR, HOUR)
            .max_concurrent_loads(1)
            .batch_loads(10, std::time::Duration::from_millis(2))
            .tags(|key| vec![key.clone()]),
        builder()
            .max_capacity(4 * KEYS)
            .weigher(|key, _| key.len() as u64),
        builder()
            .max_capacity(KEYS)
            .expire_after(|_, _| HOUR)
            .refresh_after(|_, _| HOUR / 2),
        builder().max_capacity(KEYS).expiry(Restless),
        builder()
            .max_capacity(KEYS)
            .eviction_policy(EvictionPolicy::Lru),
        builder()
            .max_capacity(KEYS)
            .eviction_policy(EvictionPolicy::HillClimbing),
    ]
    .into_iter()
    .enumerate()
    {
        let cache = builder.build().unwrap();
        keys.iter().for_each(|key| cache.insert(key.clone(), 1));
        cache.settle().await;
        cache.get("0").await.unwrap();

        let hits = measure(|| {
            for key in keys.iter().map(String::as_str).cycle().take(10_000) {
                assert_eq!(at_once(cache.get(key)).unwrap(), 1);
                assert_eq!(
                    at_once(cache.get_with(key, |_| async { Ok(0) })).unwrap(),
                    1
                );
                assert_eq!(cache.get_if_present(key), Some(1));
                assert_eq!(at_once(cache.get_entry(key)).unwrap().0.value, 1);
                assert_eq!(
                    at_once(cache.get_with_inline(key, async { Ok(0) })).unwrap(),
                    1
                );
                assert_eq!(cache.get_with_blocking(key, |_| Ok(0)).unwrap(), 1);
                let (entry, fails) = (|| cache.entry(key), |_| async { Err(()) });
                assert!(at_once(entry().or_load(fails)).is_ok());
                assert!(at_once(entry().or_load_shared(fails)).is_ok());
                assert!(at_once(entry().or_load_optional(|_| async { Err(()) })).is_ok());
                assert!(at_once(entry().or_spawn(&keys, async |_, _| Err(()))).is_ok());
            }
        });
        assert_eq!(hits.count_total, 0, "case {case}");
    }

    let bytes_at = |capacity| {
        let built = measure(|| {
            let cache = builder().max_capacity(capacity).build().unwrap();
            keys.iter().for_each(|key| cache.insert(key.clone(), 1));
            cache.run_maintenance();
        });
        built.bytes_total
    };
    let snug = bytes_at(KEYS);
    for capacity in [100_000_000, u64::MAX] {
        assert!(bytes_at(capacity) <= 2 * snug, "capacity {capacity}");
    }
}

#[test]
fn g16_hits_allocate_nothing_while_the_sketch_of_a_half_full_cache_is_being_built() {
    for capacity in [20_000, 300_000] {
        let builder = cortado::Cache::<u64, u64>::builder().max_capacity(capacity);
        let (cache, keys) = (builder.build().unwrap(), 0..capacity / 2 + 1);
        keys.clone().for_each(|key| cache.insert(key, key));
        cache.get_if_present(0);
        let hits = measure(|| keys.for_each(|key| assert!(cache.get_if_present(key).is_some())));
        assert_eq!(hits.count_total, 0, "capacity {capacity}");
    }
}
