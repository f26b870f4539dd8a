//! G4: a refresh never delays expiry, and never brings back what was evicted.

use cortado::{EvictionPolicy, RemovalCause};

use crate::explore::explore;
use crate::fixture::*;

fn make_due(world: &World, cache: &Loading) {
    cache.insert(KEY, OLD);
    world.origin.set(NEW);
    world.clock.advance(2 * SECOND);
}

#[test]
fn a_value_that_expires_during_its_refresh_is_not_served() {
    explore(|| {
        let world = World::new();
        let builder = world.builder().max_capacity(4);
        let builder = builder.refresh_after_write(2 * SECOND);
        let cache = builder.expire_after_write(3 * SECOND).build().unwrap();
        make_due(&world, &cache);
        race(&[&|| _ = get(&cache, KEY), &|| {
            world.clock.advance(SECOND);
            assert_eq!(get(&cache, KEY), NEW);
        }]);
        settle(&cache);
        assert_eq!(world.origin.record().loaded, [KEY]);
        world.assert_accounts_for(&cache, [(KEY, OLD), (KEY, NEW)]);
    });
}

#[test]
fn readers_of_a_due_value_start_one_refresh() {
    explore(|| {
        let world = World::new();
        let builder = world.builder().max_capacity(4);
        let cache = builder.refresh_after_write(SECOND).build().unwrap();
        make_due(&world, &cache);
        let read = || assert!(get(&cache, KEY) <= get(&cache, KEY));
        race(&[&read, &read]);
        settle(&cache);
        assert_eq!(world.origin.record().loaded, [KEY]);
        assert_eq!(world.notices(), [(KEY, OLD, RemovalCause::Replaced)]);
    });
}

#[test]
fn a_refresh_does_not_bring_back_an_evicted_key() {
    explore(|| {
        let world = World::new();
        let builder = world.builder().max_capacity(1).refresh_after_write(SECOND);
        let builder = builder.eviction_policy(EvictionPolicy::Lru);
        let cache = builder.build().unwrap();
        make_due(&world, &cache);
        let writer = cache.clone();
        let writer = shuttle::thread::spawn(move || writer.insert(1, OLD));
        let waited = get(&cache, KEY) == NEW;
        writer.join().unwrap();
        settle(&cache);
        let evicted = world.notices().contains(&(KEY, OLD, RemovalCause::Size));
        let renewed = (waited || !evicted).then_some((KEY, NEW));
        world.assert_accounts_for(&cache, [(KEY, OLD), (1, OLD)].into_iter().chain(renewed));
        assert_eq!(cache.len(), 1);
    });
}
