//! Entries that are replaced while they are evicted or read, and reads that race with writes.

use cortado::{Cache, EvictionPolicy, Op, RemovalCause};

use crate::explore::explore;
use crate::fixture::*;

#[test]
fn a_late_eviction_or_hit_does_not_touch_a_newer_entry() {
    explore(|| {
        let world = World::new();
        // Under LRU the victim is key 0, whose slot is being reused.
        let builder = world.wire(Cache::builder()).max_capacity(2);
        let cache = builder
            .eviction_policy(EvictionPolicy::Lru)
            .build()
            .unwrap();
        (0..2).for_each(|key| cache.insert(key, key));
        let heir = pick(&[0, 2]);
        let reuse = || {
            cache.invalidate(0);
            cache.insert(heir, 10 + heir);
        };
        let read = || {
            for key in [1, 1, 2, 0] {
                assert!(
                    cache
                        .get_if_present(key)
                        .is_none_or(|value| value % 10 == key)
                );
            }
        };
        race(&[&reuse, &read, &|| cache.insert(3, 3)]);
        assert!(cache.len() <= 2);
        world.assert_accounts_for(&cache, [(0, 0), (1, 1), (3, 3), (heir, 10 + heir)]);
    });
}

#[test]
fn a_late_timer_does_not_expire_a_new_value() {
    explore(|| {
        let world = World::new();
        let builder = world.builder().max_capacity(4).expire_after_write(SECOND);
        let cache = builder.build().unwrap();
        cache.insert(KEY, OLD);
        world.clock.advance(SECOND);
        if pick(&[false, true]) {
            assert_eq!(cache.invalidate(KEY), None);
        }
        cache.insert(KEY, NEW);
        settle(&cache);
        assert_eq!(peek(&cache, KEY), Some(NEW));
        assert_eq!(world.notices(), [(KEY, OLD, RemovalCause::Expired)]);
    });
}

#[test]
fn a_read_biased_table_never_hides_a_write() {
    explore(|| {
        let world = World::new();
        let (cache, written) = (world.sync(4), &world.origin);
        cache.insert(KEY, 0);
        // In a model, the fourth read in a row takes the read-biased path.
        let read = || {
            for _ in 0..5 {
                let least = written.record().version;
                assert!(cache.get_if_present(KEY) >= Some(least));
            }
        };
        race(&[&read, &read, &|| {
            for version in 1..3 {
                cache.insert(KEY, version);
                written.set(version);
                read();
            }
        }]);
        assert_eq!(cache.stats().hits, 20);
        world.assert_accounts_for(&cache, (0..3).map(|version| (KEY, version)));
    });
}

#[test]
fn no_compute_is_lost() {
    explore(|| {
        let world = World::new();
        let builder = world.wire(Cache::builder()).max_capacity(4);
        let cache = builder.build().unwrap();
        let add = || _ = cache.compute(KEY, |count| Op::Put(count.unwrap_or(&0) + 1));
        race(&[&add, &add, &add]);
        assert_eq!(peek(&cache, KEY), Some(3));
        world.assert_accounts_for(&cache, (1..4).map(|count| (KEY, count)));
    });
}
