//! G4: a refresh never makes things worse.

use std::time::Duration;

use cortado::{
    AsyncCache, AsyncLoadingCache, ErrorKind, LoadError, Loader, Reload, RemovalCause, async_trait,
};

use crate::origin::{FIRST, Fate, Origin, Stall};
use crate::support::*;

const OLD: u64 = 0;
const LIFETIME: Duration = secs(1_000);

/// A cache that refreshes after a second and holds `OLD` at the given age.
async fn aged(age: Duration) -> (AsyncCache<u64, u64>, Origin) {
    let cache = roomy!(
        AsyncCache,
        refresh_after_write(secs(1)),
        expire_after_write(LIFETIME)
    );
    cache.insert(KEY, OLD);
    pass(age).await;
    (cache, Origin::default())
}

/// Reads `KEY`, expects the old value with no wait, and lets any refresh begin.
async fn read_old(cache: &AsyncCache<u64, u64>, origin: &Origin) {
    assert_eq!(at_once(origin.through(cache, KEY)).unwrap(), OLD);
    run_tasks().await;
}

#[tokio::test(start_paused = true)]
async fn g4_only_a_load_through_read_of_a_due_value_refreshes() {
    let (cache, origin) = aged(millis(999)).await;
    read_old(&cache, &origin).await;
    pass(secs(5)).await;
    assert_eq!(cache.get_if_present(KEY), Some(OLD));
    assert_eq!(origin.reads(), 0);

    read_old(&cache, &origin).await;
    let entry = cache.peek(KEY).unwrap();
    assert_eq!((entry.value, entry.expires_in), (FIRST, Some(LIFETIME)));
}

#[tokio::test(start_paused = true)]
async fn g4_one_refresh_runs_and_is_stored_though_slower_than_the_interval() {
    let (cache, origin) = aged(secs(1)).await;
    origin.set_latency(secs(3));
    for _ in 0..30 {
        read_old(&cache, &origin).await;
        pass(millis(100)).await;
    }
    assert_eq!(at_once(origin.through(&cache, KEY)).unwrap(), FIRST);
    assert_eq!(origin.reads(), 1);
}

#[tokio::test(start_paused = true)]
async fn g4_a_caller_who_finds_the_value_expired_waits_for_the_refresh() {
    // Before the expired entry is swept away, and after.
    for late in [secs(0), secs(10)] {
        let (cache, origin) = aged(LIFETIME - secs(1)).await;
        let stall = origin.stall_next_read();
        read_old(&cache, &origin).await;
        pass(secs(1) + late).await;
        assert_eq!(cache.get_if_present(KEY), None);

        let caller = waiting(origin.through(&cache, KEY));
        stall.release();
        assert_eq!(caller.await.unwrap(), FIRST);
        assert_eq!((held(&cache, KEY), origin.reads()), (Some(FIRST), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn g4_a_refresh_that_never_returns_does_not_delay_expiry() {
    let (cache, origin) = aged(LIFETIME - secs(1)).await;
    let _hung = origin.stall_next_read();
    read_old(&cache, &origin).await;
    pass(secs(1)).await;
    assert_eq!(kind(origin.through(&cache, KEY).await), ErrorKind::Timeout);
    assert_eq!(origin.through(&cache, KEY).await.unwrap(), FIRST);
}

#[tokio::test(start_paused = true)]
async fn g4_a_refresh_that_outlasts_the_old_value_is_stored() {
    let (cache, origin) = aged(LIFETIME - secs(1)).await;
    origin.set_latency(secs(20));
    read_old(&cache, &origin).await;
    cache.settle().await;
    assert_eq!(held(&cache, KEY), Some(FIRST));
}

#[tokio::test(start_paused = true)]
async fn g4_a_refresh_that_fails_panics_or_times_out_keeps_the_value_and_its_age() {
    for (fate, latency) in [(Fate::Fail, 1), (Fate::Panic, 1), (Fate::Answer, 500)] {
        let (cache, origin) = aged(secs(10)).await;
        origin.set_fate(fate);
        origin.set_latency(secs(latency));
        read_old(&cache, &origin).await;
        pass(secs(90)).await;
        let entry = cache.peek(KEY).unwrap();
        assert_eq!((entry.value, entry.age), (OLD, secs(100)));
        assert_eq!(entry.expires_in, Some(LIFETIME - secs(100)));
        assert_eq!(cache.stats().load_failures, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn g4_a_failed_refresh_is_retried_after_a_quarter_of_the_age_within_limits() {
    let schedule = [(20, 100), (8_000, 2_000), (600_000, 30_000)];
    for (age, pause) in schedule.map(|(age, pause)| (millis(age), millis(pause))) {
        let cache = roomy!(AsyncCache, refresh_after_write(millis(10)));
        let origin = Origin::default();
        origin.set_fate(Fate::Fail);
        cache.insert(KEY, OLD);
        pass(age).await;
        read_old(&cache, &origin).await;
        pass(pause - millis(1)).await;
        read_old(&cache, &origin).await;
        assert_eq!(origin.reads(), 1, "retried early at age {age:?}");

        origin.set_fate(Fate::Answer);
        pass(millis(2)).await;
        read_old(&cache, &origin).await;
        assert_eq!(held(&cache, KEY), Some(FIRST), "no retry at age {age:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn g4_a_new_value_forgets_the_old_ones_failed_refresh() {
    let (cache, origin) = aged(secs(600)).await;
    origin.set_fate(Fate::Fail);
    read_old(&cache, &origin).await;
    cache.insert(KEY, OLD);
    pass(secs(2)).await;
    read_old(&cache, &origin).await;
    assert_eq!(origin.reads(), 2);
}

#[tokio::test(start_paused = true)]
async fn g4_no_stale_removes_the_old_value() {
    let (cache, origin) = aged(secs(2)).await;
    origin.set_fate(Fate::Gone);
    read_old(&cache, &origin).await;
    assert_eq!(held(&cache, KEY), None);
}

/// Starts a refresh of `KEY`, then asks for other keys until they push it out.
async fn evicted_during_refresh() -> (AsyncCache<u64, u64>, Origin, Stall) {
    let (cache, origin) = aged(secs(2)).await;
    let stall = origin.stall_next_read();
    read_old(&cache, &origin).await;
    for key in (OTHER..OTHER + 2 * ROOMY).cycle().take(100_000) {
        if held(&cache, KEY).is_none() {
            return (cache, origin, stall);
        }
        cache.insert(key, 0);
        cache.get_if_present(key);
        cache.run_maintenance();
    }
    panic!("an unused key was never evicted");
}

#[tokio::test(start_paused = true)]
async fn g4_a_refresh_does_not_bring_back_an_evicted_key() {
    let (cache, _, stall) = evicted_during_refresh().await;
    make_room(&cache);
    stall.release();
    cache.settle().await;
    assert_eq!(held(&cache, KEY), None);
}

#[tokio::test(start_paused = true)]
async fn g4_a_refresh_brings_back_an_evicted_key_for_a_waiting_caller() {
    let (cache, origin, stall) = evicted_during_refresh().await;
    make_room(&cache);
    let caller = waiting(origin.through(&cache, KEY));
    stall.release();
    assert_eq!(caller.await.unwrap(), FIRST);
    assert_eq!((held(&cache, KEY), origin.reads()), (Some(FIRST), 1));
}

/// So that the policy has no say in whether `KEY` is kept.
fn make_room(cache: &AsyncCache<u64, u64>) {
    (OTHER..OTHER + 2 * ROOMY).for_each(|key| _ = cache.invalidate(key));
}

/// Loads `FIRST`, and reloads by a rule over the old value.
struct Revalidating(fn(u64) -> Reload<u64>);

#[async_trait]
impl Loader<u64, u64> for Revalidating {
    async fn load(&self, _: &u64) -> Result<u64, LoadError> {
        Ok(FIRST)
    }

    async fn reload(&self, _: &u64, old: &u64) -> Result<Reload<u64>, LoadError> {
        Ok(self.0(*old))
    }
}

/// A cache that holds 10 at an age of 5 s, out of a lifetime of 8 s.
async fn revalidating(rule: fn(u64) -> Reload<u64>) -> (AsyncLoadingCache<u64, u64>, Notices) {
    let notices = Notices::default();
    let cache = AsyncLoadingCache::builder(std::sync::Arc::new(Revalidating(rule)))
        .unbounded()
        .refresh_after_write(secs(1))
        .expire_after_write(secs(8))
        .removal_listener(notices.listener())
        .build()
        .unwrap();
    cache.insert(KEY, 10);
    pass(secs(5)).await;
    (cache, notices)
}

#[tokio::test(start_paused = true)]
async fn a_changed_reload_sees_and_replaces_the_old_value() {
    let (cache, notices) = revalidating(|old| Reload::Changed(old + 1)).await;
    assert_eq!(cache.get(KEY).await.unwrap(), 10);
    cache.settle().await;
    assert_eq!(notices.take(), [(KEY, 10, RemovalCause::Replaced)]);
    assert_eq!(cache.refresh(KEY).await.unwrap(), 12, "though it is fresh");
}

#[tokio::test(start_paused = true)]
async fn an_unchanged_reload_restarts_the_clocks_with_no_notice() {
    let (cache, notices) = revalidating(|_| Reload::Unchanged).await;
    assert_eq!(cache.refresh(KEY).await.unwrap(), 10);
    pass(secs(7)).await;
    assert_eq!(cache.peek(KEY).unwrap().age, secs(7));
    assert_eq!(notices.take(), []);
    pass(secs(1) + PROMPTLY).await;
    assert_eq!(notices.take(), [(KEY, 10, RemovalCause::Expired)]);
}

#[tokio::test(start_paused = true)]
async fn an_uncached_reload_answers_and_removes_the_entry() {
    let (cache, notices) = revalidating(|_| Reload::Uncached(20)).await;
    assert_eq!(cache.refresh(KEY).await.unwrap(), 20);
    cache.settle().await;
    assert_eq!(held(&cache, KEY), None);
    assert!(matches!(notices.take()[..], [(KEY, 10, _)]));
}

#[tokio::test(start_paused = true)]
async fn an_absent_or_expired_key_is_loaded_not_reloaded() {
    let (cache, _) = revalidating(|_| Reload::Unchanged).await;
    pass(secs(3)).await;
    assert_eq!(cache.get(KEY).await.unwrap(), FIRST);
    assert_eq!(cache.refresh(OTHER).await.unwrap(), FIRST);
    assert_eq!(held(&cache, OTHER), Some(FIRST));
}

#[tokio::test(start_paused = true)]
async fn an_explicit_refresh_reports_its_failure_and_keeps_the_value() {
    let origin = Origin::default();
    let cache = AsyncLoadingCache::builder(origin.clone()).unbounded();
    let cache = cache.build().unwrap();
    cache.insert(KEY, OLD);
    origin.set_fate(Fate::Fail);
    assert_eq!(kind(cache.refresh(KEY).await), ErrorKind::Load);
    assert_eq!(cache.get(KEY).await.unwrap(), OLD);
}
