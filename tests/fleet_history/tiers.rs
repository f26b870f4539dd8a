//! What the tiers of several caches report.

use cortado::AsyncLoadingCache;
use cortado::redis::{TierState, TierStats};

use crate::support::eventually;

/// Every test here has numbers for keys and values.
pub type Instance = AsyncLoadingCache<u32, u32>;

fn stats(instances: &[Instance]) -> impl Iterator<Item = TierStats> {
    instances.iter().filter_map(|cache| cache.stats().tier)
}

pub fn total(instances: &[Instance], count: impl Fn(TierStats) -> u64) -> u64 {
    stats(instances).map(count).sum()
}

pub async fn until_all(instances: &[Instance], state: TierState) {
    let reached = || stats(instances).all(|tier| tier.state == state);
    eventually(&format!("every tier is {state:?}"), reached).await;
}
