//! How long an instance trusts what it holds when it may have missed an invalidation.

use std::time::Duration;

use cortado::ErrorKind;
use tokio::runtime::Runtime;

use crate::fixture::*;
use crate::origin::Fate;

/// Enough that some fall on each side of any point in the range of deadlines.
const KEYS: u64 = 200;

/// Just short of the earliest deadline.
const SAFE: Duration = millis(GRACE.as_millis() as u64 / 2 - 1_000);

/// Passes a whole grace, and waits until `cache` has found itself caught up since.
async fn outlast_grace_connected(fleet: &Fleet, cache: &Instance) {
    const WITNESS: u64 = 999;
    up(cache).await;
    load(cache, WITNESS).await;
    fleet.clock.advance(GRACE);
    eventually("a new entry is trusted", || held(cache, WITNESS).is_some()).await;
}

/// Checks that a gap is seen, that the old value of `KEY` is served only for its grace, and that
/// values loaded after the gap are trusted again.
pub async fn assert_a_gap_ends_the_old_value(fleet: &Fleet, cache: &Instance) {
    eventually("the gap is seen", || stats(cache).gaps > 0).await;
    up(cache).await;
    assert_eq!(
        held(cache, KEY),
        Some(FIRST),
        "a gap must not stampede the origin"
    );

    outlast_grace_connected(fleet, cache).await;
    assert_eq!(held(cache, KEY), None);
    assert_eq!(load(cache, KEY).await, SECOND);
}

async fn cut_off_and_full(fleet: &Fleet) -> (Instance, Proxy) {
    let (cache, proxy) = fleet.join_by_proxy().await;
    load_all(&cache, 0..KEYS).await;
    proxy.cut();
    down(&cache).await;
    (cache, proxy)
}

#[track_caller]
fn assert_entries_fade_over_the_second_half_of_the_grace(fleet: &Fleet, cache: &Instance) {
    fleet.clock.advance(SAFE);
    assert_eq!(count_held(cache, 0..KEYS), KEYS as usize);
    fleet.clock.advance(GRACE * 3 / 4 - SAFE);
    let left = count_held(cache, 0..KEYS);
    assert!((40..160).contains(&left), "{left} are left half way");
    fleet.clock.advance(GRACE / 4);
    assert_eq!(count_held(cache, 0..KEYS), 0);
}

#[tokio::test]
async fn while_connected_entries_outlive_the_grace() {
    let fleet = Fleet::new();
    let cache = fleet.join().await;
    load_all(&cache, 0..KEYS).await;
    outlast_grace_connected(&fleet, &cache).await;
    assert_eq!(count_held(&cache, 0..KEYS), KEYS as usize);
}

#[tokio::test]
async fn while_down_entries_fade_over_the_second_half_of_the_grace() {
    for mode in MODES {
        let fleet = Fleet::in_mode(mode);
        let (cache, _proxy) = cut_off_and_full(&fleet).await;
        assert_entries_fade_over_the_second_half_of_the_grace(&fleet, &cache);
    }
}

#[tokio::test]
async fn an_entry_loaded_while_down_has_a_grace_of_its_own() {
    let fleet = Fleet::new();
    let (cache, _proxy) = cut_off_and_full(&fleet).await;
    fleet.clock.advance(GRACE * 2);
    assert_eq!(load_all(&cache, 0..KEYS).await.len(), KEYS as usize);
    assert_entries_fade_over_the_second_half_of_the_grace(&fleet, &cache);
}

#[tokio::test]
async fn grace_never_extends_a_lifetime() {
    let mut fleet = Fleet::new();
    let cache = connected(fleet.builder(fleet.tier()).expire_after_write(secs(60))).await;
    load(&cache, KEY).await;
    fleet.server.kill();
    down(&cache).await;
    fleet.clock.advance(secs(60));
    assert_eq!(held(&cache, KEY), None);
}

#[tokio::test]
async fn a_complete_replay_lifts_the_grace() {
    let fleet = Fleet::new();
    let (cache, proxy) = cut_off_and_full(&fleet).await;
    fleet.change(&fleet.join().await, KEY, SECOND).await;
    fleet.clock.advance(SAFE);
    proxy.heal();
    dropped(&cache, KEY).await;
    outlast_grace_connected(&fleet, &cache).await;
    assert_eq!(count_held(&cache, 0..KEYS), KEYS as usize - 1);
}

#[tokio::test]
async fn a_value_past_its_grace_is_not_served_as_stale() {
    let mut fleet = Fleet::new();
    let builder = fleet.builder(fleet.tier()).expire_after_write(secs(60));
    let cache = connected(builder.stale_if_error(LIFETIME)).await;
    load(&cache, KEY).await;
    fleet.server.kill();
    down(&cache).await;
    fleet.origin.set_fate(Fate::Fail);

    fleet.clock.advance(secs(60));
    assert_eq!(
        (load(&cache, KEY).await, cache.stats().stale_answers),
        (FIRST, 1)
    );
    fleet.clock.advance(GRACE);
    assert_eq!(cache.get(KEY).await.unwrap_err().kind(), ErrorKind::Load);
}

#[test]
fn grace_runs_out_when_the_readers_runtime_is_gone_and_the_next_runtime_reconnects() {
    let fleet = Fleet::new();
    let cache = Runtime::new().unwrap().block_on(async {
        let cache = fleet.join().await;
        load_all(&cache, 0..KEYS).await;
        cache
    });
    assert_entries_fade_over_the_second_half_of_the_grace(&fleet, &cache);

    Runtime::new().unwrap().block_on(async {
        load(&cache, KEYS).await;
        eventually("it reconnects", || stats(&cache).connections > 1).await;
        up(&cache).await;
        fleet
            .assert_coherent(&fleet.join().await, &cache, KEYS + 1)
            .await;
    });
}

#[tokio::test]
async fn restored_entries_live_for_a_grace_from_their_save_even_when_connected() {
    let fleet = Fleet::new();
    let (saver, path) = (fleet.join().await, fleet.server.dir().join("rows.snapshot"));
    load_all(&saver, 0..KEYS).await;
    saver.save(&path).unwrap();

    let restored = fleet.join().await;
    assert_eq!(restored.restore(&path).unwrap(), KEYS);
    assert_eq!(count_held(&restored, 0..KEYS), KEYS as usize);
    restored.flush().await.unwrap();
    assert_eq!(
        stats(&restored).invalidations_sent,
        0,
        "a restore is not a write"
    );
    outlast_grace_connected(&fleet, &restored).await;
    assert_eq!(count_held(&restored, 0..KEYS), 0);
}

#[tokio::test]
async fn a_restore_skips_what_the_others_have_invalidated_and_takes_the_rest() {
    let fleet = Fleet::new();
    let (saver, path) = (fleet.join().await, fleet.server.dir().join("rows.snapshot"));
    load_all(&saver, 0..30).await;
    saver.save(&path).unwrap();

    let restored = fleet.join().await;
    saver.invalidate_tag(TAG);
    saver.invalidate(OTHER);
    received(&restored, 2).await;
    assert_eq!(restored.restore(&path).unwrap(), 19);
    assert_eq!([KEY, OTHER].map(|key| held(&restored, key)), [None, None]);
}

#[tokio::test]
async fn a_read_that_is_refused_in_doubt_does_not_count_as_an_access() {
    let fleet = Fleet::new();
    let proxy = Proxy::start(fleet.server.port());
    let builder = fleet.builder(tier(&proxy.url()));
    let cache = connected(builder.expire_after_access(GRACE * 2)).await;
    load(&cache, KEY).await;
    proxy.cut();
    down(&cache).await;
    for _ in 0..2 {
        fleet.clock.advance(GRACE);
        assert_eq!(cache.get_if_present(KEY), None);
    }
    proxy.heal();
    up(&cache).await;
    assert_eq!(held(&cache, KEY), None);
}
