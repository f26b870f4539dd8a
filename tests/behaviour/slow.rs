//! `stale_if_slow`: an expired value answers once its load has taken too long.

use std::sync::mpsc;
use std::time::Duration;

use cortado::{AsyncCache, AsyncLoadingCache, Clock, Config, Status};
use tokio::time::Instant;

use crate::builder::assert_names;
use crate::fencing::WRITES;
use crate::origin::{Batched, FIRST, Origin};
use crate::support::*;
use crate::ways::{WAYS, Way, pairs};

const WAIT: Duration = millis(200);
const OLD: u64 = 50;

/// A cache whose `KEY` has expired, over an origin that takes a second.
async fn lapsed() -> (AsyncLoadingCache<u64, u64>, Origin) {
    let origin = Origin::default();
    let cache = loading!(
        origin.clone(),
        expire_after_write(secs(10)),
        stale_if_error(secs(60)),
        stale_if_slow(WAIT),
        max_concurrent_loads(1)
    );
    cache.insert(KEY, OLD);
    pass(secs(15)).await;
    origin.set_latency(secs(1));
    (cache, origin)
}

#[tokio::test(start_paused = true)]
async fn g11_every_caller_has_the_stale_value_once_the_load_is_that_old() {
    for (leader, follower) in pairs() {
        let ((cache, origin), began) = (lapsed().await, Instant::now());
        let first = start(leader.read(&cache, &origin, KEY)).await;
        pass(millis(150)).await;
        let second = follower.read(&cache, &origin, KEY).await;
        assert_eq!((first.end().await.unwrap(), second.unwrap()), (OLD, OLD));
        assert_eq!(began.elapsed(), WAIT);
        assert_eq!((cache.stats().misses, cache.stats().stale_answers), (2, 2));
    }
}

#[tokio::test(start_paused = true)]
async fn the_load_goes_on_and_later_callers_do_not_wait_for_it() {
    for way in [Way::Single, Way::Bulk] {
        let (cache, origin) = lapsed().await;
        assert_eq!(way.read(&cache, &origin, KEY).await.unwrap(), OLD);
        let (entry, status) = at_once(cache.get_entry(KEY)).unwrap();
        assert_eq!((entry.value, status), (OLD, Status::Stale));
        assert_eq!(cache.get_with_blocking(KEY, |_| Ok(0)).unwrap(), OLD);
        assert_eq!(cache.refresh(KEY).await.unwrap(), FIRST);
        assert_eq!((held(&cache, KEY), origin.reads()), (Some(FIRST), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_quick_load_or_a_key_with_no_stale_value_gives_the_loaded_one() {
    for way in WAYS {
        let (cache, origin) = lapsed().await;
        assert_eq!(way.read(&cache, &origin, OTHER).await.unwrap(), FIRST);
        origin.set_latency(millis(199));
        assert_eq!(way.read(&cache, &origin, KEY).await.unwrap(), FIRST);
        assert_eq!(cache.stats().stale_answers, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_value_invalidated_during_the_wait_is_not_served() {
    for way in WAYS {
        for (write, _) in WRITES {
            let (cache, origin) = lapsed().await;
            let caller = start(way.read(&cache, &origin, KEY)).await;
            write(&cache);
            assert_eq!(caller.end().await.unwrap(), FIRST);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn time_in_the_queue_or_in_a_batch_counts() {
    for way in WAYS {
        let (cache, origin) = lapsed().await;
        let _busy = start(origin.through(&cache, OTHER)).await;
        let began = Instant::now();
        assert_eq!(way.read(&cache, &origin, KEY).await.unwrap(), OLD);
        assert_eq!(began.elapsed(), WAIT);
    }
    let cache = loading!(
        Batched(Origin::default()),
        expire_after_write(secs(1)),
        stale_if_error(YEAR),
        stale_if_slow(WAIT),
        batch_loads(10, secs(1))
    );
    cache.insert(KEY, OLD);
    pass(secs(1)).await;
    assert_eq!(cache.get(KEY).await.unwrap(), OLD);
}

#[tokio::test(start_paused = true)]
async fn no_request_misses_its_deadline_while_the_origin_hangs() {
    for way in WAYS {
        let (cache, origin) = lapsed().await;
        origin.set_latency(YEAR);
        let mut requests = Vec::new();
        for _ in 0..500 {
            let request = tokio::time::timeout(millis(300), way.read(&cache, &origin, KEY));
            requests.push(tokio::spawn(request));
            pass(millis(100)).await;
        }
        for request in requests {
            assert_eq!(request.await.unwrap().unwrap().unwrap(), OLD, "{way:?}");
        }
    }
}

#[test]
fn a_thread_that_waits_for_another_s_load_has_the_stale_value_too() {
    let clock = Clock::manual();
    let cache = roomy!(
        AsyncCache,
        clock(clock.clone()),
        expire_after_write(secs(1)),
        stale_if_error(YEAR),
        stale_if_slow(WAIT)
    );
    cache.insert(KEY, OLD);
    clock.advance(secs(1));
    let ((release, released), (began, has_begun)) = (mpsc::channel(), mpsc::channel());
    std::thread::scope(|scope| {
        let load = move |_| {
            began
                .send(())
                .map(|()| released.recv().unwrap())
                .map_err(Into::into)
        };
        let leader = scope.spawn(|| cache.get_with_blocking(KEY, load));
        has_begun.recv().unwrap();
        let follower = scope.spawn(|| cache.get_with_blocking(KEY, |_| Ok(0)));
        while cache.stats().joined == 0 {
            std::thread::yield_now();
        }
        clock.advance(WAIT);
        assert_eq!(follower.join().unwrap().unwrap(), OLD);
        release.send(FIRST).unwrap();
        assert_eq!(leader.join().unwrap().unwrap(), FIRST);
    });
}

/// A blocked thread has no timer but the system's, so this waits for one real millisecond.
#[tokio::test(start_paused = true)]
async fn g11_a_waiting_thread_has_the_stale_value_though_tokio_s_clock_is_paused() {
    let cache = roomy!(
        AsyncCache,
        expire_after_write(secs(1)),
        stale_if_error(YEAR),
        stale_if_slow(millis(1))
    );
    cache.insert(KEY, OLD);
    pass(secs(1)).await;
    let (runtime, (answer, answered)) = (tokio::runtime::Handle::current(), mpsc::channel());
    let follow = || {
        let _context = runtime.enter();
        answer.send(cache.get_with_blocking(KEY, |_| Ok(0)).unwrap())
    };
    let mut during_the_load = None;
    std::thread::scope(|scope| {
        let load = |_| {
            scope.spawn(follow);
            during_the_load = answered.recv_timeout(HUNG).ok();
            Ok(FIRST)
        };
        assert_eq!(cache.get_with_blocking(KEY, load).unwrap(), FIRST);
    });
    assert_eq!(during_the_load, Some(OLD));
}

#[tokio::test(start_paused = true)]
async fn it_needs_stale_if_error_and_can_be_changed_live() {
    let builder = AsyncCache::<u64, u64>::builder().unbounded();
    assert_names(
        builder.stale_if_slow(WAIT).build(),
        &["stale_if_slow", "stale_if_error"],
    );
    let ((cache, _), mut config) = (lapsed().await, Config::default());
    config.stale_if_slow = Some(Duration::ZERO);
    cache.reconfigure(&config).unwrap();
    assert_eq!(at_once(cache.get(KEY)).unwrap(), OLD);
    cache.settle().await;
    assert_eq!(held(&cache, KEY), Some(FIRST));
}
