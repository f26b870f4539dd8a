//! G2, G7 and G12: a caller may go at any await, and the last handle at any moment.

use std::future::pending;
use std::sync::Arc;

use cortado::{AsyncCache, Clock, Loader, Op};
use shuttle::future::block_on;
use shuttle::thread;

use crate::explore::explore;
use crate::fixture::*;

fn harms_nobody(leave: fn(&Loading, Origin)) {
    explore(move || {
        let world = World::new();
        let cache = world.loading(4);
        race(&[&|| leave(&cache, world.origin.clone()), &|| {
            assert_eq!(get(&cache, KEY), OLD)
        }]);
        settle(&cache);
        let loaded = world.origin.record().loaded;
        assert_eq!(loaded.iter().filter(|key| **key == KEY).count(), 1);
        world.assert_accounts_for(&cache, loaded.into_iter().map(|key| (key, OLD)));
    });
}

#[test]
fn a_dropped_get_with_is_still_loaded_once() {
    harms_nobody(|cache, origin| {
        abandon(cache.get_with(KEY, |key| async move { origin.load(&key).await }))
    });
}

#[test]
fn a_dropped_bulk_call_is_still_loaded_once() {
    harms_nobody(|cache, _| abandon(cache.get_all([KEY, 1])));
}

#[test]
fn a_dropped_inline_caller_hands_its_load_to_a_waiter() {
    explore(|| {
        let world = World::new();
        let cache = world.loading(4);
        let leave = || abandon(cache.get_with_inline(KEY, world.origin.load(&KEY)));
        let stay = || assert_eq!(world.ask(&cache, KEY, Way::any()).unwrap(), OLD);
        race(&[&leave, &stay, &stay]);
        settle(&cache);
        assert!(peek(&cache, KEY).is_none_or(|version| version == OLD));
        assert_eq!(get(&cache, KEY), OLD);
    });
}

#[test]
fn the_turn_passes_on_when_the_waiter_that_was_handed_it_is_dropped_too() {
    explore(|| {
        let world = World::new();
        let builder = world.builder().max_capacity(4);
        let cache = match pick(&[false, true]) {
            true => builder.max_concurrent_loads(1).build().unwrap(),
            false => builder.build().unwrap(),
        };
        let leave = || abandon(cache.get_with_inline(KEY, pending()));
        let stay = || {
            let way = pick(&[Way::Get, Way::Inline, Way::OrLoad]);
            assert_eq!(world.ask(&cache, KEY, way).unwrap(), OLD);
        };
        race(&[&leave, &leave, &stay, &stay]);
        settle(&cache);
        assert_eq!(world.origin.record().loaded, [KEY]);
        assert_eq!(peek(&cache, KEY), Some(OLD));
    });
}

#[test]
fn dropped_writes_finish_one_at_a_time_and_leave_nothing_stale() {
    explore(|| {
        let world = World::new();
        let (cache, writes) = (world.loading(4), Origin::default());
        let write = |version| {
            let (origin, writes) = (world.origin.clone(), writes.clone());
            abandon(cache.write_with(KEY, move |key| async move {
                origin.set(version);
                writes.call(&[key]).await;
                Ok(Op::Put(version))
            }));
        };
        race(&[&|| write(1), &|| write(2), &|| _ = get(&cache, KEY)]);
        settle(&cache);
        let writes = writes.record();
        assert_eq!((writes.loaded.len(), writes.most_running), (2, 1));
        assert_eq!(get(&cache, KEY), world.origin.record().version);
    });
}

#[test]
fn the_last_handle_may_go_during_maintenance_and_a_load() {
    explore(|| {
        let (value, clock) = (Arc::new(()), Clock::manual());
        let builder = AsyncCache::builder().max_capacity(2).seed(0);
        let builder = builder.clock(clock.clone()).expire_after_write(SECOND);
        let cache = builder.build().unwrap();
        let (other, copy) = (cache.clone(), value.clone());
        thread::spawn(move || {
            (1..4).for_each(|key| other.insert(key, copy.clone()));
            other.invalidate_all();
        });
        let held = value.clone();
        abandon(cache.get_with(KEY, |_| async {
            pending::<()>().await;
            Ok(held)
        }));
        cache.insert(4, value.clone());
        clock.advance(SECOND);
        drop(cache);
        // A leak spins here until the step limit, and a task that stays is a deadlock.
        while Arc::strong_count(&value) > 1 {
            thread::yield_now();
        }
    });
}

#[test]
fn a_write_finishes_though_its_cache_is_dropped() {
    explore(|| {
        let world = World::new();
        let cache = world.loading(4);
        let (done, finished) = shuttle::sync::mpsc::channel();
        for version in [OLD, NEW] {
            let done = done.clone();
            abandon(cache.write_with(KEY, move |_| async move {
                latency().await;
                done.send(version).unwrap();
                Ok(Op::Put(version))
            }));
        }
        if pick(&[false, true]) {
            block_on(cache.close());
        }
        drop((cache, done));
        assert_eq!(Vec::from_iter(finished), [OLD, NEW]);
    });
}
