//! G10 in caches large enough to be split inside: the capacity is still one budget.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hasher};

use cortado::marker::ForCache;
use cortado::{Builder, Cache, Clock, RemovalCause};

use crate::support::*;
use crate::weights::POLICIES;

const LARGE: u64 = 8_192;

fn large() -> Builder<u64, u64, ForCache> {
    Cache::builder().max_capacity(LARGE).seed(1)
}

/// Room for [`LARGE`] values of 10. A value is its own weight.
fn weighted() -> Builder<u64, u64, ForCache> {
    large().max_capacity(10 * LARGE).weigher(|_, &value| value)
}

fn fill<S: BuildHasher>(cache: &Cache<u64, u64, S>, keys: std::ops::Range<u64>) {
    keys.for_each(|key| cache.insert(key, 10));
}

/// Nothing is evicted until the cache is full, and then only one entry for each new one.
#[track_caller]
fn assert_holds_exactly<S: BuildHasher>(cache: &Cache<u64, u64, S>, entries: u64) {
    fill(cache, 0..entries);
    assert_eq!((cache.len(), cache.stats().evictions), (entries, 0));
    fill(cache, entries..2 * entries);
    assert_eq!((cache.len(), cache.stats().evictions), (entries, entries));
    cache.check_invariants().unwrap();
}

#[test]
fn g10_the_whole_capacity_is_usable_however_large() {
    for policy in POLICIES {
        for capacity in [2_047, 2_048, 4_099, LARGE] {
            let builder = large().max_capacity(capacity).eviction_policy(policy);
            assert_holds_exactly(&builder.build().unwrap(), capacity);
        }
    }
}

#[test]
fn g10_the_whole_of_a_large_budget_of_weight_is_usable() {
    for policy in POLICIES {
        assert_holds_exactly(&weighted().eviction_policy(policy).build().unwrap(), LARGE);
    }
}

/// Gives seven keys in eight one of three hashes.
#[derive(Default)]
struct Skewed(DefaultHasher);

impl Hasher for Skewed {
    fn finish(&self) -> u64 {
        self.0.finish()
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0.write(bytes);
    }

    fn write_u64(&mut self, key: u64) {
        self.0.write_u64(if key % 8 == 7 { key } else { key % 3 });
    }
}

#[test]
fn g10_the_whole_capacity_is_usable_though_most_keys_share_a_few_hashes() {
    // Each lookup among colliding keys is a scan, so this is only just large.
    const ENTRIES: u64 = 2_100;
    let by_weight = weighted().max_capacity(10 * ENTRIES);
    for builder in [large().max_capacity(ENTRIES), by_weight] {
        let builder = builder.hasher(BuildHasherDefault::<Skewed>::new());
        assert_holds_exactly(&builder.build().unwrap(), ENTRIES);
    }
}

/// Gives every key the same hash.
#[derive(Default)]
struct Constant;

impl Hasher for Constant {
    fn finish(&self) -> u64 {
        1
    }

    fn write(&mut self, _: &[u8]) {}
}

#[test]
fn g10_the_whole_capacity_is_usable_though_all_keys_share_one_hash() {
    const ENTRIES: u64 = 2_100;
    let by_weight = weighted().max_capacity(10 * ENTRIES);
    for builder in [large().max_capacity(ENTRIES), by_weight] {
        let builder = builder.hasher(BuildHasherDefault::<Constant>::new());
        assert_holds_exactly(&builder.build().unwrap(), ENTRIES);
    }
}

#[test]
fn g10_two_writers_fill_the_whole_capacity_with_no_eviction() {
    for builder in [large(), weighted()] {
        let cache = builder.build().unwrap();
        on_two_threads(|half| fill(&cache, half * LARGE / 2..(half + 1) * LARGE / 2));
        assert_eq!((cache.len(), cache.stats().evictions), (LARGE, 0));
        cache.check_invariants().unwrap();
    }
}

#[test]
fn g10_an_entry_as_heavy_as_the_whole_capacity_fits_in_a_cache_that_once_held_many() {
    type Exit = fn(&Cache<u64, u64>, &Clock);
    let exits: [Exit; 3] = [
        |cache, _| (0..LARGE).for_each(|key| _ = cache.invalidate(key)),
        |cache, _| cache.invalidate_all(),
        |_, clock| clock.advance(secs(100)),
    ];
    for (exit, empty) in exits.into_iter().enumerate() {
        let clock = Clock::manual();
        let builder = weighted().expire_after_write(secs(10));
        let cache = builder.clock(clock.clone()).build().unwrap();
        fill(&cache, 0..LARGE);
        empty(&cache, &clock);
        cache.run_maintenance();

        for key in LARGE..LARGE + 50 {
            cache.insert(key, 10 * LARGE);
            assert_eq!(cache.invalidate(key), Some(10 * LARGE), "exit {exit}");
        }
        cache.check_invariants().unwrap();
    }
}

const HEAVY: u64 = u64::MAX;

/// Reads the key [`HEAVY`], and stores it if it is absent. Returns whether it was a hit.
fn use_heavy(cache: &Cache<u64, u64>, weight: u64) -> bool {
    let is_hit = cache.get_if_present(HEAVY).is_some();
    if !is_hit {
        cache.insert(HEAVY, weight);
    }
    is_hit
}

#[test]
fn g10_a_popular_entry_as_heavy_as_the_whole_capacity_fits_in_a_full_cache() {
    for policy in POLICIES {
        let cache = weighted().eviction_policy(policy).build().unwrap();
        fill(&cache, 0..LARGE);
        assert!((0..50).any(|_| use_heavy(&cache, 10 * LARGE)), "{policy:?}");
        assert_eq!((cache.len(), cache.weighted_size()), (1, 10 * LARGE));
        cache.check_invariants().unwrap();
    }
}

/// A popular entry of so much of a full cache gets in and stays, and only cold entries leave for it.
#[track_caller]
fn assert_displaces_only_cold_entries(percent: u64) {
    const ENTRIES: u64 = 8 * LARGE;
    const HOT: u64 = ENTRIES / 16;
    let cache = weighted().max_capacity(10 * ENTRIES).build().unwrap();
    fill(&cache, 0..ENTRIES);
    let mut cold = ENTRIES..;
    // Uses each hot key between new cold ones, and returns the misses of the hot and of the heavy.
    let mut round = |has_heavy: bool| {
        let (mut hot_misses, mut heavy_misses) = (0, 0);
        for (hot, cold) in (0..HOT).zip(&mut cold) {
            if cache.get_if_present(hot).is_none() {
                hot_misses += 1;
                cache.insert(hot, 10);
            }
            cache.insert(cold, 10);
            if has_heavy && hot.is_multiple_of(64) {
                heavy_misses += u64::from(!use_heavy(&cache, 10 * ENTRIES * percent / 100));
            }
        }
        (hot_misses, heavy_misses)
    };
    (0..3).for_each(|_| _ = round(false));
    assert_eq!(round(false), (0, 0));

    let (hot, heavy): (Vec<u64>, Vec<u64>) = (0..4).map(|_| round(true)).unzip();
    assert_eq!(heavy[1..], [0; 3], "the heavy entry's misses");
    assert_eq!(hot, [0; 4], "the hot keys' misses");
    cache.check_invariants().unwrap();
}

#[test]
fn g10_a_popular_entry_of_a_twentieth_of_the_capacity_displaces_only_cold_ones() {
    assert_displaces_only_cold_entries(5);
}

#[test]
fn g10_a_popular_entry_of_a_fifth_of_the_capacity_displaces_only_cold_ones() {
    assert_displaces_only_cold_entries(20);
}

#[test]
fn g10_a_write_does_not_take_over_the_evictions_of_set_max_capacity() {
    for capacity in [ROOMY, LARGE] {
        let (gate, notices) = (Gate::default(), Notices::default());
        let (at_gate, record) = (gate.clone(), notices.listener());
        let builder = large().removal_listener(move |key, value, cause| {
            at_gate.pass();
            record(key, value, cause);
        });
        let cache = builder.max_capacity(capacity).build().unwrap();
        fill(&cache, 0..capacity);

        let evicted_by = |key| {
            cache.insert(key, 10);
            notices.take().len()
        };
        let most = gate.hold(
            || cache.set_max_capacity(capacity / 4).unwrap(),
            || (capacity..capacity + 50).map(evicted_by).max().unwrap(),
        );
        assert!(most <= 2, "one write evicted {most} of {capacity}");
        assert_eq!(cache.len(), capacity / 4);
        cache.check_invariants().unwrap();
    }
}

#[test]
fn g10_an_entry_heavier_than_a_large_capacity_is_refused_and_evicts_no_other() {
    let notices = Notices::default();
    let cache = weighted().removal_listener(notices.listener());
    let cache = cache.build().unwrap();
    fill(&cache, 0..LARGE);
    cache.insert(LARGE, 10 * LARGE + 1);
    assert_eq!(
        notices.take(),
        [(LARGE, 10 * LARGE + 1, RemovalCause::Size)]
    );
    assert_eq!(cache.len(), LARGE);
}

#[test]
fn g10_room_that_an_invalidation_frees_is_reused_with_no_eviction() {
    for builder in [large(), weighted()] {
        let cache = builder.build().unwrap();
        fill(&cache, 0..LARGE);
        let mut oldest = 0;
        for at_a_time in [1; 500].into_iter().chain([7, 100, 3_000]) {
            let keys = oldest..oldest + at_a_time;
            keys.clone().for_each(|key| _ = cache.invalidate(key));
            fill(&cache, LARGE + keys.start..LARGE + keys.end);
            assert_eq!((cache.len(), cache.stats().evictions), (LARGE, 0));
            oldest = keys.end;
        }
        cache.check_invariants().unwrap();
    }
}

#[test]
fn g10_the_capacity_may_grow_and_shrink_a_thousandfold() {
    const FEW: u64 = 10;
    const MANY: u64 = 1_000 * FEW;
    for sizes in [[FEW, MANY, FEW], [MANY, FEW, MANY]] {
        for (builder, weight) in [(large(), 1), (weighted(), 10)] {
            let cache = builder.max_capacity(sizes[0] * weight).build().unwrap();
            let mut next = 0;
            for entries in sizes {
                let kept = cache.len().min(entries);
                cache.set_max_capacity(entries * weight).unwrap();
                assert_eq!(cache.len(), kept);

                // Exactly the free room, and then a hundred too many.
                for count in [entries - kept, 100] {
                    fill(&cache, next..next + count);
                    next += count;
                    assert_eq!(cache.len(), entries, "{sizes:?}, weight {weight}");
                }
                cache.check_invariants().unwrap();
            }
        }
    }
}

fn is_spared(key: u64) -> bool {
    key.is_multiple_of(500)
}

#[track_caller]
fn assert_only_the_spared_are_left(cache: &Cache<u64, u64>) {
    let spared = (0..LARGE).filter(|&key| is_spared(key));
    assert_eq!(
        sorted(cache.iter().map(|(key, _)| key)),
        Vec::from_iter(spared)
    );
    cache.check_invariants().unwrap();
}

#[test]
fn invalidate_tag_misses_nothing_when_nearly_all_entries_match() {
    let builder = large().tags(|&key| vec![is_spared(key).to_string()]);
    let cache = builder.build().unwrap();
    fill(&cache, 0..LARGE);
    cache.invalidate_tag("false");
    assert_only_the_spared_are_left(&cache);
    cache.invalidate_tag("true");
    assert!(cache.is_empty());
}

#[test]
fn invalidate_if_misses_nothing_when_nearly_all_entries_match() {
    let cache = large().build().unwrap();
    fill(&cache, 0..LARGE);
    cache.invalidate_if(|&key, _| !is_spared(key));
    assert_only_the_spared_are_left(&cache);
}

#[test]
fn one_sweep_misses_nothing_when_nearly_all_entries_are_dead() {
    let builder = large().collect_when(|&key, _| !is_spared(key));
    let cache = builder.clock(Clock::manual()).build().unwrap();
    fill(&cache, 0..LARGE);
    cache.run_maintenance();
    assert_only_the_spared_are_left(&cache);
}

#[test]
fn g11_expiry_misses_nothing_when_nearly_all_entries_are_due() {
    let clock = Clock::manual();
    let builder = large().expire_after(|&key, _| if is_spared(key) { YEAR } else { secs(1) });
    let cache = builder.clock(clock.clone()).build().unwrap();
    fill(&cache, 0..LARGE);
    clock.advance(secs(10));
    cache.run_maintenance();
    assert_only_the_spared_are_left(&cache);
    assert_eq!(cache.len(), LARGE.div_ceil(500));
}
