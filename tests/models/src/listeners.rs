//! G9 and G12 for the async listener.

use std::future::pending;
use std::sync::Arc;

use cortado::AsyncCache;
use shuttle::future::block_on;
use shuttle::sync::mpsc;
use shuttle::thread;

use crate::explore::explore;
use crate::fixture::*;

/// A cache whose listener calls an origin with each key that leaves.
fn listening(world: &World) -> (Loading, Origin) {
    let heard = Origin::default();
    let record = heard.clone();
    let builder = world.builder().async_removal_listener(move |key, _, _| {
        let record = record.clone();
        async move { _ = record.call(&[key]).await }
    });
    (builder.max_capacity(8).build().unwrap(), heard)
}

#[test]
fn async_notices_run_one_at_a_time_in_order_and_settle_waits_for_them() {
    explore(|| {
        let world = World::new();
        let (cache, heard) = listening(&world);
        (0..4).for_each(|key| cache.insert(key, OLD));
        let remove = |keys: [Key; 2]| keys.into_iter().for_each(|key| _ = cache.invalidate(key));
        race(&[&|| remove([0, 1]), &|| remove([2, 3])]);
        block_on(cache.settle());

        let heard = heard.record();
        assert_eq!((heard.running, heard.most_running), (0, 1));
        let by_thread = heard.loaded.into_iter().partition(|key| *key < 2);
        assert_eq!(by_thread, (vec![0, 1], vec![2, 3]));
    });
}

#[test]
fn async_notices_arrive_with_no_further_call() {
    explore(|| {
        let world = World::new();
        let (send, heard) = mpsc::channel();
        let builder = world.builder().async_removal_listener(move |key, _, _| {
            let send = send.clone();
            async move {
                latency().await;
                send.send(key).unwrap();
            }
        });
        let cache = builder.max_capacity(1).build().unwrap();
        let write = |key| cache.insert(key, OLD);
        race(&[&|| (0..2).for_each(write), &|| write(2)]);

        let mut keys = Vec::from_iter(heard.iter().take(2));
        keys.extend(cache.iter().map(|(key, _)| key));
        keys.sort();
        assert_eq!(keys, [0, 1, 2]);
    });
}

#[test]
fn the_last_handle_drops_a_hung_async_listener_and_its_queue() {
    explore(|| {
        let (world, value) = (World::new(), Arc::new(()));
        let builder = AsyncCache::builder().max_capacity(2).seed(0);
        let builder = builder.async_removal_listener(|_, value, _| async move {
            let _value = value;
            pending().await
        });
        let cache = builder.clock(world.clock).build().unwrap();
        let (other, copy) = (cache.clone(), value.clone());
        thread::spawn(move || (0..2).for_each(|_| other.insert(KEY, copy.clone())));
        cache.insert(KEY, value.clone());
        drop(cache);
        // A leak spins here until the step limit, and a task that stays is a deadlock.
        while Arc::strong_count(&value) > 1 {
            thread::yield_now();
        }
    });
}
