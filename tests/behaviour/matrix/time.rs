//! Expiry, of each kind.

use cortado::Op;
use cortado::RemovalCause::{Expired, Replaced};

use super::*;
use crate::support::*;

#[test]
fn g11_a_value_is_hidden_the_moment_that_it_expires_and_then_dropped() {
    each(expiring, async |it| {
        it.cache.insert(KEY, plain(1));
        it.clock.advance(LIFE - millis(1));
        it.expect([]).await;
        assert_eq!(it.cache.peek(KEY).unwrap().expires_in, Some(millis(1)));

        it.clock.advance(millis(1));
        assert_eq!(it.cache.iter().count(), 0);
        assert_eq!(it.cache.get_if_present(KEY), None);
        assert!(it.cache.hottest(1).is_empty());
        it.clock.advance(PROMPTLY);
        it.expect([(KEY, plain(1), Expired)]).await;
        assert_eq!((it.cache.len(), it.cache.stats().expirations), (0, 1));
    });
}

#[test]
fn g11_an_async_cache_drops_an_expired_value_with_no_calls() {
    each(
        |setup| expiring(setup) && on_tokio(setup),
        async |it| {
            it.cache.insert(KEY, plain(1));
            run_tasks().await;
            it.clock.advance(LIFE + PROMPTLY);
            run_tasks().await;
            assert_eq!(it.cache.stats().expirations, 1);
            it.expect([(KEY, plain(1), Expired)]).await;
        },
    );
}

#[test]
fn a_write_restarts_a_lifetime_and_a_read_does_where_it_should() {
    each(expiring, async |it| {
        let left = || it.cache.peek(KEY).unwrap().expires_in;
        it.cache.insert(KEY, plain(1));
        it.clock.advance(LIFE / 2);
        it.cache.insert(KEY, plain(2));
        assert_eq!(left(), Some(LIFE));

        it.clock.advance(LIFE * 3 / 4);
        it.expect([(KEY, plain(1), Replaced)]).await;
        assert_eq!(it.cache.get_if_present(KEY), Some(plain(2)));
        let by_reads = matches!(it.setup.lifetime, Lifetime::Access(_) | Lifetime::Trait(_));
        assert_eq!(left(), Some(if by_reads { LIFE } else { LIFE / 4 }));
    });
}

#[test]
fn g9_every_write_treats_an_expired_value_as_absent() {
    each(expiring, async |it| {
        (0..4).for_each(|key| it.cache.insert(key, plain(key)));
        it.clock.advance(LIFE);
        it.cache.insert(0, plain(10));
        assert_eq!(it.cache.insert_if_absent(1, plain(11)), None);
        let fill_gap = |old: Option<&u64>| old.map_or(Op::Put(plain(12)), |_| Op::Keep);
        assert_eq!(it.cache.compute(2, fill_gap), Some(plain(12)));
        assert_eq!(it.cache.invalidate(3), None);
        it.expect((0..4).map(|key| (key, plain(key), Expired)))
            .await;
        assert_eq!(it.cache.len(), 3);
    });
}
