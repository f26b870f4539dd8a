//! `mark_stale`: keep serving, and refresh at the next read.

use cortado::Status;

use crate::origin::{FIRST, Fate, Origin};
use crate::support::*;
use crate::ways::WAYS;

#[tokio::test(start_paused = true)]
async fn a_marked_value_is_served_while_the_next_read_refreshes_it_once() {
    let origin = Origin::default();
    origin.set_latency(secs(1));
    for cache in [
        loading!(origin.clone()),
        loading!(origin.clone(), expire_after_access(YEAR)),
        loading!(origin.clone(), expire_after(|_, _| YEAR)),
        loading!(origin.clone(), refresh_after_write(YEAR)),
    ] {
        (0..100).for_each(|key| cache.insert(key, 0));
        cache.mark_stale(KEY);
        // The mark must survive the table's growth.
        (100..1_000).for_each(|key| cache.insert(key, 0));
        assert_eq!(cache.get_if_present(KEY), Some(0));
        cache.settle().await;
        assert_eq!(cache.stats().loads, 0);

        let (entry, status) = at_once(cache.get_entry(KEY)).unwrap();
        assert_eq!((entry.value, status), (0, Status::Refreshing));
        assert!((0..1_000).all(|key| at_once(cache.get(key)).unwrap() == 0));
        cache.settle().await;
        let (entry, status) = at_once(cache.get_entry(KEY)).unwrap();
        assert_eq!(
            (entry.value, status, cache.stats().loads),
            (FIRST, Status::Hit, 1)
        );
        cache.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_mark_fences_a_load() {
    for way in WAYS {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let early = start(way.read(&cache, &origin, KEY)).await;
        cache.mark_stale(KEY);
        stall.release();
        assert_eq!(early.end().await.unwrap(), FIRST);
        assert_eq!(held(&cache, KEY), None);
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_mark_fences_a_refresh_and_asks_for_another() {
    let (cache, origin) = fixture();
    cache.insert(KEY, 0);
    cache.mark_stale(KEY);
    let stall = origin.stall_next_read();
    origin.through(&cache, KEY).await.unwrap();
    origin.write(KEY, 2);
    cache.mark_stale(KEY);
    stall.release();
    for value in [0, 2] {
        cache.settle().await;
        assert_eq!(origin.through(&cache, KEY).await.unwrap(), value);
    }
}

#[tokio::test(start_paused = true)]
async fn g4_a_mark_outlasts_a_failed_refresh_which_is_not_retried_at_every_read() {
    let (cache, origin) = fixture();
    cache.insert(KEY, 0);
    cache.mark_stale(KEY);
    origin.set_fate(Fate::Fail);
    for _ in 0..10 {
        assert_eq!(origin.through(&cache, KEY).await.unwrap(), 0);
        cache.settle().await;
    }
    assert_eq!(origin.reads(), 1);
    origin.set_fate(Fate::Answer);
    pass(secs(30)).await;
    assert_eq!(
        origin.all_through(&cache, &[KEY]).await.unwrap(),
        [(KEY, 0)]
    );
    cache.settle().await;
    assert_eq!(held(&cache, KEY), Some(FIRST));
}

#[tokio::test(start_paused = true)]
async fn g12_a_mark_goes_with_its_value_and_is_not_left_on_an_absent_key() {
    let (cache, origin) = fixture();
    (1..=2).for_each(|key| cache.insert(key, 0));
    (1..=3).for_each(|key| cache.mark_stale(key));
    cache.invalidate(2);
    for key in 1..=3 {
        cache.insert(key, 5);
        assert_eq!(origin.through(&cache, key).await.unwrap(), 5);
    }
    assert_eq!(origin.reads(), 0);
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn g11_a_mark_neither_moves_a_deadline_nor_sends_a_notice() {
    let notices = Notices::default();
    let cache = roomy!(
        AsyncCache,
        expire_after_write(secs(10)),
        removal_listener(notices.listener())
    );
    cache.insert(KEY, 0);
    pass(secs(4)).await;
    cache.mark_stale(KEY);
    cache.settle().await;
    let entry = cache.peek(KEY).unwrap();
    assert_eq!((entry.age, entry.expires_in), (secs(4), Some(secs(6))));
    assert_eq!(notices.take(), []);
}

#[tokio::test(start_paused = true)]
async fn g7_a_mark_during_a_write_through_is_not_lost() {
    let (cache, origin) = fixture();
    cache.insert(KEY, 0);
    let stall = origin.stall_next_read();
    let write = start(origin.write_through(&cache, KEY, 2)).await;
    cache.mark_stale(KEY);
    stall.release();
    write.end().await.unwrap();
    assert_eq!(held(&cache, KEY), None);
}
