//! Reads that say how they got their value, and show the loader the old one.

use cortado::{AsyncLoadingCache, ErrorKind, Reload, Status};

use crate::origin::{FIRST, Origin};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_status_tells_how_each_read_got_its_entry() {
    let origin = Origin::default();
    let cache = AsyncLoadingCache::builder(origin.clone()).max_capacity(ROOMY);
    let cache = cache
        .refresh_after_write(secs(10))
        .expire_after_write(secs(60));
    let cache = cache.weigher(|_, _| 3).build().unwrap();
    let read = || async {
        let (entry, status) = cache.get_entry(KEY).await.unwrap();
        assert_eq!((entry.value, entry.weight), (FIRST, 3));
        assert_eq!(entry.expires_in, Some(secs(60) - entry.age));
        (status, entry.age.as_secs())
    };
    origin.set_latency(secs(1));
    let both = tokio::join!(read(), read());
    assert_eq!(both, ((Status::Loaded, 0), (Status::Joined, 0)));
    pass(secs(5)).await;
    assert_eq!(read().await, (Status::Hit, 5));
    pass(secs(6)).await;
    assert_eq!([read().await, read().await], [(Status::Refreshing, 11); 2]);
    cache.settle().await;
    assert_eq!((read().await, origin.reads()), ((Status::Hit, 0), 2));
}

#[tokio::test(start_paused = true)]
async fn g11_the_closure_sees_the_old_value_only_while_it_is_live() {
    let cache = roomy!(
        AsyncCache,
        refresh_after_write(secs(10)),
        expire_after_write(secs(60))
    );
    let next = |_, old: Option<u64>| async move { Ok(Reload::Changed(old.map_or(1, |n| n + 1))) };
    for (wait, stored) in [(0, 1), (11, 2), (11, 3), (60, 1)] {
        pass(secs(wait)).await;
        cache.get_entry_with(KEY, next).await.unwrap();
        cache.settle().await;
        assert_eq!(held(&cache, KEY), Some(stored));
    }
}

#[tokio::test(start_paused = true)]
async fn unchanged_with_no_old_value_is_missing() {
    let cache = roomy!(AsyncCache);
    let read = cache.get_entry_with(KEY, |_, _| async { Ok(Reload::Unchanged) });
    assert_eq!(kind(read.await), ErrorKind::Missing);
}

#[tokio::test(start_paused = true)]
async fn an_uncached_value_answers_and_removes_the_old_one() {
    let cache = roomy!(AsyncCache, refresh_after_write(secs(0)));
    cache.insert(KEY, 0);
    for expected in [(0, Status::Refreshing), (5, Status::Loaded)] {
        let read = cache.get_entry_with(KEY, |_, _| async { Ok(Reload::Uncached(5)) });
        let (entry, status) = read.await.unwrap();
        cache.settle().await;
        assert_eq!(((entry.value, status), held(&cache, KEY)), (expected, None));
    }
}
