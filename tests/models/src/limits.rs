//! The limiter, and G5: loads that wait for loads never hang.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker};

use cortado::ErrorKind;
use shuttle::future::block_on;
use shuttle::sync::{Mutex, mpsc};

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
        let read = |key| match world.ask(
            &cache,
            key,
            pick(&[Way::Get, Way::Inline, Way::OrLoad, Way::Bulk]),
        ) {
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

/// Holds one load until it is opened.
#[derive(Clone, Default)]
struct Gate(Arc<Mutex<(bool, Option<Waker>)>>);

impl Gate {
    fn open(&self) {
        let (_, waker) = std::mem::replace(&mut *self.0.lock().unwrap(), (true, None));
        waker.into_iter().for_each(Waker::wake);
    }

    async fn opened(&self) {
        poll_fn(|cx| match &mut *self.0.lock().unwrap() {
            (true, _) => Poll::Ready(()),
            (false, waker) => {
                *waker = Some(cx.waker().clone());
                Poll::Pending
            }
        })
        .await;
    }
}

/// Starts a load of `KEY` that waits at the returned gate, and fences it once it runs.
fn fenced_load(cache: &Loading) -> Gate {
    let (gate, (began, running)) = (Gate::default(), mpsc::channel());
    let held = gate.clone();
    abandon(cache.get_with(KEY, move |_| async move {
        began.send(()).unwrap();
        held.opened().await;
        Ok(OLD)
    }));
    running.recv().unwrap();
    cache.invalidate(KEY);
    gate
}

/// A cache whose `KEY` has both the permits that one key may have.
fn held_back(world: &World) -> (Loading, [Gate; 2]) {
    let builder = world.builder().max_capacity(4).max_concurrent_loads(4);
    let cache = builder.build().unwrap();
    let gates = [fenced_load(&cache), fenced_load(&cache)];
    world.origin.set(NEW);
    (cache, gates)
}

#[test]
fn a_key_held_back_by_its_fenced_loads_is_loaded_once_when_either_ends() {
    explore(|| {
        let world = World::new();
        let (cache, gates) = held_back(&world);
        let first = pick(&[0, 1]);
        let read = || {
            let way = pick(&[Way::Get, Way::Inline, Way::OrLoad]);
            assert_eq!(world.ask(&cache, KEY, way).unwrap(), NEW);
        };
        race(&[&read, &read, &|| {
            assert_eq!(world.origin.record().loaded, []);
            gates[first].open();
        }]);
        gates[1 - first].open();
        settle(&cache);
        assert_eq!(world.origin.record().loaded, [KEY]);
        assert_eq!(peek(&cache, KEY), Some(NEW));
    });
}

#[test]
fn a_held_back_key_is_served_though_callers_leave_and_it_is_invalidated_again() {
    explore(|| {
        let world = World::new();
        let (cache, gates) = held_back(&world);
        let write_and_read = || {
            world.origin.set(NEW + 1);
            cache.invalidate(KEY);
            assert_eq!(world.ask(&cache, KEY, Way::any()).unwrap(), NEW + 1);
        };
        let open = || gates.iter().for_each(Gate::open);
        race(&[&|| abandon(cache.get(KEY)), &write_and_read, &open]);
        settle(&cache);
        assert_eq!(get(&cache, KEY), NEW + 1);
    });
}
