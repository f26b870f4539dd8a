//! `stale_if_error`: an expired value answers only when its load cannot.

use std::time::Duration;

use cortado::{
    AsyncCache, AsyncLoadingCache, Clock, ErrorKind, LoadError, Op, Reload, RemovalCause, Status,
};

use crate::fencing::WRITES;
use crate::origin::{ABSENT, FIRST, Fate, Origin};
use crate::support::*;
use crate::ways::WAYS;

const LIFE: Duration = secs(10);
const GRACE: Duration = secs(60);
const OLD: u64 = 50;

/// A cache whose `KEY` expired five seconds ago, over an origin that is down.
async fn lapsed() -> (AsyncLoadingCache<u64, u64>, Origin, Notices) {
    let (origin, notices) = (Origin::default(), Notices::default());
    let cache = loading!(
        origin.clone(),
        expire_after_write(LIFE),
        stale_if_error(GRACE),
        load_timeout(secs(5)),
        max_concurrent_loads(2),
        max_queued_loads(0),
        tags(|key| vec![key.to_string()]),
        removal_listener(notices.listener())
    );
    cache.insert(KEY, OLD);
    pass(LIFE + secs(5)).await;
    origin.set_fate(Fate::Fail);
    (cache, origin, notices)
}

#[tokio::test(start_paused = true)]
async fn g1_every_waiter_gets_the_stale_value_when_the_load_fails_panics_or_times_out() {
    for way in WAYS {
        for (fate, latency) in [(Fate::Fail, 1), (Fate::Panic, 1), (Fate::Answer, 9)] {
            let (cache, origin, _) = lapsed().await;
            origin.set_fate(fate);
            origin.set_latency(secs(latency));
            let first = start(way.read(&cache, &origin, KEY)).await;
            let (entry, status) = cache.get_entry(KEY).await.unwrap();
            assert_eq!((entry.value, status), (OLD, Status::Stale), "{way:?}");
            assert!(entry.age > LIFE + secs(5), "{entry:?}");
            assert_eq!(first.end().await.unwrap(), OLD);

            let stats = cache.stats();
            assert_eq!((stats.hits, stats.misses, stats.stale_answers), (0, 2, 2));
            assert_eq!((stats.load_failures, origin.reads()), (1, 1));
            cache.check_invariants().unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_load_is_answered_with_the_stale_value() {
    for way in WAYS {
        let (cache, origin, _) = lapsed().await;
        origin.set_latency(secs(1));
        let _busy = [1, 2].map(|key| waiting(origin.through(&cache, key)));
        assert_eq!(kind(cache.get(OTHER).await), ErrorKind::Overloaded);
        assert_eq!(way.read(&cache, &origin, KEY).await.unwrap(), OLD);
        cache.close().await;
        assert_eq!(way.read(&cache, &origin, KEY).await.unwrap(), OLD);
        assert_eq!((origin.reads(), cache.stats().stale_answers), (2, 2));
    }
}

#[test]
fn g14_with_no_runtime_a_stale_value_answers() {
    let clock = Clock::manual();
    let cache = loading!(
        Origin::default(),
        clock(clock.clone()),
        expire_after_write(LIFE),
        stale_if_error(GRACE)
    );
    cache.insert(KEY, OLD);
    clock.advance(LIFE);
    assert_eq!(at_once(cache.get(KEY)).unwrap(), OLD);
    clock.advance(GRACE);
    assert_eq!(kind(at_once(cache.get(KEY))), ErrorKind::NoRuntime);
}

#[tokio::test(start_paused = true)]
async fn g11_nothing_but_a_failed_load_shows_a_stale_value() {
    let (cache, _, _) = lapsed().await;
    assert_eq!(cache.len(), 1);
    assert_eq!((cache.get_if_present(KEY), held(&cache, KEY)), (None, None));
    assert_eq!((cache.iter().count(), cache.hottest(9).len()), (0, 0));
    let keep = |old: Option<&u64>| old.map_or(Op::Keep, |_| Op::Put(0));
    assert_eq!(cache.compute(KEY, keep), None);
    assert_eq!(kind(cache.refresh(KEY).await), ErrorKind::Load);
    assert_eq!(cache.get(KEY).await.unwrap(), OLD);

    let echo = |_, old: Option<u64>| async move { Ok(Reload::Changed(old.unwrap_or(FIRST))) };
    let (entry, status) = cache.get_entry_with(KEY, echo).await.unwrap();
    assert_eq!((entry.value, status), (FIRST, Status::Loaded));
}

#[tokio::test(start_paused = true)]
async fn g9_a_stale_value_is_dropped_at_the_end_of_its_grace_however_often_it_answers() {
    let (cache, _, notices) = lapsed().await;
    for _ in 0..54 {
        pass(secs(1)).await;
        assert_eq!(cache.get(KEY).await.unwrap(), OLD);
    }
    assert_eq!(notices.take(), []);
    pass(secs(1) + PROMPTLY).await;
    assert_eq!(notices.take(), [(KEY, OLD, RemovalCause::Expired)]);
    assert_eq!(kind(cache.get(KEY).await), ErrorKind::Load);
    assert!(cache.is_empty());
}

#[tokio::test(start_paused = true)]
async fn g11_a_grace_that_ends_during_the_load_is_over() {
    let (cache, origin, _) = lapsed().await;
    pass(millis(54_900)).await;
    origin.set_latency(millis(200));
    assert_eq!(kind(cache.get(KEY).await), ErrorKind::Load);
}

#[tokio::test(start_paused = true)]
async fn g9_a_load_that_succeeds_ends_the_stale_value_as_expired() {
    let (cache, origin, notices) = lapsed().await;
    origin.set_fate(Fate::Answer);
    assert_eq!(cache.get(KEY).await.unwrap(), FIRST);
    cache.settle().await;
    assert_eq!(notices.take(), [(KEY, OLD, RemovalCause::Expired)]);
    assert_eq!(cache.stats().stale_answers, 0);
}

#[tokio::test(start_paused = true)]
async fn g3_an_invalidated_value_is_never_served_as_stale() {
    let by_tag: crate::fencing::Write = (|cache| cache.invalidate_tag("7"), None);
    for (case, (write, left)) in WRITES.into_iter().chain([by_tag]).enumerate() {
        for during_the_load in [false, true] {
            let (cache, origin, _) = lapsed().await;
            origin.set_latency(secs(1));
            let early = during_the_load.then(|| waiting(origin.through(&cache, KEY)));
            write(&cache);
            pass(secs(2)).await;
            if let Some(early) = early {
                assert_ne!(early.await.ok(), Some(OLD), "write {case}");
            }
            assert_eq!(cache.get(KEY).await.ok(), left, "write {case}");
            cache.check_invariants().unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g7_a_failed_write_through_leaves_nothing_stale() {
    let (cache, origin, _) = lapsed().await;
    assert!(origin.write_through(&cache, KEY, 2).await.is_err());
    assert_eq!(kind(cache.get(KEY).await), ErrorKind::Load);
}

#[tokio::test(start_paused = true)]
async fn no_stale_gives_the_error_and_removes_the_value_for_good() {
    for way in WAYS {
        let (cache, origin, _) = lapsed().await;
        for fate in [Fate::Gone, Fate::Fail] {
            origin.set_fate(fate);
            assert_eq!(kind(way.read(&cache, &origin, KEY).await), ErrorKind::Load);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g6_a_failed_bulk_load_needs_a_stale_value_for_every_key_and_a_row_left_out_is_gone() {
    let (cache, origin, _) = lapsed().await;
    cache.insert(ABSENT, OLD);
    pass(LIFE).await;
    let both = origin.all_through(&cache, &[KEY, ABSENT]).await;
    assert_eq!(both.unwrap(), [(KEY, OLD), (ABSENT, OLD)]);
    let with_cold = origin.all_through(&cache, &[KEY, OTHER]).await;
    assert_eq!(kind(with_cold), ErrorKind::Load);

    origin.set_fate(Fate::Answer);
    assert_eq!(origin.all_through(&cache, &[ABSENT]).await.unwrap(), []);
    origin.set_fate(Fate::Fail);
    assert_eq!(kind(cache.get(ABSENT).await), ErrorKind::Load);
}

#[tokio::test(start_paused = true)]
async fn a_blocking_load_that_fails_is_answered_with_the_stale_value() {
    let (cache, _, _) = lapsed().await;
    let answer = cache.get_with_blocking(KEY, |_| Err("down".into()));
    assert_eq!(answer.unwrap(), OLD);
}

#[tokio::test(start_paused = true)]
async fn g11_a_stale_answer_does_not_renew_an_idle_lifetime() {
    let origin = Origin::default();
    let cache = roomy!(AsyncCache, expire_after_access(LIFE), stale_if_error(GRACE));
    origin.set_fate(Fate::Fail);
    cache.insert(KEY, OLD);
    pass(LIFE).await;
    assert_eq!(origin.through(&cache, KEY).await.unwrap(), OLD);
    assert_eq!(cache.get_if_present(KEY), None);
    pass(GRACE).await;
    assert_eq!(kind(origin.through(&cache, KEY).await), ErrorKind::Load);
}

#[tokio::test(start_paused = true)]
async fn g10_stale_values_count_toward_the_bound() {
    let builder = AsyncCache::<u64, u64>::builder().max_capacity(10);
    let builder = builder.expire_after_write(LIFE).stale_if_error(YEAR);
    let cache = builder.build().unwrap();
    for key in 0..100 {
        cache.insert(key, OLD);
        pass(LIFE * 2).await;
    }
    assert_eq!(cache.len(), 10);
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn g13_a_grace_may_be_none_or_endless() {
    for life in [Duration::ZERO, LIFE] {
        for (grace, answer) in [(Duration::ZERO, None), (Duration::MAX, Some(OLD))] {
            let origin = Origin::default();
            let cache = loading!(
                origin.clone(),
                expire_after_write(life),
                stale_if_error(grace)
            );
            origin.set_fate(Fate::Fail);
            cache.insert(KEY, OLD);
            for wait in [life, YEAR] {
                pass(wait).await;
                assert_eq!(cache.get(KEY).await.ok(), answer, "{life:?} {grace:?}");
            }
            cache.check_invariants().unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_revoked_value_is_not_served_stale_though_the_load_that_said_so_was_fenced() {
    let cache = roomy!(
        AsyncCache,
        expire_after_write(secs(1)),
        stale_if_error(secs(60))
    );
    cache.insert(KEY, 0);
    pass(secs(1)).await;
    let revoked = waiting(cache.get_with(KEY, |_| async {
        tokio::task::yield_now().await;
        Err(LoadError::from("revoked").no_stale())
    }));
    cache.invalidate_if(|_, _| false);
    assert_eq!(kind(revoked.await), ErrorKind::Load);
    assert_eq!(
        kind(cache.get_with(KEY, |_| async { Err("down".into()) }).await),
        ErrorKind::Load
    );
}
