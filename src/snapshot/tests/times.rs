//! Ages and lifetimes across a restart.

use super::*;
use crate::{AsyncLoadingCache, Expiry, Status};

/// Key 0 is 50 s old, and key 1 is 10 s old.
fn aged(
    options: impl Fn(Builder<u64, u64, ForCache>) -> Builder<u64, u64, ForCache>,
) -> Cache<u64, u64> {
    let clock = Clock::manual();
    let cache = filled(options(on(&clock)), 1);
    clock.advance(secs(40));
    cache.insert(1, 1);
    clock.advance(secs(10));
    cache
}

fn later() -> Builder<u64, u64, ForCache> {
    on(&Clock::manual())
}

/// The age and remaining lifetime of keys 0 and 1, in seconds.
fn times(cache: &Cache<u64, u64>) -> [Option<(u64, Option<u64>)>; 2] {
    let entries = [0, 1].map(|key| cache.peek(key));
    entries.map(|entry| entry.map(|it| (it.age.as_secs(), it.expires_in.map(|at| at.as_secs()))))
}

#[test]
fn downtime_counts_toward_each_age_and_what_expired_is_skipped() {
    let shelf = Shelf::of(&aged(|it| it.expire_after_write(secs(60))));
    let clock = Clock::manual();
    let after = |downtime| shelf.warm(on(&clock).expire_after_write(secs(60)), secs(downtime));
    assert_eq!(
        times(&after(9)),
        [Some((59, Some(1))), Some((19, Some(41)))]
    );
    let cache = after(10);
    assert_eq!(times(&cache), [None, Some((20, Some(40)))]);
    clock.advance(secs(40));
    cache.run_maintenance();
    assert_eq!(cache.len(), 0);
}

#[test]
fn a_wall_clock_that_went_back_counts_as_no_downtime() {
    let shelf = Shelf::of(&aged(|it| it.expire_after_write(secs(60))));
    let cache = later().expire_after_write(secs(60)).build().unwrap();
    cache.restore_at(&shelf.path, || WallTime(secs(5))).unwrap();
    assert_eq!(times(&cache), [Some((50, Some(10))), Some((10, Some(50)))]);
}

#[test]
fn the_public_calls_count_downtime_by_the_system_clock() {
    let shelf = Shelf::of(&aged(|it| it.expire_after_write(secs(60))));
    assert_eq!(later().build().unwrap().restore(&shelf.path).unwrap(), 0);
    aged(|it| it.expire_after_write(secs(86_400)))
        .save(&shelf.path)
        .unwrap();
    assert_eq!(later().build().unwrap().restore(&shelf.path).unwrap(), 2);
}

#[test]
fn a_new_lifetime_shortens_a_saved_one_and_never_lengthens_it() {
    let shelf = Shelf::of(&aged(|it| it.expire_after_write(secs(60))));
    let with = |builder| times(&shelf.warm(builder, secs(5)));
    assert_eq!(
        with(later().expire_after_write(secs(20))),
        [None, Some((15, Some(5)))]
    );
    assert_eq!(
        with(later().expire_after(|_, _| secs(20))),
        [None, Some((15, Some(5)))]
    );
    let saved = [Some((55, Some(5))), Some((15, Some(45)))];
    assert_eq!(with(later().expire_after_write(secs(999))), saved);
    assert_eq!(with(later()), [Some((55, None)), Some((15, None))]);
}

#[test]
fn idle_time_goes_on_from_the_last_read() {
    let old = aged(|it| it.expire_after_access(secs(60)));
    old.get_if_present(0);
    let cache = Shelf::of(&old).warm(later().expire_after_access(secs(30)), secs(5));
    assert_eq!(times(&cache), [Some((55, Some(25))), Some((15, Some(15)))]);
}

#[test]
fn a_deadline_that_a_read_moved_is_kept() {
    struct ShortOnceRead;
    impl Expiry<u64, u64> for ShortOnceRead {
        fn after_create(&self, _: &u64, _: &u64) -> Duration {
            secs(100)
        }
        fn after_read(&self, _: &u64, _: &u64, _: Duration) -> Duration {
            secs(7)
        }
    }
    let old = aged(|it| it.expiry(ShortOnceRead));
    old.get_if_present(1);
    let cache = Shelf::of(&old).warm(later().expiry(ShortOnceRead), secs(5));
    assert_eq!(times(&cache), [Some((55, Some(45))), Some((15, Some(2)))]);
}

struct Lasts(Duration);

impl Expiry<u64, u64> for Lasts {
    fn after_create(&self, _: &u64, _: &u64) -> Duration {
        self.0
    }
}

#[test]
fn a_fixed_lifetime_beside_an_expiry_goes_on_from_the_write() {
    let shelf = Shelf::of(&aged(|it| it.expiry(Lasts(secs(100)))));
    let both = later()
        .expiry(Lasts(secs(100)))
        .expire_after_write(secs(20));
    assert_eq!(
        times(&shelf.warm(both, secs(5))),
        [None, Some((15, Some(5)))]
    );
}

#[test]
fn idle_time_beside_an_expiry_goes_on_and_reads_renew_it_up_to_the_saved_lifetime() {
    let both =
        |it: Builder<u64, u64, ForCache>| it.expiry(Lasts(secs(100))).expire_after_access(secs(60));
    let cache = Shelf::of(&aged(both)).warm(both(later()), secs(5));
    assert_eq!(times(&cache), [Some((55, Some(5))), Some((15, Some(45)))]);
    (0..2).for_each(|key| _ = cache.get_if_present(key));
    assert_eq!(times(&cache), [Some((55, Some(45))), Some((15, Some(60)))]);
}

#[test]
fn every_clock_can_hold_an_age_from_before_it_began() {
    let shelf = Shelf::of(&aged(|it| it));
    for clock in [Clock::manual(), Clock::fast(), Clock::default()] {
        assert!(shelf.warm(on(&clock), secs(86_400)).peek(0).unwrap().age >= secs(86_450));
    }
    let endless = later().expire_after_write(Duration::MAX);
    assert_eq!(shelf.warm(endless, Duration::MAX - SAVED_AT).len(), 2);
}

#[tokio::test(start_paused = true)]
async fn entries_that_are_old_or_marked_stale_refresh_at_their_first_read() {
    let new = || {
        let builder = AsyncLoadingCache::builder_fn(|_: u64| async { Ok(99_u64) });
        builder
            .max_capacity(10)
            .refresh_after_write(secs(30))
            .build()
            .unwrap()
    };
    let (old, cache) = (new(), new());
    old.insert(0, 0);
    tokio::time::advance(secs(25)).await;
    (1..3).for_each(|key| old.insert(key, key));
    old.mark_stale(2);
    Shelf::of(&old).restore(&cache, secs(10)).unwrap();
    for (key, status) in [
        (0, Status::Refreshing),
        (1, Status::Hit),
        (2, Status::Refreshing),
    ] {
        let (entry, got) = cache.get_entry(key).await.unwrap();
        assert_eq!((entry.value, got), (key, status));
    }
}
