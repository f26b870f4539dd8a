//! The limiter, and G5: loads that wait for loads never hang.

use std::pin::Pin;

use cortado::ErrorKind;
use shuttle::future::block_on;

use crate::explore::explore;
use crate::fixture::*;

/// Loads `key` with a loader that awaits `inner`.
fn nested(
    cache: &Loading,
    key: Key,
    inner: impl Future<Output = Version> + Send + 'static,
) -> Version {
    block_on(cache.get_with(key, |_| async {
        latency().await;
        Ok(inner.await)
    }))
    .unwrap()
}

fn limited(world: &World, queue: usize) -> Loading {
    let builder = world.builder().max_capacity(4).max_concurrent_loads(1);
    builder.max_queued_loads(queue).build().unwrap()
}

#[test]
fn the_limit_holds_and_every_queued_load_gets_its_turn() {
    explore(|| {
        let world = World::new();
        let queue = pick(&[1, 2]);
        let cache = limited(&world, queue);
        let read = |key| match world.ask(&cache, key, pick(&[Way::Get, Way::Inline, Way::Bulk])) {
            Ok(_) => assert_eq!(peek(&cache, key), Some(OLD)),
            Err(error) => assert_eq!((error.kind(), queue), (ErrorKind::Overloaded, 1)),
        };
        race(&[&|| read(0), &|| read(1), &|| read(2)]);
        settle(&cache);
        assert_eq!(world.origin.record().most_running, 1);
        assert!(cache.len() >= 2);
    });
}

#[test]
fn a_load_that_the_only_permit_waits_for_still_runs() {
    explore(|| {
        let world = World::new();
        let cache = limited(&world, 4);
        let outer = |key| {
            let inner = cache.clone();
            let inner = async move { inner.get(KEY).await.unwrap() };
            assert_eq!(nested(&cache, key, inner), OLD);
        };
        race(&[&|| outer(1), &|| outer(2), &|| _ = get(&cache, KEY)]);
        settle(&cache);
        assert_eq!(world.origin.record().loaded, [KEY]);
    });
}

#[test]
fn loaders_that_await_each_other_are_told_of_the_cycle() {
    explore(|| {
        let world = World::new();
        let cache = pick(&[
            |world: &World| limited(world, 4),
            |world: &World| world.loading(4),
        ])(&world);
        let load = |key| assert_eq!(block_on(in_a_ring(cache.clone(), key)), NEW);
        race(&[&|| load(0), &|| load(1)]);
        settle(&cache);
    });
}

/// Keys 0 and 1 each load the other. Only being told of the cycle gives `NEW`.
fn in_a_ring(cache: Loading, key: Key) -> Pin<Box<dyn Future<Output = Version> + Send>> {
    let inner = cache.clone();
    let load = move |key: Key| async move {
        latency().await;
        Ok(in_a_ring(inner, 1 - key).await)
    };
    Box::pin(async move {
        cache.get_with(key, load).await.unwrap_or_else(|error| {
            assert_eq!(error.kind(), ErrorKind::Cycle);
            NEW
        })
    })
}
