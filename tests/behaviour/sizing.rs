//! Advice on capacity, against caches that really have the other capacities.

use cortado::marker::ForCache;
use cortado::{AsyncCache, Builder, Cache, Clock};

use crate::support::*;
use crate::weights::POLICIES;

const CAPACITY: u64 = 2_000;
const KEYS: u64 = 3 * CAPACITY;
const READS: u64 = 15 * CAPACITY;

type Options = Builder<u64, u64, ForCache>;

/// Reads keys at random, a millisecond apart, and calls `between` after each.
fn replay(options: Options, between: fn(&Cache<u64, u64>, u64)) -> Cache<u64, u64> {
    let (clock, mut rng) = (Clock::manual(), fastrand::Rng::with_seed(1));
    let cache = options.clock(clock.clone()).seed(1).build().unwrap();
    for _ in 0..READS {
        let key = rng.u64(..KEYS);
        if cache.get_if_present(key).is_none() {
            cache.insert(key, key);
        }
        between(&cache, rng.u64(..KEYS));
        clock.advance(millis(1));
    }
    cache
}

#[track_caller]
fn assert_advice_is_true(
    options: impl Fn(Options) -> Options,
    between: fn(&Cache<u64, u64>, u64),
) -> Vec<f64> {
    let of = |capacity| options(Cache::builder().max_capacity(capacity));
    let advice = replay(of(CAPACITY).track_sizing(), between).sizing();
    assert!(
        advice
            .iter()
            .map(|one| one.capacity)
            .eq([500, 1_000, 2_000, 4_000, 8_000])
    );
    for one in [advice[0], advice[4]] {
        let real = replay(of(one.capacity), between).stats().hit_ratio();
        assert!(
            (one.hit_ratio - real).abs() < 0.04,
            "{one:?}, but really {real}"
        );
    }
    advice.iter().map(|one| one.hit_ratio).collect()
}

#[test]
fn advice_is_near_the_truth_under_each_policy_and_with_weights() {
    for policy in POLICIES {
        let ratios = assert_advice_is_true(|options| options.eviction_policy(policy), |_, _| {});
        assert!(
            ratios.is_sorted() && ratios[4] > 2.0 * ratios[2],
            "{ratios:?}"
        );
    }
    assert_advice_is_true(|options| options.weigher(|key, _| 1 + key % 2), |_, _| {});
}

#[test]
fn with_lifetimes_so_short_that_capacity_does_not_matter_it_says_so() {
    let lifetimes: [fn(Options) -> Options; 3] = [
        |options| options.expire_after_write(millis(400)),
        |options| options.expire_after_access(millis(400)),
        |options| options.expire_after(|_, _| millis(400)),
    ];
    for lifetime in lifetimes {
        let ratios = assert_advice_is_true(lifetime, |_, _| {});
        assert!(
            ratios[0] > 0.0 && ratios[4] - ratios[0] < 0.002,
            "{ratios:?}"
        );
    }
}

#[test]
fn what_is_invalidated_leaves_the_miniatures_too() {
    assert_advice_is_true(|options| options, |cache, key| _ = cache.invalidate(key));
    let tagged = |options: Options| options.tags(|key| vec![(key % 100).to_string()]);
    assert_advice_is_true(tagged, |cache, draw| {
        if draw < 100 {
            cache.invalidate_tag(&draw.to_string());
        }
    });
    assert_advice_is_true(
        |options| options,
        |cache, draw| {
            if draw == 0 {
                cache.invalidate_all();
            }
        },
    );
}

#[tokio::test(start_paused = true)]
async fn advice_counts_loads_and_follows_a_new_capacity() {
    let cache = AsyncCache::<u64, u64>::builder()
        .max_capacity(100)
        .track_sizing()
        .seed(1)
        .build()
        .unwrap();
    for (capacity, fits_at) in [(100, 4), (700, 1)] {
        cache.set_max_capacity(capacity).unwrap();
        for key in (0..300).cycle().take(80_000) {
            cache
                .get_with(key, |key| async move { Ok(key) })
                .await
                .unwrap();
        }
        let advice = cache.sizing();
        assert_eq!(
            advice.iter().position(|one| one.hit_ratio > 0.9),
            Some(fits_at),
            "{advice:?}"
        );
    }
}

#[test]
fn a_sample_that_has_become_too_small_is_widened() {
    let of = |capacity| {
        Cache::<u64, u64>::builder()
            .max_capacity(capacity)
            .track_sizing()
            .seed(1)
    };
    let (lowered, heavier) = (
        of(u64::MAX).build().unwrap(),
        of(100 << 30).weigher(|_, &weight| weight).build().unwrap(),
    );
    (1_000..1_100).for_each(|key| {
        [&lowered, &heavier]
            .iter()
            .for_each(|cache| cache.insert(key, 1))
    });
    lowered.set_max_capacity(100).unwrap();
    for cache in [lowered, heavier] {
        for _ in 0..100 {
            (0..300).for_each(|key| _ = cache.get_with_blocking(key, |_| Ok(1 << 30)));
            cache.sizing();
        }
        assert!(cache.sizing()[4].hit_ratio > 0.9, "{:?}", cache.sizing());
    }
}

#[test]
fn there_is_no_advice_unless_it_is_asked_for_and_none_without_a_capacity() {
    assert_eq!(
        replay(Cache::builder().max_capacity(10), |_, _| {}).sizing(),
        []
    );
    let error = Cache::<u64, u64>::builder()
        .unbounded()
        .track_sizing()
        .build()
        .unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("track_sizing compares capacities, but the cache is unbounded")
    );
}
