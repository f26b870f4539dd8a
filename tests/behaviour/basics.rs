//! The plain calls of each handle.

use std::sync::Arc;

use cortado::{AsyncCache, AsyncLoadingCache, Cache, Clock, Loader};

use crate::origin::{FIRST, Origin};
use crate::support::*;

#[test]
fn a_value_is_there_from_insert_until_invalidate() {
    let cache = roomy!(Cache);
    assert!(cache.is_empty());
    cache.insert(KEY, 1);
    cache.insert(KEY, 2);
    cache.run_maintenance();
    assert_eq!((cache.get_if_present(KEY), cache.len()), (Some(2), 1));
    assert!(!cache.is_empty());

    assert_eq!(cache.invalidate(KEY), Some(2));
    assert_eq!(cache.invalidate(KEY), None);
    cache.run_maintenance();
    assert_eq!((cache.get_if_present(KEY), cache.len()), (None, 0));
}

#[test]
fn peek_tells_age_lifetime_and_weight() {
    let clock = Clock::manual();
    let cache = roomy!(Cache, clock(clock.clone()), expire_after_write(secs(10)));
    cache.insert(KEY, 1);
    clock.advance(secs(3));
    let entry = cache.peek(KEY).unwrap();
    assert_eq!((entry.value, entry.weight), (1, 1));
    assert_eq!((entry.age, entry.expires_in), (secs(3), Some(secs(7))));
}

#[tokio::test(start_paused = true)]
async fn a_cache_that_keeps_no_time_reports_age_zero() {
    let cache = roomy!(Cache);
    cache.insert(KEY, 1);
    pass(secs(5)).await;
    let entry = cache.peek(KEY).unwrap();
    assert_eq!((entry.age, entry.expires_in), (secs(0), None));
}

#[tokio::test(start_paused = true)]
async fn all_three_handles_share_one_cache() {
    let loader: Arc<dyn Loader<u64, u64>> = Arc::new(Origin::default());
    let loading = AsyncLoadingCache::builder(loader).unbounded();
    let loading = loading.build().unwrap();
    let plain: Cache<u64, u64> = Cache::clone(&loading);

    assert_eq!(loading.get(KEY).await.unwrap(), FIRST);
    assert_eq!(plain.get_if_present(KEY), Some(FIRST));
    plain.insert(KEY, 2);
    let shared = loading.get_with(KEY, |_| async { Ok(3) });
    assert_eq!(shared.await.unwrap(), 2);
}

#[test]
fn handles_cross_threads_and_print_their_name_but_no_values() {
    fn print(handle: impl Clone + Send + Sync + std::fmt::Debug + 'static) -> String {
        format!("{handle:?}")
    }
    let loading = AsyncLoadingCache::builder(Origin::default()).name("users");
    let loading = loading.unbounded().build().unwrap();
    loading.insert(KEY, 987_654);
    let (plain, shared) = (Cache::clone(&loading), AsyncCache::clone(&loading));
    for text in [print(plain), print(shared), print(loading)] {
        assert!(text.contains("users") && !text.contains("987654"), "{text}");
    }
}

#[test]
fn popular_keys_survive_a_scan() {
    let cache = roomy!(Cache, seed(1));
    let hits = |keys: std::ops::Range<u64>| {
        let missed = |key: &u64| cache.get_if_present(*key).is_none();
        let count = keys.end - keys.start;
        count - keys.filter(missed).map(|k| cache.insert(k, k)).count() as u64
    };
    // Each scan is twice the capacity, so LRU would never hit.
    for round in 1..30 {
        hits(0..200);
        hits(0..200);
        hits(round * 2 * ROOMY..(round + 1) * 2 * ROOMY);
    }
    assert!(hits(0..200) >= 180);
}

#[test]
fn a_seed_makes_eviction_repeatable() {
    let evictions = || {
        let notices = Notices::default();
        let cache = roomy!(Cache, seed(9), removal_listener(notices.listener()));
        let mut random = fastrand::Rng::with_seed(1);
        for value in 0..20_000 {
            let key = random.u64(..3 * ROOMY);
            if cache.get_if_present(key).is_none() {
                cache.insert(key, value);
            }
        }
        notices.take()
    };
    let first = evictions();
    assert!(!first.is_empty() && first == evictions());
}
