//! Options that shorten lifetimes: `jitter` and `expire_not_found_after`.

use std::time::Duration;

use cortado::{AsyncCache, Cache};

use crate::builder::assert_names;
use crate::origin::Origin;
use crate::support::*;

const LIFE: Duration = secs(100);

/// The lifetimes of a cache filled at one instant.
fn lifetimes(cache: &Cache<u64, u64>) -> Vec<Duration> {
    (0..ROOMY).for_each(|key| cache.insert(key, 0));
    let left = |key| cache.peek(key).and_then(|entry| entry.expires_in);
    (0..ROOMY)
        .map(|key| left(key).unwrap_or_default())
        .collect()
}

#[tokio::test(start_paused = true)]
async fn jitter_spreads_every_kind_of_lifetime_evenly_and_lengthens_none() {
    for cache in [
        roomy!(Cache, expire_after_write(LIFE), jitter(0.2), seed(1)),
        roomy!(Cache, expire_after_access(LIFE), jitter(0.2), seed(1)),
        roomy!(Cache, expire_after(|_, _| LIFE), jitter(0.2), seed(1)),
    ] {
        let lifetimes = sorted(lifetimes(&cache));
        assert!(
            lifetimes
                .iter()
                .all(|life| (secs(80)..=LIFE).contains(life))
        );
        for (rank, middle) in [(100, 82), (500, 90), (900, 98)] {
            assert!(
                lifetimes[rank].abs_diff(secs(middle)) < secs(2),
                "{rank}: {:?}",
                lifetimes[rank]
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_seed_repeats_the_jitter() {
    let with = |number| {
        lifetimes(&roomy!(
            Cache,
            expire_after_write(LIFE),
            jitter(0.2),
            seed(number)
        ))
    };
    assert_eq!(with(1), with(1));
    assert_ne!(with(1), with(2));
}

#[tokio::test(start_paused = true)]
async fn g11_refresh_and_expiry_are_shortened_by_the_same_share() {
    let origin = Origin::default();
    let cache = loading!(
        origin.clone(),
        expire_after_write(LIFE),
        refresh_after_write(LIFE / 2),
        jitter(0.4),
        seed(1)
    );
    let lifetimes = lifetimes(&cache);
    pass(secs(40)).await;
    for (key, life) in (0..).zip(&lifetimes) {
        let before = origin.reads();
        cache.get(key).await.unwrap();
        cache.settle().await;
        assert_eq!(origin.reads() > before, *life <= secs(80), "{life:?}");
    }
    assert!((400..600).contains(&origin.reads()));
    pass(LIFE + PROMPTLY).await;
    assert!(cache.is_empty());
}

#[tokio::test(start_paused = true)]
async fn g13_jitter_runs_from_none_to_all_and_never_stays_never() {
    let with = |life, share| roomy!(Cache, expire_after_write(life), jitter(share), seed(1));
    assert!(lifetimes(&with(LIFE, 0.0)).iter().all(|&life| life == LIFE));
    let all = sorted(lifetimes(&with(LIFE, 1.0)));
    assert!(all[0] < secs(2) && all[all.len() - 1] <= LIFE);
    let endless = with(Duration::MAX, 1.0);
    endless.insert(KEY, 0);
    assert_eq!(endless.peek(KEY).unwrap().expires_in, None);
    for share in [-0.1, 1.1, f64::NAN, f64::INFINITY] {
        let builder = Cache::<u64, u64>::builder()
            .unbounded()
            .expire_after_write(LIFE);
        assert_names(builder.jitter(share).build(), &["jitter"]);
    }
}

#[tokio::test(start_paused = true)]
async fn g11_not_found_has_a_lifetime_of_its_own_which_follows_each_write() {
    let builder = || AsyncCache::<u64, Option<u64>>::builder().unbounded();
    for (builder, found) in [
        (builder(), None),
        (builder().expire_after_write(LIFE), Some(LIFE)),
        (builder().expire_after_write(secs(1)), Some(secs(1))),
        (builder().expire_after(|_, _| LIFE), Some(LIFE)),
    ] {
        let cache = builder.expire_not_found_after(secs(5)).build().unwrap();
        let left = || cache.peek(KEY).unwrap().expires_in;
        assert_eq!(
            cache.get_with(KEY, |_| async { Ok(None) }).await.unwrap(),
            None
        );
        assert_eq!(left(), Some(secs(5)));
        assert_eq!(
            cache
                .get_with(KEY, |_| async { Ok(Some(0)) })
                .await
                .unwrap(),
            None
        );
        cache.insert(KEY, Some(1));
        assert_eq!(left(), found);
        cache.insert(KEY, None);
        assert_eq!(left(), Some(secs(5)));
        pass(secs(5) + PROMPTLY).await;
        assert!(cache.is_empty());
        cache.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn reads_do_not_keep_not_found_alive() {
    let builder = Cache::<u64, Option<u64>>::builder()
        .unbounded()
        .expire_after_access(LIFE);
    let cache = builder.expire_not_found_after(secs(5)).build().unwrap();
    cache.insert(KEY, None);
    for seen in [Some(None), Some(None), None] {
        pass(secs(2)).await;
        assert_eq!(cache.get_if_present(KEY), seen);
    }
}

#[tokio::test(start_paused = true)]
async fn g13_not_found_may_be_kept_for_no_time_or_for_ever() {
    for (life, kept) in [(Duration::ZERO, None), (Duration::MAX, Some(None))] {
        let builder = AsyncCache::<u64, Option<u64>>::builder()
            .unbounded()
            .expire_after_write(LIFE);
        let cache = builder.expire_not_found_after(life).build().unwrap();
        assert_eq!(
            cache.get_with(KEY, |_| async { Ok(None) }).await.unwrap(),
            None
        );
        for wait in [Duration::ZERO, YEAR] {
            pass(wait).await;
            assert_eq!(cache.get_if_present(KEY), kept);
        }
    }
}
