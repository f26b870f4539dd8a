//! The other ways to replay a trace: through our async cache, and through the Rust peers.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::{Result, anyhow};
use cortado::{AsyncCache, EvictionPolicy};
use tokio::runtime::Builder;

use crate::input::Request;

/// Gives the percentage of the requests that hit, at a capacity.
type Player = fn(u64, &[Request]) -> Result<f64>;

pub const RUST_PEERS: [(&str, Player); 2] = [("moka", moka), ("quick_cache", quick_cache)];

fn percent(misses: u64, requests: &[Request]) -> f64 {
    100.0 - 100.0 * misses as f64 / requests.len() as f64
}

/// As a service would use it: nothing forces maintenance, and the task has a thread of its own.
pub fn through_get_with(capacity: u64, seed: u64, requests: &[Request]) -> Result<f64> {
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_time()
        .build()?;
    runtime.block_on(async {
        let cache = AsyncCache::<u64, ()>::builder()
            .max_capacity(capacity)
            .seed(seed)
            .build()?;
        for request in requests {
            cache.get_with(request.key, |_| async { Ok(()) }).await?;
        }
        Ok(percent(cache.stats().misses, requests))
    })
}

/// The same with two callers, which take turns at the requests so that their order is nearly kept.
pub fn on_two_threads(
    policy: EvictionPolicy,
    capacity: u64,
    seed: u64,
    requests: &[Request],
) -> Result<f64> {
    let runtime = Builder::new_multi_thread()
        .worker_threads(1)
        .enable_time()
        .build()?;
    let _context = runtime.enter();
    let cache = AsyncCache::<u64, ()>::builder()
        .max_capacity(capacity)
        .eviction_policy(policy)
        .seed(seed)
        .build()?;
    let next = AtomicUsize::new(0);
    let call = || {
        runtime.block_on(async {
            while let Some(request) = requests.get(next.fetch_add(1, Ordering::Relaxed)) {
                cache.get_with(request.key, |_| async { Ok(()) }).await?;
            }
            anyhow::Ok(())
        })
    };
    thread::scope(|scope| {
        let other = scope.spawn(call);
        call()?;
        other.join().map_err(|_| anyhow!("a caller panicked"))?
    })?;
    Ok(percent(cache.stats().misses, requests))
}

fn moka(capacity: u64, requests: &[Request]) -> Result<f64> {
    Builder::new_current_thread().build()?.block_on(async {
        let (cache, mut misses) = (moka::future::Cache::new(capacity), 0);
        for request in requests {
            if cache.get(&request.key).await.is_none() {
                misses += 1;
                cache.insert(request.key, ()).await;
                cache.run_pending_tasks().await;
            }
        }
        Ok(percent(misses, requests))
    })
}

/// Unsharded, which is its best: it then has exactly the capacity, and one order of eviction.
fn quick_cache(capacity: u64, requests: &[Request]) -> Result<f64> {
    let (mut cache, mut misses) = (quick_cache::unsync::Cache::new(capacity.try_into()?), 0);
    for request in requests {
        if cache.get(&request.key).is_none() {
            misses += 1;
            cache.insert(request.key, ());
        }
    }
    Ok(percent(misses, requests))
}
