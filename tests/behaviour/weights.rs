//! Size by weight, and a capacity that changes. A value here is its own weight.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cortado::RemovalCause::{Replaced, Size};
use cortado::{AsyncCache, Cache, EvictionPolicy};

use crate::origin::Origin;
use crate::support::*;
use crate::tracked::{Tracked, Tracker};

pub const POLICIES: [EvictionPolicy; 3] = [
    EvictionPolicy::Adaptive,
    EvictionPolicy::HillClimbing,
    EvictionPolicy::Lru,
];

/// Runs `test` under each policy, and then checks the books.
fn weighed(capacity: u64, test: impl Fn(&Cache<u64, u64>, &Notices)) {
    for policy in POLICIES {
        let notices = Notices::default();
        let cache = Cache::<u64, u64>::builder().max_capacity(capacity).seed(1);
        let cache = cache.eviction_policy(policy).weigher(|_, &value| value);
        let cache = cache.removal_listener(notices.listener()).build().unwrap();
        test(&cache, &notices);
        cache.check_invariants().unwrap();
        assert_eq!(
            u128::from(cache.weighted_size()),
            total(&cache),
            "{policy:?}"
        );
    }
}

fn total(cache: &Cache<u64, u64>) -> u128 {
    cache.iter().map(|(_, value)| u128::from(value)).sum()
}

#[test]
fn g10_an_entry_as_heavy_as_the_whole_capacity_fits() {
    for capacity in [1, 100, 1 << 40, u64::MAX] {
        weighed(capacity, |cache, _| {
            cache.insert(KEY, capacity);
            cache.run_maintenance();
            assert_eq!(cache.peek(KEY).unwrap().weight, capacity);
        });
    }
}

#[test]
fn g10_a_heavier_entry_is_refused_without_flushing_others() {
    for heavy in [101, u64::MAX] {
        weighed(100, |cache, notices| {
            (0..10).for_each(|key| cache.insert(key, 10));
            cache.insert(99, heavy);
            assert_eq!(notices.take(), [(99, heavy, Size)]);
            cache.insert(KEY, heavy);
            assert_eq!(notices.take(), [(KEY, 10, Replaced), (KEY, heavy, Size)]);
            assert_eq!((total(cache), cache.stats().evictions), (90, 2));
        });
    }
}

#[test]
fn an_update_changes_the_weight_either_way() {
    weighed(100, |cache, _| {
        (0..10).for_each(|key| cache.insert(key, 10));
        cache.insert(KEY, 1);
        cache.insert(10, 9);
        assert_eq!(total(cache), 100);
        cache.insert(KEY, 60);
        assert!((1..=100).contains(&total(cache)));
    });
}

#[test]
fn weight_zero_is_never_evicted_for_size_until_it_gains_weight() {
    weighed(100, |cache, _| {
        cache.insert(0, 0);
        cache.insert(1, 5);
        cache.insert(1, 0);
        cache.insert(2, 0);
        cache.insert(2, 5);
        (3..1_000).for_each(|key| cache.insert(key, 7));
        cache.set_max_capacity(0).unwrap();
        cache.insert(3, 0);
        assert_eq!(sorted(cache.iter()), [(0, 0), (1, 0), (3, 0)]);
    });
}

#[test]
fn g13_weights_whose_sum_overflows_still_keep_the_bound() {
    for capacity in [u64::MAX, u64::MAX - 1, u64::MAX / 2] {
        weighed(capacity, |cache, _| {
            let mut random = fastrand::Rng::with_seed(1);
            let weights = [0, 1, 1 << 32, u64::MAX / 3, u64::MAX / 2 + 1, u64::MAX];
            for _ in 0..2_000 {
                cache.insert(random.u64(..16), random.choice(weights).unwrap());
                cache.get_if_present(random.u64(..16));
                assert!(total(cache) <= u128::from(capacity));
            }
        });
    }
}

#[test]
fn g13_the_weighted_size_of_an_unbounded_cache_saturates_and_recovers() {
    let cache = Cache::<u64, u64>::builder().unbounded();
    let cache = cache.weigher(|_, &value| value).build().unwrap();
    [5, u64::MAX, u64::MAX - 1]
        .into_iter()
        .for_each(|n| cache.insert(n, n));
    cache.run_maintenance();
    assert_eq!(cache.weighted_size(), u64::MAX);
    cache.invalidate_if(|_, &value| value > 5);
    cache.run_maintenance();
    assert_eq!(cache.weighted_size(), 5);
}

#[test]
fn g10_a_new_capacity_holds_at_once_and_is_all_usable() {
    weighed(1_000, |cache, notices| {
        (0..1_000).for_each(|key| cache.insert(key, 1));
        cache.set_max_capacity(10).unwrap();
        assert_eq!((total(cache), notices.take().len()), (10, 990));
        cache.insert(2_000, 11);
        assert_eq!(notices.take(), [(2_000, 11, Size)]);

        cache.set_max_capacity(5_000).unwrap();
        cache.insert(2_000, 2_000);
        (3_000..5_990).for_each(|key| cache.insert(key, 1));
        assert_eq!((total(cache), notices.take().len()), (5_000, 0));
    });
}

#[test]
fn g13_the_capacity_may_swing_between_extremes() {
    for policy in POLICIES {
        let cache = Cache::<u64, u64>::builder().max_capacity(0);
        let cache = cache.eviction_policy(policy).build().unwrap();
        for capacity in [u64::MAX, 0, 1, u64::MAX, 100, 0, 200] {
            cache.set_max_capacity(capacity).unwrap();
            (0..300).for_each(|key| cache.insert(key, 0));
            cache.check_invariants().unwrap();
            assert_eq!(cache.weighted_size(), capacity.min(300));
        }
    }
}

#[test]
fn g10_resizing_under_writes_loses_no_value() {
    weighed(500, |cache, notices| {
        on_two_threads(|thread| {
            for n in 0..3_000 {
                cache.insert(2 * n + thread, n % 9);
                if n % 50 == 0 {
                    cache.set_max_capacity(n % 700).unwrap();
                }
            }
        });
        assert!(total(cache) <= 2_950 % 700);
        assert_eq!(cache.iter().count() + notices.take().len(), 6_000);
    });
}

#[tokio::test(start_paused = true)]
async fn g3_a_write_that_is_too_heavy_still_fences() {
    let cache = roomy!(AsyncCache, weigher(|_, &value| value));
    let origin = Origin::default();
    let stall = origin.stall_next_read();
    let early = waiting(origin.through(&cache, KEY));
    cache.insert(KEY, ROOMY + 1);
    stall.release();
    early.await.unwrap();
    assert_eq!(held(&cache, KEY), None);
}

#[tokio::test(start_paused = true)]
async fn g9_a_loaded_value_that_is_too_heavy_answers_its_caller_and_is_noticed() {
    let (origin, notices) = (Origin::default(), Notices::default());
    let cache = roomy!(
        AsyncCache,
        weigher(|_, &value| value),
        removal_listener(notices.listener())
    );
    origin.write(KEY, u64::MAX);
    assert_eq!(origin.through(&cache, KEY).await.unwrap(), u64::MAX);
    cache.settle().await;
    assert_eq!(
        (held(&cache, KEY), notices.take()),
        (None, vec![(KEY, u64::MAX, Size)])
    );
}

/// Keeps a running total of the weight that is alive.
struct Ballast(u64, Arc<AtomicU64>);

impl Drop for Ballast {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0, SeqCst);
    }
}

#[tokio::test(start_paused = true)]
async fn g10_pending_weight_is_at_most_a_quarter_of_the_budget_and_an_entry_per_writer() {
    const BUDGET: u64 = 100_000;
    // Few keys make most writes replacements; many make them evictions.
    for (heaviest, keys) in [
        (1_000, u64::MAX),
        (10_000, u64::MAX),
        (10_000, 16),
        (BUDGET, 64),
    ] {
        let builder = AsyncCache::<u64, Arc<Ballast>>::builder().max_capacity(BUDGET);
        let shared = builder.weigher(|_, value| value.0).build().unwrap();
        let builder = Cache::<u64, Arc<Ballast>>::builder().max_capacity(BUDGET);
        let plain = builder.weigher(|_, value| value.0).build().unwrap();
        shared.settle().await;
        for cache in [&plain, &*shared] {
            let live = Arc::new(AtomicU64::new(0));
            on_two_threads(|thread| {
                let mut random = fastrand::Rng::with_seed(thread);
                for _ in 0..10_000 {
                    let weight = random.u64(1..=heaviest);
                    let now = live.fetch_add(weight, SeqCst) + weight;
                    assert!(
                        now <= BUDGET + BUDGET / 4 + 2 * heaviest,
                        "{now} with {heaviest}"
                    );
                    cache.insert(random.u64(..keys), Arc::new(Ballast(weight, live.clone())));
                }
            });
            pass(PROMPTLY).await;
            assert!(live.load(SeqCst) <= BUDGET, "with no further call");
            cache.check_invariants().unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g10_heavy_writes_after_invalidate_all_do_not_pile_up_on_the_cleared_weight() {
    const BUDGET: u64 = 1_000_000;
    const HEAVY: u64 = BUDGET / 10;
    let builder = AsyncCache::<u64, Arc<Ballast>>::builder().max_capacity(BUDGET);
    let cache = builder.weigher(|_, value| value.0).build().unwrap();
    let live = Arc::new(AtomicU64::new(0));
    let insert = |key, weight| {
        live.fetch_add(weight, SeqCst);
        cache.insert(key, Arc::new(Ballast(weight, live.clone())));
    };
    (0..BUDGET / 10).for_each(|key| insert(key, 10));
    cache.settle().await;

    cache.invalidate_all();
    for key in 0..10 {
        insert(key, HEAVY);
        let live = live.load(SeqCst);
        assert!(live <= BUDGET + BUDGET / 4 + HEAVY, "{live} is alive");
    }
}

#[test]
fn g10_a_heavier_replacement_holds_one_removed_value_while_its_listener_blocks() {
    for policy in POLICIES {
        let (gate, tracker) = (Gate::default(), Tracker::default());
        let at_gate = gate.clone();
        let builder = Cache::<u64, Tracked>::builder().max_capacity(100).seed(1);
        let builder = builder.eviction_policy(policy).weigher(|_, value| value.id);
        let builder = builder.removal_listener(move |_, _value, _| at_gate.pass());
        let cache = builder.build().unwrap();
        (0..10).for_each(|key| cache.insert(key, tracker.track(10)));

        let removed = gate.hold(
            || cache.insert(KEY, tracker.track(50)),
            || tracker.live() as u64 - cache.len(),
        );
        assert_eq!(removed, 1, "{policy:?}");
        assert!(cache.weighted_size() <= 100);
        cache.check_invariants().unwrap();
    }
}
