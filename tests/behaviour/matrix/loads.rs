//! Loads and write-through.

use std::collections::HashMap;

use cortado::RemovalCause::{Expired, Explicit, Replaced};
use cortado::{ErrorKind, Op};

use super::*;
use crate::origin::Fate;
use crate::support::*;

#[test]
fn g1_a_loaded_value_is_cached_and_an_error_is_not() {
    each(any, async |it| {
        it.origin.write(KEY, plain(1));
        it.origin.set_fate(Fate::Fail);
        assert_eq!(kind(it.load(KEY).await), ErrorKind::Load);
        it.origin.set_fate(Fate::Answer);
        assert_eq!(it.load(KEY).await.unwrap(), plain(1));
        assert_eq!(at_once(it.load(KEY)).unwrap(), plain(1));
        let stats = it.cache.stats();
        assert_eq!((stats.hits, stats.misses), (1, 2));
        assert_eq!((stats.loads, stats.load_failures), (2, 1));
    });
}

#[test]
fn g11_an_expired_value_is_loaded_again() {
    each(expiring, async |it| {
        for value in [plain(1), plain(2)] {
            it.clock.advance(LIFE);
            it.origin.write(KEY, value);
            assert_eq!(it.load(KEY).await.unwrap(), value);
        }
        it.expect([(KEY, plain(1), Expired)]).await;
    });
}

#[test]
fn g3_callers_share_a_load_and_a_write_beats_it() {
    each(on_tokio, async |it| {
        it.origin.write(KEY, plain(1));
        let slow = it.origin.stall_next_read();
        let callers = [waiting(it.load(KEY)), waiting(it.load(KEY))];
        it.cache.insert(KEY, plain(2));
        slow.release();
        it.expect([]).await;
        for caller in callers {
            assert_eq!(at_once(caller).unwrap(), plain(1));
        }
        assert_eq!(held(&it.cache, KEY), Some(plain(2)));
        assert_eq!(it.origin.reads(), 1);
    });
}

#[test]
fn g6_a_bulk_load_asks_for_what_is_missing_and_keeps_what_it_asked_for() {
    each(on_tokio, async |it| {
        let cache = it.on_tokio.as_ref().unwrap();
        cache.insert(0, plain(0));
        let found = cache.get_all_with([0_u64, 1, 1, 2], |mut keys| {
            keys.sort_unstable();
            assert_eq!(keys, [1, 2]);
            async { Ok(vec![(3, plain(3)), (1, plain(1))]) }
        });
        let expected = HashMap::from([(0, plain(0)), (1, plain(1))]);
        assert_eq!(found.await.unwrap(), expected);
        assert_eq!(cache.iter().collect::<HashMap<_, _>>(), expected);
    });
}

#[test]
fn g7_a_write_through_stores_and_a_failed_one_invalidates() {
    each(on_tokio, async |it| {
        let cache = it.on_tokio.as_ref().unwrap();
        cache.insert(KEY, plain(1));
        let stored = cache.write_with(KEY, |_| async { Ok(Op::Put(plain(2))) });
        stored.await.unwrap();
        assert_eq!(held(cache, KEY), Some(plain(2)));
        let failed = cache.write_with(KEY, |_| async { Err("refused".into()) });
        assert_eq!(kind(failed.await), ErrorKind::Load);
        assert_eq!(held(cache, KEY), None);
        it.expect([(KEY, plain(1), Replaced), (KEY, plain(2), Explicit)])
            .await;
    });
}
