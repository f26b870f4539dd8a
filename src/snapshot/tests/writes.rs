//! A snapshot never undoes a write.

use std::cell::RefCell;

use serde::Serializer;

use super::*;
use crate::AsyncCache;

#[test]
fn g3_a_snapshot_has_no_value_that_was_invalidated_or_replaced_before_it() {
    let old = filled(sized(10), 5);
    old.invalidate_all();
    (5..8).for_each(|key| old.insert(key, key));
    old.invalidate(5);
    old.insert(6, 60);
    let cache = Shelf::of(&old).warm(sized(10), secs(0));
    assert_eq!(
        (keys(&cache), cache.get_if_present(6)),
        (vec![6, 7], Some(60))
    );
}

#[tokio::test(start_paused = true)]
async fn g3_a_restore_is_refused_after_any_write_but_not_after_a_miss() {
    let shelf = Shelf::of(&filled(sized(10), 3));
    for write in 0..=7 {
        let cache = AsyncCache::<u64, u64>::builder()
            .max_capacity(10)
            .build()
            .unwrap();
        assert_eq!(cache.get_if_present(1), None);
        match write {
            0 => cache.insert(9, 9),
            1 => assert_eq!(cache.invalidate(1), None),
            2 => cache.invalidate_all(),
            3 => cache.invalidate_if(|_, _| true),
            4 => cache.mark_stale(1),
            5 => cache.invalidate_tag("any"),
            6 => assert_eq!(cache.get_with(9, |_| async { Ok(9) }).await.unwrap(), 9),
            _ => assert_eq!(shelf.restore(&cache, secs(0)).unwrap(), 3),
        }
        let before = keys(&cache);
        let refusal = shelf.restore(&cache, secs(0)).map_err(|error| error.kind());
        assert_eq!(
            (refusal, keys(&cache)),
            (Err(Kind::AlreadyWritten), before),
            "{write}"
        );
    }
}

thread_local! {
    /// What users' code does when it is next called.
    static MEDDLE: RefCell<Option<Box<dyn FnOnce()>>> = const { RefCell::new(None) };
}

fn meddle() {
    MEDDLE.take().into_iter().for_each(|meddle| meddle());
}

#[test]
fn g3_a_write_during_a_restore_stops_it() {
    let shelf = Shelf::of(&filled(
        sized(10).eviction_policy(crate::EvictionPolicy::Lru),
        5,
    ));
    let weigher = |&key: &u64, _: &u64| {
        if key == 2 {
            meddle();
        }
        1
    };
    let cache = sized(10).weigher(weigher).build().unwrap();
    let writer = cache.clone();
    MEDDLE.set(Some(Box::new(move || {
        assert_eq!(writer.invalidate(2), None)
    })));
    let error = shelf.restore(&cache, secs(0)).unwrap_err();
    assert_eq!(
        (error.kind(), keys(&cache)),
        (Kind::Interrupted, vec![3, 4])
    );
}

#[test]
fn g8_serialize_runs_with_no_lock_held_and_may_write_to_the_cache() {
    #[derive(Clone)]
    struct Meddler(u64);
    impl Serialize for Meddler {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            meddle();
            serializer.serialize_u64(self.0)
        }
    }
    let old = Cache::builder().max_capacity(1_000).build().unwrap();
    (0..100_u64).for_each(|key| old.insert(key, Meddler(0)));
    let writer = old.clone();
    MEDDLE.set(Some(Box::new(move || {
        (0..100).for_each(|key| writer.insert(key, Meddler(1)));
    })));
    let cache = Shelf::of(&old).warm(sized(1_000), secs(0));
    let rewritten: u64 = cache.iter().map(|(_, value)| value).sum();
    assert_eq!((cache.len(), rewritten), (100, 99));
}
