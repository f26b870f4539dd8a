//! G3: once a write returns, no load that began before it is stored or joined.

use cortado::Op;
use shuttle::future::block_on;

use crate::explore::explore;
use crate::fixture::*;

fn tagged(world: &World) -> Loading {
    let builder = world.builder().max_capacity(4);
    builder.tags(|_| vec!["tag".to_owned()]).build().unwrap()
}

fn wins_over_a_load(write: fn(&Loading)) {
    explore(move || {
        let world = World::new();
        let cache = pick(&[tagged, |world: &World| world.loading(4)]);
        race_with_a_load(&world, &cache(&world), write);
    });
}

fn race_with_a_load(world: &World, cache: &Loading, write: fn(&Loading)) {
    if pick(&[false, false, true]) {
        cache.insert(KEY, OLD);
        cache.mark_stale(KEY);
    }
    let read = || world.ask(cache, KEY, Way::any()).unwrap();
    race(&[&|| _ = read(), &|| {
        world.origin.set(NEW);
        write(cache);
        assert_eq!(read(), NEW);
    }]);
    settle(cache);
    assert_ne!(peek(cache, KEY), Some(OLD));
}

#[test]
fn insert_wins_over_a_load() {
    wins_over_a_load(|cache| cache.insert(KEY, NEW));
}

#[test]
fn compute_wins_over_a_load() {
    wins_over_a_load(|cache| _ = cache.compute(KEY, |_| Op::Put(NEW)));
}

#[test]
fn invalidate_wins_over_a_load() {
    wins_over_a_load(|cache| _ = cache.invalidate(KEY));
}

#[test]
fn invalidate_all_wins_over_a_load() {
    wins_over_a_load(|cache| cache.invalidate_all());
}

#[test]
fn invalidate_if_wins_over_a_load() {
    wins_over_a_load(|cache| cache.invalidate_if(|_, version| *version == OLD));
}

#[test]
fn write_with_wins_over_a_load() {
    wins_over_a_load(|cache| {
        block_on(cache.write_with(KEY, |_| async { Ok(Op::Put(NEW)) })).unwrap();
    });
}

#[test]
fn invalidate_tag_wins_over_a_load() {
    explore(|| {
        let world = World::new();
        race_with_a_load(&world, &tagged(&world), |cache| cache.invalidate_tag("tag"));
    });
}

#[test]
fn mark_stale_wins_over_a_load() {
    explore(|| {
        let world = World::new();
        let cache = world.loading(4);
        race(&[&|| _ = world.ask(&cache, KEY, Way::any()).unwrap(), &|| {
            world.origin.set(NEW);
            cache.mark_stale(KEY);
        }]);
        // An old value may be served once more, but that read must renew it.
        get(&cache, KEY);
        settle(&cache);
        assert_eq!(peek(&cache, KEY), Some(NEW));
    });
}
