//! G1, G2 and G3 when loads hang or fail: timeouts and back-off.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use cortado::{Error, ErrorKind, LoadError};
use shuttle::future::block_on;
use shuttle::sync::mpsc;

use crate::explore::explore;
use crate::fixture::*;

const TIMEOUT: Duration = Duration::from_secs(10);

/// Reads `KEY` with a loader of the caller's own, in any way that can time out.
fn read_with(
    cache: &Loading,
    load: impl Future<Output = Result<Version, LoadError>> + Send + 'static,
) -> Result<Version, Error> {
    match pick(&[Way::Get, Way::Inline, Way::Bulk]) {
        Way::Get => block_on(cache.get_with(KEY, |_| load)),
        Way::Inline => block_on(cache.get_with_inline(KEY, load)),
        _ => {
            let load = |_| async { Ok(vec![(KEY, load.await?)]) };
            block_on(cache.get_all_with([KEY], load)).map(|values| values[&KEY])
        }
    }
}

fn timed(world: &World) -> Loading {
    let builder = world.builder().max_capacity(4).load_timeout(TIMEOUT);
    match pick(&[false, true]) {
        true => builder.max_concurrent_loads(1).build().unwrap(),
        false => builder.build().unwrap(),
    }
}

#[test]
fn a_hung_load_times_out_and_frees_its_key() {
    explore(|| {
        let world = World::new();
        let (cache, held) = (timed(&world), Arc::new(()));
        let (began, running) = mpsc::channel();
        shuttle::thread::scope(|scope| {
            let copy = held.clone();
            let hang = async move {
                let _held = copy;
                began.send(()).unwrap();
                pending().await
            };
            scope.spawn(|| {
                let outcome = read_with(&cache, hang);
                assert_eq!(outcome.unwrap_err().kind(), ErrorKind::Timeout);
            });
            running.recv().unwrap();
            // It joins the hung load, or comes too late for it and starts another.
            scope.spawn(|| match block_on(cache.get(KEY)) {
                Ok(version) => assert_eq!(version, OLD),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Timeout),
            });
            // The load may read its deadline after its first poll, so time must keep passing.
            while Arc::strong_count(&held) > 1 && cache.stats().load_failures == 0 {
                world.clock.advance(TIMEOUT);
                shuttle::thread::yield_now();
            }
        });
        settle(&cache);
        assert_eq!(Arc::strong_count(&held), 1);
        assert_eq!(get(&cache, KEY), OLD);
    });
}

#[test]
fn a_load_that_ends_as_it_times_out_is_either_stored_or_failed() {
    explore(|| {
        let world = World::new();
        let cache = timed(&world);
        let read = || {
            let way = pick(&[Way::Get, Way::Inline, Way::Bulk]);
            match world.ask(&cache, KEY, way) {
                Ok(_) => assert_eq!(peek(&cache, KEY), Some(OLD)),
                Err(error) => {
                    // A load whose time runs out before its turn may be refused instead.
                    assert!(matches!(
                        error.kind(),
                        ErrorKind::Timeout | ErrorKind::Overloaded
                    ));
                    settle(&cache);
                    assert_eq!(peek(&cache, KEY), None);
                }
            }
        };
        race(&[&read, &|| world.clock.advance(TIMEOUT)]);
        settle(&cache);
        assert_eq!(get(&cache, KEY), OLD);
    });
}

fn backing_off(world: &World) -> Loading {
    let builder = world.builder().max_capacity(4);
    builder.failure_backoff(SECOND, SECOND).build().unwrap()
}

/// Reads `KEY` with a loader that fails while the origin's version is `OLD`.
fn read_while_down(world: &World, cache: &Loading) -> Result<Version, ErrorKind> {
    let origin = world.origin.clone();
    let load = async move {
        match origin.call(&[KEY]).await {
            OLD => Err("down".into()),
            version => Ok(version),
        }
    };
    // Not in bulk, which would take the key over from an inline load and load it again.
    let outcome = match pick(&[false, true]) {
        true => block_on(cache.get_with_inline(KEY, load)),
        false => block_on(cache.get_with(KEY, |_| load)),
    };
    outcome.map_err(|error| error.kind())
}

#[test]
fn no_caller_slips_between_a_failure_and_its_back_off() {
    explore(|| {
        let world = World::new();
        let cache = backing_off(&world);
        let read = || assert_eq!(read_while_down(&world, &cache), Err(ErrorKind::Load));
        race(&[&read, &read, &read]);
        settle(&cache);
        assert_eq!(world.origin.record().loaded, [KEY]);
    });
}

#[test]
fn an_invalidation_leaves_no_back_off_from_an_earlier_load() {
    explore(|| {
        let world = World::new();
        let cache = backing_off(&world);
        let repair = || {
            world.origin.set(NEW);
            match pick(&[false, true]) {
                true => cache.invalidate_all(),
                false => _ = cache.invalidate(KEY),
            }
            assert_eq!(read_while_down(&world, &cache), Ok(NEW));
        };
        race(&[&|| _ = read_while_down(&world, &cache), &repair]);
        settle(&cache);
        assert_eq!(peek(&cache, KEY), Some(NEW));
    });
}

#[test]
fn callers_share_one_retry_when_a_back_off_ends() {
    explore(|| {
        let world = World::new();
        let cache = backing_off(&world);
        assert_eq!(read_while_down(&world, &cache), Err(ErrorKind::Load));
        world.origin.set(NEW);
        let wait_and_read = || {
            // Long enough, at times, for the record to be due for removal.
            world.clock.advance(pick(&[SECOND, 5 * SECOND]));
            assert_eq!(read_while_down(&world, &cache), Ok(NEW));
        };
        race(&[&|| _ = read_while_down(&world, &cache), &wait_and_read]);
        settle(&cache);
        assert_eq!(world.origin.record().loaded, [KEY; 2]);
    });
}
