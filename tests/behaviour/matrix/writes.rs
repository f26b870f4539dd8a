//! Direct writes and reads.

use cortado::Op;
use cortado::RemovalCause::{Explicit, Replaced};

use super::*;
use crate::support::*;

#[test]
fn g9_a_value_is_served_until_it_is_replaced_or_invalidated() {
    each(any, async |it| {
        assert_eq!(it.cache.get_if_present(KEY), None);
        it.cache.insert(KEY, plain(1));
        assert_eq!(it.cache.get_if_present(KEY), Some(plain(1)));
        it.cache.insert(KEY, plain(2));
        it.expect([(KEY, plain(1), Replaced)]).await;
        assert_eq!(it.cache.invalidate(KEY), Some(plain(2)));
        assert_eq!(it.cache.invalidate(KEY), None);
        it.expect([(KEY, plain(2), Explicit)]).await;
        assert_eq!((it.cache.len(), it.cache.weighted_size()), (0, 0));
        assert_eq!((it.cache.stats().hits, it.cache.stats().misses), (1, 1));
    });
}

#[test]
fn insert_if_absent_keeps_the_first_value() {
    each(any, async |it| {
        assert_eq!(it.cache.insert_if_absent(KEY, plain(1)), None);
        assert_eq!(it.cache.insert_if_absent(KEY, plain(2)), Some(plain(1)));
        assert_eq!(held(&it.cache, KEY), Some(plain(1)));
    });
}

#[test]
fn compute_puts_keeps_and_removes() {
    each(any, async |it| {
        let steps = [
            (None, Op::Put(plain(1)), Some(plain(1))),
            (Some(plain(1)), Op::Keep, Some(plain(1))),
            (Some(plain(1)), Op::Put(plain(2)), Some(plain(2))),
            (Some(plain(2)), Op::Remove, None),
        ];
        for (before, op, after) in steps {
            let computed = it.cache.compute(KEY, |old| {
                assert_eq!(old.copied(), before);
                op.clone()
            });
            assert_eq!((computed, held(&it.cache, KEY)), (after, after));
        }
        it.expect([(KEY, plain(1), Replaced), (KEY, plain(2), Explicit)])
            .await;
    });
}

#[test]
fn invalidate_if_removes_what_matches_and_invalidate_all_the_rest() {
    each(any, async |it| {
        let removed = |key| (key, plain(key), Explicit);
        (0..4).for_each(|key| it.cache.insert(key, plain(key)));
        it.cache
            .invalidate_if(|key, value| *key == 0 || *value == plain(3));
        it.expect([0, 3].map(removed)).await;
        let mut left: Vec<_> = it.cache.iter().collect();
        left.sort_unstable();
        assert_eq!(left, [(1, plain(1)), (2, plain(2))]);

        it.cache.invalidate_all();
        assert_eq!(it.cache.iter().count(), 0);
        it.cache.insert(1, plain(9));
        it.expect([1, 2].map(removed)).await;
        assert_eq!((it.cache.len(), it.cache.weighted_size()), (1, 1));
    });
}

#[test]
fn hottest_and_coldest_list_each_entry_once() {
    each(any, async |it| {
        (0..4).for_each(|key| it.cache.insert(key, plain(key)));
        for listed in [it.cache.hottest(9), it.cache.coldest(9)] {
            let mut listed: Vec<_> = listed.iter().map(|(key, e)| (*key, e.value)).collect();
            listed.sort_unstable();
            assert_eq!(listed, [0, 1, 2, 3].map(|key| (key, plain(key))));
        }
        assert_eq!(it.cache.hottest(2).len(), 2);
        assert_eq!(it.cache.coldest(3).len(), 3);
    });
}
