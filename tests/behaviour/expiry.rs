//! G11: an expired value is never returned, and goes with no traffic.

use cortado::RemovalCause::{Expired, Explicit};
use cortado::{AsyncCache, Clock};

use crate::origin::{FIRST, Fate, Origin};
use crate::support::*;
use crate::tracked::{Tracked, Tracker};

#[tokio::test(start_paused = true)]
async fn g11_no_call_returns_a_value_from_the_moment_it_expires() {
    let origin = Origin::default();
    let cache = roomy!(AsyncCache, expire_after_write(millis(250)));
    (0..5).for_each(|key| cache.insert(key, 0));
    pass(millis(249)).await;
    assert!((0..5).all(|key| cache.get_if_present(key).is_some()));
    pass(millis(1)).await;

    assert_eq!(cache.get_if_present(0), None);
    assert_eq!(held(&cache, 1), None);
    assert_eq!(cache.invalidate(2), None);
    assert_eq!(origin.through(&cache, 3).await.unwrap(), FIRST);
    origin.set_fate(Fate::Fail);
    assert!(origin.through(&cache, 4).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn g11_every_read_but_peek_extends_expiry_after_access() {
    let (origin, notices) = (Origin::default(), Notices::default());
    let cache = roomy!(
        AsyncCache,
        expire_after_access(secs(10)),
        removal_listener(notices.listener())
    );
    cache.insert(KEY, 0);
    for _ in 0..10 {
        pass(secs(9)).await;
        assert_eq!(cache.get_if_present(KEY), Some(0));
        pass(secs(9)).await;
        assert_eq!(origin.through(&cache, KEY).await.unwrap(), 0);
    }
    pass(secs(9)).await;
    assert_eq!(held(&cache, KEY), Some(0));
    pass(secs(1) + PROMPTLY).await;
    assert_eq!(notices.take(), [(KEY, 0, Expired)]);
}

#[test]
fn g11_the_earlier_of_two_lifetimes_wins() {
    let clock = Clock::manual();
    let cache = roomy!(
        Cache,
        clock(clock.clone()),
        expire_after_write(secs(10)),
        expire_after_access(secs(4))
    );
    cache.insert(KEY, 0);
    cache.insert(OTHER, 0);
    for left in [4, 4, 1] {
        clock.advance(secs(3));
        assert_eq!(cache.get_if_present(KEY), Some(0));
        assert_eq!(cache.peek(KEY).unwrap().expires_in, Some(secs(left)));
    }
    assert_eq!(held(&cache, OTHER), None);
    clock.advance(secs(1));
    assert_eq!(held(&cache, KEY), None);
}

#[tokio::test(start_paused = true)]
async fn g11_a_lifetime_starts_when_the_value_is_stored() {
    let cache = roomy!(AsyncCache, expire_after_write(secs(10)));
    let origin = Origin::default();
    origin.set_latency(secs(30));
    origin.through(&cache, KEY).await.unwrap();
    pass(secs(9)).await;
    assert_eq!(held(&cache, KEY), Some(FIRST));
    cache.insert(KEY, 2);
    pass(secs(9)).await;
    assert_eq!(held(&cache, KEY), Some(2));
}

#[tokio::test(start_paused = true)]
async fn g11_the_notice_comes_promptly_with_no_calls_at_any_lifetime() {
    for lifetime in [1, 3, 70, 5_000, 200_000, 40_000_000].map(secs) {
        let notices = Notices::default();
        let cache = AsyncCache::builder()
            .unbounded()
            .expire_after_write(lifetime)
            .removal_listener(notices.listener())
            .build()
            .unwrap();
        // The second round finds the task asleep with nothing due.
        for _ in 0..2 {
            cache.insert(KEY, 0);
            pass(lifetime - millis(1)).await;
            assert_eq!(notices.take(), [], "early at {lifetime:?}");
            pass(PROMPTLY).await;
            assert_eq!(notices.take(), [(KEY, 0, Expired)], "late at {lifetime:?}");
            pass(secs(100)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g11_many_values_that_expire_together_are_dropped_with_no_calls() {
    let tracker = Tracker::default();
    let cache = AsyncCache::<Tracked, Tracked>::builder().max_capacity(50_000);
    let cache = cache.expire_after_write(secs(5)).build().unwrap();
    (0..20_000).for_each(|id| cache.insert(tracker.track(id), tracker.track(id)));
    pass(secs(5) + PROMPTLY).await;
    assert_eq!(tracker.live(), 0);
}

#[tokio::test(start_paused = true)]
async fn g11_invalidate_all_notifies_with_no_calls_and_expiry_goes_on() {
    let notices = Notices::default();
    let cache = roomy!(
        AsyncCache,
        expire_after_write(secs(100)),
        removal_listener(notices.listener())
    );
    (0..ROOMY).for_each(|key| cache.insert(key, key));
    pass(secs(50)).await;
    cache.invalidate_all();
    cache.insert(KEY, ROOMY);
    pass(PROMPTLY).await;
    let all = (0..ROOMY).map(|key| (key, key, Explicit));
    assert!(notices.take().into_iter().eq(all));

    pass(secs(90)).await;
    assert_eq!(held(&cache, KEY), Some(ROOMY), "an old timer took it");
    pass(secs(10)).await;
    assert_eq!(notices.take(), [(KEY, ROOMY, Expired)]);
}

#[tokio::test(start_paused = true)]
async fn g11_with_nothing_due_the_task_sleeps() {
    let metrics = tokio::runtime::Handle::current().metrics();
    let caches = [
        roomy!(AsyncCache),
        roomy!(AsyncCache, expire_after_write(YEAR)),
    ];
    caches.iter().for_each(|cache| cache.insert(KEY, 0));
    pass(secs(10)).await;
    // A paused runtime parks once for each timer that it jumps to.
    let before = metrics.worker_park_count(0);
    tokio::time::sleep(secs(3_600)).await;
    let parks = metrics.worker_park_count(0) - before;
    assert!(parks < 20, "{parks} wake-ups in an idle hour");
}

#[test]
fn g11_each_entry_keeps_its_own_deadline_while_tables_grow_and_buckets_are_reused() {
    let clock = cortado::Clock::manual();
    let builder = cortado::Cache::<u64, u64>::builder().unbounded().seed(1);
    let builder = builder.expire_after(|_, seconds| secs(*seconds));
    let cache = builder.clock(clock.clone()).build().unwrap();
    (0..3_000).for_each(|key| cache.insert(key, 1_000));
    (0..1_000).for_each(|key| _ = cache.invalidate(key));
    let is_brief = |key: &u64| key % 2 == 1;
    for key in (2_000..9_000).filter(is_brief) {
        cache.insert(key, 10);
    }
    clock.advance(secs(10));
    let served = (0..9_000).filter(|&key| cache.get_if_present(key).is_some());
    assert!(served.eq((1_000..3_000).filter(|key| *key < 2_000 || !is_brief(key))));
}

#[tokio::test(start_paused = true)]
async fn g11_a_second_invalidate_all_also_leaves_the_dropping_to_the_task() {
    const ENTRIES: u64 = 50_000;
    let tracker = Tracker::default();
    let cache = AsyncCache::<u64, Tracked>::builder().max_capacity(ENTRIES);
    let cache = cache.build().unwrap();
    (0..ENTRIES).for_each(|id| cache.insert(id, tracker.track(id)));
    cache.settle().await;

    cache.invalidate_all();
    cache.invalidate_all();
    let dropped = ENTRIES - tracker.live() as u64;
    assert!(
        dropped <= ENTRIES / 10,
        "the calls dropped {dropped} values"
    );
    pass(PROMPTLY).await;
    assert_eq!(tracker.live(), 0);
}
