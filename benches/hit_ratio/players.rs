//! The other ways to replay a trace: through our async cache, and through the Rust peers.

use anyhow::Result;
use cortado::AsyncCache;
use tokio::runtime::Builder;

use crate::input::Request;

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

pub fn moka(capacity: u64, requests: &[Request]) -> Result<f64> {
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
pub fn quick_cache(capacity: u64, requests: &[Request]) -> Result<f64> {
    let (mut cache, mut misses) = (quick_cache::unsync::Cache::new(capacity.try_into()?), 0);
    for request in requests {
        if cache.get(&request.key).is_none() {
            misses += 1;
            cache.insert(request.key, ());
        }
    }
    Ok(percent(misses, requests))
}
