//! G1, G6 and G15: one load for each key, one outcome for all, and stats that add up.

use std::panic::resume_unwind;
use std::time::Duration;

use cortado::{ErrorKind, LoadError};
use shuttle::future::block_on;
use shuttle::thread;

use crate::explore::explore;
use crate::fixture::*;

#[test]
fn callers_of_a_missing_key_share_one_load() {
    explore(|| {
        let world = World::new();
        let cache = world.loading(4);
        let ways = pick(&[
            [Way::Get, Way::Inline],
            [Way::Get, Way::Bulk],
            [Way::Blocking; 2],
        ]);
        let read = || assert_eq!(world.ask(&cache, KEY, pick(&ways)).unwrap(), OLD);
        race(&[&read, &read, &read]);
        settle(&cache);
        assert_eq!(world.origin.record().loaded, [KEY]);
        let stats = cache.stats();
        assert_eq!((stats.requests(), stats.misses), (3, stats.joined + 1));
        world.assert_accounts_for(&cache, [(KEY, OLD)]);
    });
}

#[test]
fn a_failure_or_panic_reaches_every_waiter_and_frees_the_key() {
    explore(|| {
        let world = World::new();
        let cache = world.loading(4);
        let panics = pick(&[false, true]);
        let load = move |_| async move {
            latency().await;
            if panics {
                // This skips the panic hook, which would fail the model.
                resume_unwind(Box::new("on purpose"));
            }
            Err(LoadError::from("down"))
        };
        let read = || {
            let error = block_on(cache.get_with(KEY, load)).unwrap_err();
            assert_eq!(error.kind() == ErrorKind::Panicked, panics);
        };
        race(&[&read, &read]);
        let stats = cache.stats();
        assert_eq!(stats.load_failures + stats.joined, 2);
        assert_eq!(get(&cache, KEY), OLD);
        settle(&cache);
    });
}

#[test]
fn bulk_and_single_loads_ask_for_each_key_once() {
    explore(|| {
        let world = World::new();
        let cache = world.loading(4);
        let bulk = |keys: [Key; 2]| {
            let values = block_on(cache.get_all(keys)).unwrap();
            assert_eq!(values, keys.map(|key| (key, OLD)).into());
        };
        race(&[&|| bulk([0, 1]), &|| bulk([2, 1]), &|| {
            assert_eq!(get(&cache, pick(&[0, 1])), OLD)
        }]);
        settle(&cache);
        let mut loaded = world.origin.record().loaded;
        loaded.sort();
        assert_eq!(loaded, [0, 1, 2]);
        assert_eq!(cache.len(), 3);
    });
}

#[test]
fn batched_callers_each_get_their_key_from_one_load() {
    const WAIT: Duration = Duration::from_millis(1);
    explore(|| {
        let world = World::new();
        let builder = world.builder().max_capacity(4).batch_loads(2, WAIT);
        let cache = builder.load_timeout(Duration::MAX).build().unwrap();
        let read = |key| assert_eq!(get(&cache, key), OLD);
        let tick = || {
            while world.origin.record().loaded.len() < 3 {
                world.clock.advance(WAIT);
                thread::yield_now();
            }
        };
        race(&[&|| read(0), &|| read(1), &|| read(2), &tick]);
        settle(&cache);
        let mut loaded = world.origin.record().loaded;
        loaded.sort();
        assert_eq!(loaded, [0, 1, 2]);
    });
}

#[test]
fn no_load_runs_once_close_has_returned() {
    explore(|| {
        let world = World::new();
        let cache = world.loading(4);
        // `or_load` has no way to fail, so it goes on loading.
        let way = pick(&[
            Way::Get,
            Way::Inline,
            Way::OrSpawn,
            Way::Bulk,
            Way::Blocking,
            Way::Reload,
        ]);
        let read = || match world.ask(&cache, KEY, way) {
            Ok(version) => assert_eq!(version, OLD),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Closed),
        };
        race(&[&read, &|| {
            block_on(cache.close());
            assert_eq!(world.origin.record().running, 0);
            world.origin.set(NEW);
        }]);
        settle(&cache);
    });
}
