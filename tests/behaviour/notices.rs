//! G9: each value that leaves gets exactly one notice, with the cause of that moment.

use cortado::RemovalCause::{Expired, Explicit, Replaced, Size};
use cortado::{Cache, Clock};

use crate::origin::{Fate, Origin};
use crate::support::*;

fn timed() -> (Cache<u64, u64>, Clock, Notices) {
    let (clock, notices) = (Clock::manual(), Notices::default());
    let cache = roomy!(
        Cache,
        clock(clock.clone()),
        expire_after_write(secs(10)),
        removal_listener(notices.listener())
    );
    (cache, clock, notices)
}

#[test]
fn g9_each_removal_has_its_cause() {
    let (cache, clock, notices) = timed();
    cache.insert(KEY, 1);
    cache.insert(KEY, 2);
    cache.invalidate(KEY);
    cache.invalidate(KEY);
    cache.insert(KEY, 3);
    cache.invalidate_all();
    cache.insert(KEY, 4);
    clock.advance(secs(20));
    cache.run_maintenance();
    let causes = [(1, Replaced), (2, Explicit), (3, Explicit), (4, Expired)];
    assert_eq!(notices.take(), causes.map(|(v, cause)| (KEY, v, cause)));
}

#[test]
fn g9_an_expired_value_is_reported_as_expired_whatever_removes_it() {
    let removals: [fn(&Cache<u64, u64>); 3] = [
        |cache| cache.insert(KEY, 2),
        |cache| assert_eq!(cache.invalidate(KEY), None),
        |cache| cache.invalidate_all(),
    ];
    for remove in removals {
        let (cache, clock, notices) = timed();
        cache.insert(KEY, 1);
        clock.advance(secs(10));
        remove(&cache);
        cache.run_maintenance();
        assert_eq!(notices.take(), [(KEY, 1, Expired)]);
    }
}

#[tokio::test(start_paused = true)]
async fn g9_the_cause_does_not_change_while_the_notice_waits() {
    let (clock, notices) = (Clock::manual(), Notices::default());
    let cache = roomy!(
        AsyncCache,
        clock(clock.clone()),
        expire_after_write(secs(10)),
        removal_listener(notices.listener())
    );
    cache.insert(KEY, 1);
    cache.insert(KEY, 2);
    cache.invalidate_all();
    clock.advance(secs(20));
    cache.settle().await;
    assert_eq!(notices.take(), [(KEY, 1, Replaced), (KEY, 2, Explicit)]);
}

#[test]
fn g9_a_value_refused_on_arrival_is_reported_as_size() {
    let notices = Notices::default();
    let cache = Cache::builder().max_capacity(0);
    let cache = cache.removal_listener(notices.listener()).build().unwrap();
    cache.insert(KEY, 1);
    cache.insert(KEY, 2);
    cache.run_maintenance();
    assert_eq!(notices.take(), [(KEY, 1, Size), (KEY, 2, Size)]);
}

#[tokio::test(start_paused = true)]
async fn g9_fenced_and_failed_loads_get_no_notice() {
    let (origin, notices) = (Origin::default(), Notices::default());
    let cache = roomy!(AsyncCache, removal_listener(notices.listener()));
    let stall = origin.stall_next_read();
    let fenced = waiting(origin.through(&cache, KEY));
    cache.invalidate(KEY);
    stall.release();
    fenced.await.unwrap();
    origin.set_fate(Fate::Gone);
    origin.through(&cache, OTHER).await.unwrap_err();
    cache.invalidate_all();
    cache.settle().await;
    assert_eq!(notices.take(), []);
}

#[test]
fn g9_racing_writers_lose_and_repeat_no_notice() {
    const EACH: u64 = 30_000;
    let (cache, clock, notices) = timed();
    on_two_threads(|thread| {
        let mut random = fastrand::Rng::with_seed(thread);
        for value in thread * EACH..(thread + 1) * EACH {
            let key = random.u64(..2 * ROOMY);
            cache.insert(key, value);
            match random.u32(..5_000) {
                0 => cache.invalidate_all(),
                1..20 => clock.advance(secs(1)),
                20..500 => _ = cache.invalidate(random.u64(..2 * ROOMY)),
                _ => _ = cache.get_if_present(key / 2),
            }
        }
    });
    cache.check_invariants().unwrap();
    cache.invalidate_all();
    let values = notices.take().into_iter().map(|notice| notice.1);
    assert!(values.eq(0..2 * EACH));
}
