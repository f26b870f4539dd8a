//! Which entries a restore keeps, and in what order.

use super::*;
use crate::EvictionPolicy::{Adaptive, HillClimbing, Lru};

/// Keys 0 to 999, of which 100 to 149 were then read.
fn used(builder: Builder<u64, u64, ForCache>) -> Cache<u64, u64> {
    let cache = filled(builder, 1_000);
    for key in 100..150 {
        cache.get_if_present(key);
        cache.run_maintenance();
    }
    cache
}

#[test]
fn a_restored_cache_saves_the_same_file_again() {
    for policy in [Adaptive, HillClimbing, Lru] {
        let builder = || sized(1_000).eviction_policy(policy);
        let first = Shelf::of(&used(builder()));
        let second = Shelf::of(&first.warm(builder(), secs(0)));
        assert!(std::fs::read(&first.path).unwrap() == std::fs::read(&second.path).unwrap());
    }
}

#[test]
fn a_smaller_cache_keeps_the_hottest_whatever_the_two_policies() {
    for old in [Adaptive, HillClimbing, Lru] {
        let shelf = Shelf::of(&used(sized(1_000).eviction_policy(old)));
        for new in [Adaptive, HillClimbing, Lru] {
            let cache = shelf.warm(sized(50).eviction_policy(new), secs(0));
            assert_eq!(keys(&cache), Vec::from_iter(100..150), "{old:?} to {new:?}");
        }
        assert_eq!(shelf.warm(sized(0), secs(0)).len(), 0);
    }
}

#[test]
fn the_new_weigher_decides_what_fits() {
    let shelf = Shelf::of(&filled(sized(10).eviction_policy(Lru), 10));
    let cache = shelf.warm(sized(20).weigher(|_, &value| value), secs(0));
    assert_eq!(
        (keys(&cache), cache.weighted_size()),
        (vec![0, 3, 8, 9], 20)
    );
    assert_eq!(Shelf::of(&cache).warm(sized(10), secs(0)).len(), 4);
}

#[test]
fn unbounded_caches_save_and_restore_everything() {
    let unbounded = || Cache::builder().unbounded();
    let cache = Shelf::of(&filled(sized(20_000), 20_000)).warm(unbounded(), secs(0));
    let cache = Shelf::of(&cache).warm(sized(u64::MAX), secs(0));
    assert_eq!(
        cache.iter().filter(|(key, value)| key == value).count(),
        20_000
    );
    assert_eq!(
        Shelf::of(&filled(unbounded(), 0))
            .warm(sized(1), secs(0))
            .len(),
        0
    );
}

#[test]
fn restored_entries_can_be_invalidated_by_tag() {
    let tagged = sized(10).tags(|key| vec![format!("{}", key % 2)]);
    let cache = Shelf::of(&filled(sized(10), 4)).warm(tagged, secs(0));
    cache.invalidate_tag("1");
    assert_eq!(keys(&cache), [0, 2]);
}
