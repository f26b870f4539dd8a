//! Lifetimes and refresh ages per entry. A value here is its own time, in seconds.

use std::time::Duration;

use cortado::RemovalCause::Expired;
use cortado::{Cache, Clock, Config, Expiry, Op, Reload};

use crate::origin::Origin;
use crate::support::*;

/// An update keeps the deadline, and a read leaves `key` seconds.
pub struct Budget;

impl Expiry<u64, u64> for Budget {
    fn after_create(&self, _: &u64, value: &u64) -> Duration {
        secs(*value)
    }

    fn after_update(&self, _: &u64, _: &u64, remaining: Duration) -> Duration {
        remaining
    }

    fn after_read(&self, key: &u64, _: &u64, _: Duration) -> Duration {
        secs(*key)
    }
}

fn left(cache: &Cache<u64, u64>, key: u64) -> Option<Duration> {
    cache.peek(key).unwrap().expires_in
}

#[tokio::test(start_paused = true)]
async fn g11_each_entry_ends_at_its_own_time_with_no_traffic() {
    let notices = Notices::default();
    let cache = roomy!(
        AsyncCache,
        expire_after(|_, &value| secs(value)),
        removal_listener(notices.listener())
    );
    let lifetimes = [5, 70, 5_000, 100_000, 3_000_000];
    lifetimes
        .iter()
        .rev()
        .for_each(|&life| cache.insert(life, life));
    let start = tokio::time::Instant::now();
    for life in lifetimes {
        pass(secs(life) - start.elapsed() - millis(1)).await;
        assert_eq!(cache.get_if_present(life), Some(life));
        pass(millis(1)).await;
        assert_eq!(held(&cache, life), None);
        pass(PROMPTLY).await;
        assert_eq!(notices.take(), [(life, life, Expired)]);
    }
}

#[tokio::test(start_paused = true)]
async fn g11_an_update_may_shorten_or_lengthen_a_lifetime() {
    let notices = Notices::default();
    let cache = roomy!(
        AsyncCache,
        expire_after(|_, &value| secs(value)),
        eviction_listener(notices.listener())
    );
    for (key, life) in [(1, 9_000), (2, u64::MAX), (3, 5), (4, 5)] {
        cache.insert(key, life);
    }
    pass(secs(3)).await;
    for (key, life) in [(1, 5), (2, 6), (3, 9_000), (4, u64::MAX)] {
        cache.insert(key, life);
    }
    pass(secs(6) + PROMPTLY).await;
    assert_eq!(notices.take(), [(1, 5, Expired), (2, 6, Expired)]);
    assert_eq!(sorted(cache.iter()), [(3, 9_000), (4, u64::MAX)]);
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn g11_a_read_may_shorten_or_lengthen_a_lifetime() {
    let (origin, notices) = (Origin::default(), Notices::default());
    let cache = roomy!(
        AsyncCache,
        expiry(Budget),
        removal_listener(notices.listener())
    );
    for (key, life) in [(0, 700), (1, 800), (2, 900), (3, u64::MAX), (500, 5)] {
        cache.insert(key, life);
    }
    pass(secs(3)).await;
    cache.get_if_present(0);
    assert_eq!(held(&cache, 0), None);
    origin.through(&cache, 1).await.unwrap();
    origin.all_through(&cache, &[2, 3, 500]).await.unwrap();
    pass(secs(3) + PROMPTLY).await;
    assert_eq!(notices.take().len(), 4);
    assert_eq!(left(&cache, 500), Some(secs(497) - PROMPTLY));
    cache.check_invariants().unwrap();
}

#[test]
fn an_update_sees_the_time_left_and_an_expired_entry_is_created_anew() {
    let clock = Clock::manual();
    let cache = roomy!(Cache, clock(clock.clone()), expiry(Budget));
    cache.insert(KEY, 100);
    clock.advance(secs(30));
    cache.insert(KEY, 1);
    cache.compute(KEY, |_| Op::Put(2));
    assert_eq!((cache.iter().count(), cache.hottest(1).len()), (1, 1));
    assert_eq!(
        left(&cache, KEY),
        Some(secs(70)),
        "nothing so far was a read"
    );
    clock.advance(secs(70));
    cache.insert(KEY, 20);
    assert_eq!(left(&cache, KEY), Some(secs(20)));
}

#[tokio::test(start_paused = true)]
async fn g13_a_lifetime_of_zero_is_at_once_and_the_longest_is_never() {
    let (origin, notices) = (Origin::default(), Notices::default());
    let life = |_: &u64, &value: &u64| Duration::MAX * value as u32;
    let cache = roomy!(
        AsyncCache,
        expire_after(life),
        refresh_after(life),
        removal_listener(notices.listener())
    );
    origin.write(KEY, 0);
    assert_eq!(origin.through(&cache, KEY).await.unwrap(), 0);
    assert_eq!(held(&cache, KEY), None);
    cache.insert(OTHER, 1);
    pass(YEAR).await;
    origin.through(&cache, OTHER).await.unwrap();
    assert_eq!((left(&cache, OTHER), origin.reads()), (None, 1));
    assert_eq!(notices.take(), [(KEY, 0, Expired)]);
}

#[tokio::test(start_paused = true)]
async fn g4_each_entry_refreshes_at_its_own_age() {
    let cache = roomy!(AsyncCache, refresh_after(|_, &value| secs(value)));
    let origin = Origin::default();
    cache.insert(KEY, 10);
    cache.insert(OTHER, 50);
    origin.write(KEY, 100);
    for (wait, reads) in [(9, 0), (2, 1), (30, 1), (10, 2)] {
        pass(secs(wait)).await;
        for key in [KEY, OTHER] {
            origin.through(&cache, key).await.unwrap();
        }
        cache.settle().await;
        assert_eq!(origin.reads(), reads);
    }
}

#[tokio::test(start_paused = true)]
async fn an_unchanged_reload_restarts_the_entrys_own_clocks_with_no_notice() {
    let notices = Notices::default();
    let cache = roomy!(
        AsyncCache,
        expire_after(|_, &value| secs(value)),
        refresh_after(|_, &value| secs(value / 2)),
        weigher(|_, &value| value),
        removal_listener(notices.listener())
    );
    cache.insert(KEY, 100);
    pass(secs(60)).await;
    let same = |_, _| async { Ok(Reload::Unchanged) };
    cache.get_entry_with(KEY, same).await.unwrap();
    cache.settle().await;
    let entry = cache.peek(KEY).unwrap();
    assert_eq!(
        (entry.age, entry.expires_in, entry.weight),
        (secs(0), Some(secs(100)), 100)
    );
    assert_eq!(notices.take(), []);
}

type Write = fn(&Cache<u64, u64>, u64) -> Option<u64>;

/// The writes that find a value and keep it.
const KEEPS: [Write; 2] = [
    |cache, key| cache.insert_if_absent(key, 0),
    |cache, key| cache.compute(key, |_| Op::Keep),
];

#[test]
fn a_write_that_keeps_a_value_renews_its_idle_time_and_is_no_hit() {
    for keep in KEEPS {
        let clock = Clock::manual();
        let cache = roomy!(Cache, clock(clock.clone()), expire_after_access(secs(10)));
        cache.insert(KEY, 1);
        clock.advance(secs(6));
        assert_eq!(keep(&cache, KEY), Some(1));
        clock.advance(secs(6));
        cache.run_maintenance();
        assert_eq!(left(&cache, KEY), Some(secs(4)));
        assert_eq!((cache.stats().hits, cache.stats().misses), (0, 0));
    }
}

#[test]
fn a_write_that_keeps_a_value_is_a_read_to_an_expiry() {
    for keep in KEEPS {
        let cache = roomy!(Cache, clock(Clock::manual()), expiry(Budget));
        for key in [5, 500] {
            cache.insert(key, 50);
            keep(&cache, key);
            assert_eq!(left(&cache, key), Some(secs(key)));
        }
    }
}

#[test]
fn a_write_that_keeps_a_value_is_a_use_to_the_policy() {
    for keep in KEEPS {
        let cache = Cache::builder().max_capacity(2);
        let cache = cache
            .eviction_policy(cortado::EvictionPolicy::Lru)
            .build()
            .unwrap();
        (0..2).for_each(|key| cache.insert(key, 1));
        keep(&cache, 0);
        cache.insert(2, 1);
        assert_eq!(sorted(cache.iter()), [(0, 1), (2, 1)]);
    }
}

#[test]
fn g11_the_earliest_of_a_closures_lifetime_and_the_fixed_ones_wins() {
    let clock = Clock::manual();
    let cache = roomy!(
        Cache,
        clock(clock.clone()),
        expire_after(|_, &value| secs(value)),
        expire_after_write(secs(30)),
        expire_after_access(secs(20))
    );
    let lives = [18, 25, 99];
    lives.iter().for_each(|&life| cache.insert(life, life));
    let all_left = || lives.map(|key| left(&cache, key).unwrap().as_secs());
    assert_eq!(all_left(), [18, 20, 20]);
    clock.advance(secs(15));
    lives.iter().for_each(|&key| _ = cache.get_if_present(key));
    assert_eq!(all_left(), [3, 10, 15]);
}

#[test]
fn g11_no_read_takes_an_entry_past_the_fixed_lifetime_that_it_was_written_with() {
    let clock = Clock::manual();
    let cache = roomy!(
        Cache,
        clock(clock.clone()),
        expiry(Budget),
        expire_after_write(secs(30))
    );
    cache.insert(500, 10);
    let mut longer = Config::default();
    longer.expire_after_write = Some(secs(90));
    cache.reconfigure(&longer).unwrap();
    clock.advance(secs(5));
    cache.get_if_present(500);
    assert_eq!(left(&cache, 500), Some(secs(25)));
    // The update keeps the 500 seconds that the read gave, and restarts the fixed lifetime.
    cache.insert(500, 10);
    assert_eq!(left(&cache, 500), Some(secs(90)));
}

#[test]
fn not_found_replaces_both_an_expiry_and_the_fixed_lifetime_and_still_idles() {
    struct Brief;
    impl Expiry<u64, Option<u64>> for Brief {
        fn after_create(&self, _: &u64, _: &Option<u64>) -> Duration {
            secs(1)
        }
    }
    let clock = Clock::manual();
    let builder = Cache::builder()
        .unbounded()
        .clock(clock.clone())
        .expiry(Brief);
    let builder = builder
        .expire_after_write(secs(2))
        .expire_after_access(secs(10));
    let cache = builder.expire_not_found_after(secs(20)).build().unwrap();
    cache.insert(KEY, None);
    for expected in [10, 8, 2] {
        clock.advance(secs(6));
        assert_eq!(cache.get_if_present(KEY), Some(None));
        assert_eq!(cache.peek(KEY).unwrap().expires_in, Some(secs(expected)));
    }
}
