//! `failure_backoff` and `retry_after`: a key whose load failed is left alone for a while.

use std::time::Duration;

use cortado::{AsyncCache, Clock, ErrorKind, LoadError};
use tokio::time::Instant;

use crate::builder::assert_names;
use crate::cores::cores;
use crate::fencing::{WRITES, Write};
use crate::origin::{FIRST, Fate, Origin, Outage};
use crate::support::*;
use crate::tracked::{Tracked, Tracker};
use crate::ways::{WAYS, Way, pairs};

const MIN: Duration = secs(1);
const MAX: Duration = secs(30);
/// How often [`next_try`] asks.
const STEP: Duration = millis(10);

fn failing() -> (AsyncCache<u64, u64>, Origin) {
    let origin = Origin::default();
    origin.set_fate(Fate::Fail);
    let cache = roomy!(
        AsyncCache,
        failure_backoff(MIN, MAX),
        load_timeout(secs(5)),
        tags(|key| vec![key.to_string()]),
        seed(1)
    );
    (cache, origin)
}

/// Reads `KEY` until the origin is asked, and says how long that took.
async fn next_try(cache: &AsyncCache<u64, u64>, origin: &Origin) -> Duration {
    let (began, reads) = (Instant::now(), origin.reads());
    loop {
        drop(origin.through(cache, KEY).await);
        if origin.reads() > reads {
            cache.settle().await;
            return began.elapsed();
        }
        assert!(began.elapsed() < secs(200), "it never tried again");
        tokio::time::sleep(STEP).await;
    }
}

async fn throttled(delay: Duration) -> Result<u64, LoadError> {
    Err(LoadError::from(Outage).retry_after(delay))
}

#[tokio::test(start_paused = true)]
async fn delays_start_at_the_least_and_double_with_jitter_up_to_the_most() {
    let (cache, origin) = failing();
    assert_eq!(next_try(&cache, &origin).await, Duration::ZERO);
    assert_eq!(next_try(&cache, &origin).await, MIN);
    let mut shortened = 0;
    for full in [2, 4, 8, 16, 30, 30, 30].map(secs) {
        let delay = next_try(&cache, &origin).await;
        assert!(
            (full * 3 / 4..=full).contains(&delay),
            "{delay:?} for {full:?}"
        );
        shortened += u32::from(delay < full);
    }
    assert!(shortened >= 4);
}

#[tokio::test(start_paused = true)]
async fn g1_callers_get_the_last_error_at_once_and_other_keys_load() {
    for (first, second) in pairs() {
        for (fate, latency, expected) in [
            (Fate::Fail, 0, ErrorKind::Load),
            (Fate::Panic, 1, ErrorKind::Panicked),
            (Fate::Answer, 9, ErrorKind::Timeout),
        ] {
            let (cache, origin) = failing();
            origin.set_fate(fate);
            origin.set_latency(secs(latency));
            assert_eq!(kind(first.read(&cache, &origin, KEY).await), expected);
            let error = at_once(second.read(&cache, &origin, KEY)).unwrap_err();
            assert_eq!(error.kind(), expected);
            assert_eq!(error.downcast_ref::<Outage>().is_some(), fate == Fate::Fail);
            let stats = cache.stats();
            assert_eq!((stats.misses, stats.loads, stats.load_failures), (2, 1, 1));
            assert!(second.get(&cache, OTHER, async { Ok(0) }).await.is_ok());
            cache.settle().await;
            cache.check_invariants().unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g3_any_write_ends_a_back_off_and_a_fenced_failure_starts_none() {
    let more: [Write; 1] = [(|cache| cache.invalidate_tag("7"), None)];
    for (case, (write, left)) in WRITES.into_iter().chain(more).enumerate() {
        for fenced in [false, true] {
            let (cache, origin) = failing();
            origin.set_latency(millis(1));
            let call = start(origin.through(&cache, KEY)).await;
            if !fenced {
                pass(millis(2)).await;
            }
            write(&cache);
            assert!(call.end().await.is_err());
            origin.set_fate(Fate::Answer);
            let value = origin.through(&cache, KEY).await.ok();
            assert_eq!(value, left.or(Some(FIRST)), "write {case}, fenced {fenced}");
            cache.check_invariants().unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_mark_a_write_through_a_success_or_a_quiet_spell_starts_the_delays_over() {
    for case in 0..4 {
        let (cache, origin) = failing();
        for _ in 0..4 {
            next_try(&cache, &origin).await;
        }
        match case {
            0 => cache.mark_stale(KEY),
            1 => drop(origin.write_through(&cache, KEY, 2).await),
            2 => {
                pass(secs(8)).await;
                let uncached = |_, _| async { Ok(cortado::Reload::Uncached(0)) };
                cache.get_entry_with(KEY, uncached).await.unwrap();
            }
            _ => pass(secs(8) + MAX).await,
        }
        assert_eq!(next_try(&cache, &origin).await, Duration::ZERO, "{case}");
        assert_eq!(next_try(&cache, &origin).await, MIN, "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn refresh_ignores_a_back_off() {
    let origin = Origin::default();
    let cache = loading!(origin.clone(), failure_backoff(MIN, MAX));
    origin.set_fate(Fate::Fail);
    assert!(cache.get(KEY).await.is_err());
    origin.set_fate(Fate::Answer);
    assert!(cache.get(KEY).await.is_err());
    assert_eq!(cache.refresh(KEY).await.unwrap(), FIRST);
    assert_eq!(cache.get(KEY).await.unwrap(), FIRST);
}

#[tokio::test(start_paused = true)]
async fn g4_failed_refreshes_follow_the_back_off_and_the_old_value_is_served() {
    let origin = Origin::default();
    let cache = roomy!(
        AsyncCache,
        refresh_after_write(secs(60)),
        failure_backoff(MIN, MIN)
    );
    origin.set_fate(Fate::Fail);
    cache.insert(KEY, 0);
    for delay in [secs(60), MIN, MIN] {
        assert_eq!(next_try(&cache, &origin).await, delay);
        assert_eq!(at_once(origin.through(&cache, KEY)).unwrap(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn g6_a_key_in_back_off_stays_out_of_a_bulk_call() {
    let (cache, origin) = failing();
    next_try(&cache, &origin).await;
    origin.set_fate(Fate::Answer);
    assert_eq!(
        kind(origin.all_through(&cache, &[KEY, OTHER]).await),
        ErrorKind::Load
    );
    cache.settle().await;
    assert!(origin.batches().iter().all(|keys| !keys.contains(&KEY)));
    assert_eq!(origin.through(&cache, OTHER).await.unwrap(), FIRST);
}

#[tokio::test(start_paused = true)]
async fn retry_after_sets_the_delay_exactly_even_outside_the_range() {
    for way in WAYS {
        for delay in [Duration::ZERO, millis(200), secs(7), secs(100)] {
            let (cache, origin) = failing();
            assert!(way.get(&cache, KEY, throttled(delay)).await.is_err());
            assert_eq!(next_try(&cache, &origin).await, delay, "{way:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn without_a_back_off_retry_after_only_delays_the_next_refresh() {
    let (cache, origin) = (
        roomy!(AsyncCache, refresh_after_write(MIN)),
        Origin::default(),
    );
    assert!(cache.get_with(KEY, |_| throttled(secs(45))).await.is_err());
    assert_eq!(next_try(&cache, &origin).await, Duration::ZERO);
    pass(MIN).await;
    assert_eq!(
        cache.get_with(KEY, |_| throttled(secs(45))).await.unwrap(),
        FIRST
    );
    cache.settle().await;
    assert_eq!(next_try(&cache, &origin).await, secs(45));
}

#[tokio::test(start_paused = true)]
async fn g12_back_off_records_are_bounded_leave_room_for_cached_keys_and_go_with_no_traffic() {
    // A small cache's bound follows the number of cores.
    let made_up = 20_000 * cores().next_power_of_two().min(32);
    let tracker = Tracker::default();
    let cache = AsyncCache::<Tracked, u64>::builder()
        .max_capacity(100)
        .expire_after_write(secs(0))
        .stale_if_error(secs(10))
        .failure_backoff(MIN, MAX)
        .build()
        .unwrap();
    let get = |id| cache.get_with(tracker.track(id), |_| async { Err(Outage.into()) });
    cache.insert(tracker.track(made_up), 0);
    for id in 0..made_up {
        assert!(get(id).await.is_err());
    }
    cache.settle().await;
    assert!((2..made_up as i64 / 2).contains(&tracker.live()));
    for _ in 0..10 {
        assert_eq!(get(made_up).await.unwrap(), 0);
    }
    assert_eq!(cache.stats().loads, made_up + 1);
    pass(MIN + MAX + PROMPTLY).await;
    assert_eq!(tracker.live(), 0);
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn g13_delays_may_be_none_or_endless_and_any_number_of_failures_is_fine() {
    let origin = Origin::default();
    origin.set_fate(Fate::Fail);
    let (zero, never) = (Duration::ZERO, Duration::MAX);
    for (min, max, wait, tries) in [
        (zero, zero, zero, 300),
        (MIN, MIN, MIN, 300),
        (never, never, secs(3_600), 1),
    ] {
        let (cache, before) = (
            roomy!(AsyncCache, failure_backoff(min, max)),
            origin.reads(),
        );
        for _ in 0..300 {
            assert!(origin.through(&cache, KEY).await.is_err());
            // In one jump: a sleep would stop for the purge at each of a million seconds.
            tokio::time::advance(wait).await;
            run_tasks().await;
        }
        assert_eq!(origin.reads() - before, tries, "{min:?}");
    }
    let (cache, origin) = failing();
    assert!(
        Way::Single
            .get(&cache, KEY, throttled(never))
            .await
            .is_err()
    );
    pass(secs(3_600)).await;
    assert!(origin.through(&cache, KEY).await.is_err());
    assert_eq!(origin.reads(), 0);
}

#[test]
fn the_least_delay_may_not_exceed_the_most() {
    let builder = AsyncCache::<u64, u64>::builder().unbounded();
    assert_names(
        builder.failure_backoff(MAX, MIN).build(),
        &["failure_backoff"],
    );
}

#[tokio::test(start_paused = true)]
async fn g11_the_task_sleeps_beside_a_back_off_record_that_is_not_due() {
    let metrics = tokio::runtime::Handle::current().metrics();
    let cache = roomy!(AsyncCache, failure_backoff(MIN, secs(24 * 3_600)));
    let failed = cache.get_with(KEY, |_| async { Err(Outage.into()) });
    assert_eq!(kind(failed.await), ErrorKind::Load);
    pass(secs(10)).await;
    // A paused runtime parks once for each timer that it jumps to.
    let before = metrics.worker_park_count(0);
    tokio::time::sleep(secs(3_600)).await;
    let parks = metrics.worker_park_count(0) - before;
    assert!(parks < 20, "{parks} wake-ups in an idle hour");
}

#[tokio::test(start_paused = true)]
async fn a_miss_just_as_a_load_times_out_does_not_cost_the_key_its_back_off() {
    let (clock, origin) = (Clock::manual(), Origin::default());
    let cache = roomy!(
        AsyncCache,
        load_timeout(secs(1)),
        failure_backoff(secs(5), secs(5)),
        clock(clock.clone())
    );
    let _stall = origin.stall_next_read();
    let _first = waiting(origin.through(&cache, KEY));
    clock.advance(secs(1));
    let _second = waiting(origin.through(&cache, KEY));
    run_tasks().await;
    assert_eq!(
        kind(at_once(origin.through(&cache, KEY))),
        ErrorKind::Timeout
    );
    assert_eq!(origin.reads(), 1);
}
