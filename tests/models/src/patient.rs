//! G1 to G4 for `or_load`, whose error stays with its caller, and whose load has no timeout.

use std::time::Duration;

use cortado::ErrorKind;
use shuttle::future::block_on;

use crate::explore::explore;
use crate::fixture::*;

const TIMEOUT: Duration = Duration::from_secs(10);

fn cache(world: &World) -> Loading {
    let builder = world.builder().max_capacity(4).load_timeout(TIMEOUT);
    match pick(&[false, true]) {
        true => builder.max_concurrent_loads(1).build().unwrap(),
        false => builder.build().unwrap(),
    }
}

#[test]
fn an_error_that_stays_with_its_leader_fails_no_follower() {
    explore(|| {
        let world = World::new();
        let cache = cache(&world);
        let fail = || {
            let load = |_| async {
                latency().await;
                Err(())
            };
            let found = block_on(cache.entry(KEY).or_load(load));
            assert!(found.map_or(true, |found| found.value == OLD));
        };
        let read = || assert_eq!(world.ask(&cache, KEY, Way::any()).unwrap(), OLD);
        race(&[&fail, &fail, &read]);
        settle(&cache);
    });
}

#[test]
fn the_timeout_fails_only_the_followers_who_have_one() {
    explore(|| {
        let world = World::new();
        let cache = cache(&world);
        let patient = || assert_eq!(world.ask(&cache, KEY, Way::OrLoad).unwrap(), OLD);
        let timed = || match world.ask(&cache, KEY, Way::Get) {
            Ok(version) => assert_eq!(version, OLD),
            Err(error) => assert!(matches!(
                error.kind(),
                ErrorKind::Timeout | ErrorKind::Overloaded
            )),
        };
        race(&[&patient, &patient, &timed, &|| world.clock.advance(TIMEOUT)]);
        settle(&cache);
    });
}

#[test]
fn a_refresh_in_its_caller_never_undoes_an_invalidation() {
    explore(|| {
        let world = World::new();
        let cache = cache(&world);
        cache.insert(KEY, OLD);
        cache.mark_stale(KEY);
        let read = || _ = world.ask(&cache, KEY, Way::OrLoad).unwrap();
        let write = || {
            world.origin.set(NEW);
            cache.invalidate(KEY);
            assert_eq!(world.ask(&cache, KEY, Way::OrLoad).unwrap(), NEW);
        };
        race(&[&read, &read, &write]);
        settle(&cache);
        assert_eq!(peek(&cache, KEY), Some(NEW));
    });
}
