//! G13: the ends of every range are ordinary values.

use std::time::Duration;

use cortado::{AsyncCache, Cache, Clock, ErrorKind};

use crate::origin::{FIRST, Origin};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn g13_the_longest_durations_mean_never() {
    for never in [Duration::MAX, Duration::MAX - secs(1), 1_000 * YEAR] {
        let (clock, origin) = (Clock::manual(), Origin::default());
        let caches = [
            roomy!(AsyncCache, clock(clock.clone()), expire_after_write(never)),
            roomy!(AsyncCache, clock(clock.clone()), expire_after_access(never)),
            roomy!(AsyncCache, clock(clock.clone()), refresh_after_write(never)),
            roomy!(AsyncCache, expire_after_write(never), load_timeout(never)),
        ];
        origin.set_latency(secs(1));
        for cache in &caches {
            origin.through(cache, KEY).await.unwrap();
            clock.advance(100 * YEAR);
            run_tasks().await;
            assert_eq!(at_once(origin.through(cache, KEY)).unwrap(), FIRST);
            cache.check_invariants().unwrap();
        }
        assert_eq!(origin.reads(), 4);
    }
}

#[test]
fn g13_a_value_that_never_expires_says_so() {
    let cache = roomy!(Cache, expire_after_write(Duration::MAX));
    cache.insert(KEY, 0);
    assert_eq!(cache.peek(KEY).unwrap().expires_in, None);
}

#[tokio::test(start_paused = true)]
async fn g13_with_no_timeout_a_load_may_take_a_year() {
    let cache = roomy!(AsyncCache, load_timeout(Duration::MAX));
    let origin = Origin::default();
    origin.set_latency(YEAR);
    assert_eq!(origin.through(&cache, KEY).await.unwrap(), FIRST);
}

#[tokio::test(start_paused = true)]
async fn g13_a_zero_lifetime_answers_the_caller_and_keeps_nothing() {
    for cache in [
        roomy!(AsyncCache, expire_after_write(Duration::ZERO)),
        roomy!(AsyncCache, expire_after_access(Duration::ZERO)),
    ] {
        let origin = Origin::default();
        assert_eq!(origin.through(&cache, KEY).await.unwrap(), FIRST);
        assert_eq!(cache.get_if_present(KEY), None);
        pass(PROMPTLY).await;
        assert_eq!(cache.len(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn g13_a_zero_refresh_age_refreshes_at_every_read() {
    let cache = roomy!(AsyncCache, refresh_after_write(Duration::ZERO));
    let origin = Origin::default();
    for reads in 1..5 {
        origin.through(&cache, KEY).await.unwrap();
        cache.settle().await;
        assert_eq!(origin.reads(), reads);
    }
}

#[tokio::test(start_paused = true)]
async fn g13_a_zero_timeout_ends_any_load_that_waits() {
    let cache = roomy!(AsyncCache, load_timeout(Duration::ZERO));
    let origin = Origin::default();
    origin.set_latency(millis(5));
    assert_eq!(kind(origin.through(&cache, KEY).await), ErrorKind::Timeout);
}

#[test]
fn g13_the_largest_capacities_are_valid() {
    for capacity in [u64::MAX, u64::MAX / 2 + 1, 1 << 32] {
        let cache = Cache::<u64, u64>::builder().max_capacity(capacity);
        let cache = cache.build().unwrap();
        (0..2_000).for_each(|key| cache.insert(key, key));
        assert!((0..2_000).all(|key| cache.get_if_present(key) == Some(key)));
        cache.check_invariants().unwrap();
    }
}

#[test]
fn g13_an_absurd_initial_capacity_is_only_a_hint() {
    let cache = roomy!(Cache, initial_capacity(usize::MAX));
    cache.insert(KEY, 0);
    assert_eq!(held(&cache, KEY), Some(0));
}

#[test]
fn g13_expiry_is_exact_after_centuries_of_uptime() {
    let clock = Clock::manual();
    let cache = roomy!(Cache, clock(clock.clone()), expire_after_write(secs(5)));
    for _ in 0..20 {
        cache.insert(KEY, 0);
        clock.advance(millis(4_999));
        assert_eq!(held(&cache, KEY), Some(0));
        clock.advance(millis(1));
        assert_eq!(held(&cache, KEY), None);
        clock.advance(10 * YEAR);
        cache.check_invariants().unwrap();
        assert_eq!(cache.len(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn g13_a_clock_at_its_end_overflows_nothing() {
    let clock = Clock::manual();
    let cache: AsyncCache<_, _> =
        roomy!(AsyncCache, clock(clock.clone()), expire_after_write(YEAR));
    cache.insert(KEY, 0);
    for _ in 0..2 {
        clock.advance(Duration::MAX);
        assert_eq!(held(&cache, KEY), None);
        cache.insert(OTHER, 0);
        cache.settle().await;
        cache.check_invariants().unwrap();
    }
}
