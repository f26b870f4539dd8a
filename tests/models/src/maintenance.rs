//! G9, G10 and G11: no wake-up is lost, so the bound and expiry need no further call.

use cortado::{Cache, RemovalCause};

use crate::explore::explore;
use crate::fixture::*;

/// Three threads write `each` new keys. Returns all that they wrote.
fn flood(cache: &Cache<Key, Version>, each: Key) -> Vec<(Key, Version)> {
    let write = |nth: Key| (0..each).for_each(|key| cache.insert(nth * each + key, OLD));
    race(&[&|| write(0), &|| write(1), &|| write(2)]);
    (0..3 * each).map(|key| (key, OLD)).collect()
}

#[test]
fn a_sync_cache_is_within_capacity_when_its_writers_return() {
    explore(|| {
        let world = World::new();
        let cache = world.sync(1);
        let written = flood(&cache, pick(&[1, 2]));
        assert_eq!((cache.len(), world.notices().len()), (1, written.len() - 1));
        world.assert_accounts_for(&cache, written);
    });
}

#[test]
fn an_async_cache_gets_within_capacity_with_no_further_call() {
    explore(|| {
        let world = World::new();
        let cache = world.loading(1);
        let written = flood(&cache, pick(&[1, 2]));
        world.await_notices(written.len() - 1);
        assert_eq!(cache.len(), 1);
        world.assert_accounts_for(&cache, written);
    });
}

#[test]
fn values_expire_with_no_further_call() {
    explore(|| {
        let world = World::new();
        let builder = world.builder().unbounded().expire_after_write(SECOND);
        let cache = builder.build().unwrap();
        let written = flood(&cache, 1);
        world.clock.advance(SECOND);
        world.await_notices(written.len());
        let causes = world.notices().into_iter().map(|(.., cause)| cause);
        assert!(causes.eq([RemovalCause::Expired; 3]));
        world.assert_accounts_for(&cache, written);
    });
}

#[test]
fn cleared_values_are_reported_with_no_further_call() {
    explore(|| {
        let world = World::new();
        let cache = world.loading(8);
        let write = || (0..4).for_each(|key| cache.insert(key, OLD));
        let clear = || cache.invalidate_all();
        race(&[&write, &clear, &clear]);
        world.await_notices(4 - cache.len() as usize);
        world.assert_accounts_for(&cache, (0..4).map(|key| (key, OLD)));
    });
}

#[test]
fn writers_cannot_outrun_eviction_and_nothing_is_lost() {
    /// The capacity, the excess that a model allows, and one write for each writer.
    const MOST: u64 = 1 + 4 + 3;
    explore(|| {
        let world = World::new();
        let cache = world.loading(1);
        let write = |first: Key| {
            for key in first..first + 4 {
                cache.insert(key, OLD);
                assert!(cache.len() <= MOST);
            }
        };
        race(&[&|| write(0), &|| write(4), &|| write(8)]);
        world.await_notices(11);
        world.assert_accounts_for(&cache, (0..12).map(|key| (key, OLD)));
    });
}

#[test]
fn heavy_writes_get_within_the_budget_with_no_further_call() {
    explore(|| {
        let world = World::new();
        let builder = world.wire(Cache::builder()).max_capacity(8);
        let cache = builder
            .weigher(|_, weight| (*weight).into())
            .build()
            .unwrap();
        let written = [(0, 1), (1, 8), (0, 5), (2, 9), (1, 2), (3, 4)];
        let write = |some: &[_]| {
            some.iter()
                .for_each(|&(key, weight)| cache.insert(key, weight))
        };
        race(&[&|| write(&written[..3]), &|| write(&written[3..])]);
        assert!(cache.weighted_size() <= 8);
        world.assert_accounts_for(&cache, written);
    });
}

#[test]
fn a_resize_among_writes_takes_effect_with_no_further_call() {
    explore(|| {
        let world = World::new();
        let (sync, loading) = (world.sync(4), world.loading(4));
        let cache = pick(&[&sync, &loading]);
        (0..4).for_each(|key| cache.insert(key, OLD));
        let write = || (4..6).for_each(|key| cache.insert(key, OLD));
        race(&[&write, &|| {
            cache.set_max_capacity(pick(&[0, 8])).unwrap();
            cache.set_max_capacity(1).unwrap();
        }]);
        world.await_notices(5);
        assert!(cache.len() <= 1);
        world.assert_accounts_for(cache, (0..6).map(|key| (key, OLD)));
    });
}
