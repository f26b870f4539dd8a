//! The policies, the views of a cache's contents, and a hasher of the user's.

use std::hash::{BuildHasherDefault, Hasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use cortado::{AsyncLoadingCache, Cache, Clock, Entry, EvictionPolicy};

use crate::support::*;
use crate::weights::POLICIES;

fn keys(entries: Vec<(u64, Entry<u64>)>) -> Vec<u64> {
    entries.into_iter().map(|(key, _)| key).collect()
}

#[test]
fn lru_ranks_and_evicts_by_last_use() {
    let cache = Cache::<u64, u64>::builder().max_capacity(4);
    let cache = cache.eviction_policy(EvictionPolicy::Lru).build().unwrap();
    (0..4).for_each(|key| cache.insert(key, 0));
    cache.get_if_present(0);
    cache.insert(1, 1);
    cache.peek(2);
    assert_eq!(keys(cache.hottest(usize::MAX)), [1, 0, 3, 2]);
    cache.insert(4, 0);
    assert_eq!(keys(cache.coldest(2)), [3, 0]);
    assert_eq!(keys(cache.coldest(0)), [0; 0]);
}

#[test]
fn popular_keys_rank_hottest_and_outlast_a_scan_except_under_lru() {
    for policy in POLICIES {
        let cache = roomy!(Cache, eviction_policy(policy), seed(1));
        (0..ROOMY).for_each(|key| cache.insert(key, 0));
        for round in 0..10 {
            (0..50).for_each(|key| _ = cache.get_if_present(key));
            (0..300).for_each(|n| cache.insert(ROOMY + 300 * round + n, 0));
        }
        (10 * ROOMY..12 * ROOMY).for_each(|key| cache.insert(key, 0));
        let popular = keys(cache.hottest(200)).into_iter().filter(|&key| key < 50);
        assert_eq!(
            popular.count(),
            if policy == EvictionPolicy::Lru { 0 } else { 50 },
            "{policy:?}"
        );
    }
}

#[test]
fn g11_views_skip_expired_entries_and_rank_weightless_ones_last() {
    for policy in POLICIES {
        let clock = Clock::manual();
        let cache = roomy!(
            Cache,
            clock(clock.clone()),
            eviction_policy(policy),
            weigher(|_, &value| value),
            expire_after(|&key, _| millis(key))
        );
        [(1, 1), (10, 0), (20, 5), (2, 1)]
            .into_iter()
            .for_each(|(key, value)| cache.insert(key, value));
        clock.advance(millis(2));
        assert_eq!(sorted(cache.iter()), [(10, 0), (20, 5)]);
        assert_eq!(
            [keys(cache.hottest(2)), keys(cache.coldest(2))],
            [[20, 10]; 2]
        );
        assert_eq!(cache.stats().requests(), 0);
    }
}

#[test]
fn iteration_holds_no_lock_and_gives_each_lasting_entry_once() {
    let cache = Cache::<u64, u64>::builder().unbounded().build().unwrap();
    (0..500).for_each(|key| cache.insert(key, 0));
    assert_eq!(sorted(keys(cache.hottest(501))), Vec::from_iter(0..500));
    let lasting = cache.iter().map(|(key, _)| key).filter(|&key| key < 500);
    let seen = lasting.inspect(|key| (0..20).for_each(|n| cache.insert(500 + 20 * key + n, 0)));
    assert_eq!(sorted(seen), Vec::from_iter(0..500));
}

#[test]
fn a_full_ranking_gives_each_lasting_entry_once_while_another_thread_rewrites_them() {
    const ENTRIES: u64 = 10_000;
    let cache = roomy!(Cache, max_capacity(2 * ENTRIES));
    (0..ENTRIES).for_each(|key| cache.insert(key, 0));
    let done = AtomicBool::new(false);
    let rankings = std::thread::scope(|scope| {
        scope.spawn(|| {
            let rewrites = (0..ENTRIES).cycle().take_while(|_| !done.load(SeqCst));
            rewrites.for_each(|key| cache.insert(key, 1));
        });
        let ends = [Cache::hottest, Cache::coldest].repeat(5);
        let rankings = Vec::from_iter(ends.iter().map(|rank| keys(rank(&cache, usize::MAX))));
        done.store(true, SeqCst);
        rankings
    });
    for ranking in rankings {
        assert_eq!(ranking.len() as u64, ENTRIES);
        assert!(sorted(ranking).into_iter().eq(0..ENTRIES));
    }
}

#[derive(Default)]
struct Colliding;

impl Hasher for Colliding {
    fn finish(&self) -> u64 {
        0
    }

    fn write(&mut self, _: &[u8]) {}
}

#[tokio::test(start_paused = true)]
async fn a_hasher_under_which_all_keys_collide_mixes_none_up() {
    let echo = |key: u64| async move { Ok(key) };
    let cache = AsyncLoadingCache::builder_fn(echo).max_capacity(50);
    let cache = cache
        .hasher(BuildHasherDefault::<Colliding>::new())
        .build()
        .unwrap();
    let rows = cache.get_all(0..200).await.unwrap();
    assert_eq!(sorted(rows), Vec::from_iter((0..200).zip(0..200)));
    cache.check_invariants().unwrap();
    assert_eq!(cache.iter().filter(|(key, value)| key == value).count(), 50);
}

#[test]
fn a_standard_hasher_finds_borrowed_keys() {
    let cache = Cache::<String, u64>::builder().hasher(RandomState::new());
    let cache: Cache<_, _, RandomState> = cache.unbounded().build().unwrap();
    cache.insert("key".into(), 1);
    assert_eq!(
        cache.downgrade().upgrade().unwrap().get_if_present("key"),
        Some(1)
    );
}

#[test]
fn contains_key_clones_nothing_and_is_no_use() {
    struct Unique;
    impl Clone for Unique {
        fn clone(&self) -> Self {
            panic!("the value was cloned")
        }
    }
    let clock = Clock::manual();
    let builder = Cache::<u64, Unique>::builder()
        .max_capacity(2)
        .clock(clock.clone());
    let builder = builder.eviction_policy(EvictionPolicy::Lru);
    let cache = builder.expire_after_access(secs(10)).build().unwrap();
    (0..2).for_each(|key| cache.insert(key, Unique));
    clock.advance(secs(6));
    assert!(cache.contains_key(0));
    cache.insert(2, Unique);
    let present = || [0, 1, 2].map(|key| cache.contains_key(key));
    assert_eq!(present(), [false, true, true]);
    clock.advance(secs(4));
    assert_eq!(present(), [false, false, true]);
    assert_eq!((cache.stats().hits, cache.stats().misses), (0, 0));
}
