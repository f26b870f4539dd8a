//! Writes that depend on what is there.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cortado::RemovalCause::{Expired, Explicit, Replaced};
use cortado::{Cache, Clock, Op};

use crate::origin::FIRST;
use crate::support::*;

fn add_one(old: Option<&u64>) -> Op<u64> {
    Op::Put(old.map_or(1, |n| n + 1))
}

#[test]
fn g9_conditional_writes_notify_only_of_what_left_and_g15_are_no_lookups() {
    let notices = Notices::default();
    let cache = roomy!(Cache, removal_listener(notices.listener()));
    assert_eq!(cache.compute(KEY, |_| Op::Keep), None);
    assert_eq!(cache.insert_if_absent(KEY, 1), None);
    assert_eq!(cache.insert_if_absent(KEY, 9), Some(1));
    assert_eq!(cache.compute(KEY, add_one), Some(2));
    assert_eq!(cache.compute(KEY, |_| Op::Keep), Some(2));
    assert_eq!(cache.compute(KEY, |_| Op::Remove), None);
    (3..7).for_each(|n| cache.insert(n, n));
    cache.invalidate_if(|&key, &value| key == 3 || value == 5);
    assert_eq!(sorted(cache.iter()), [(4, 4), (6, 6)]);
    assert_eq!(
        notices.take(),
        [
            (KEY, 1, Replaced),
            (KEY, 2, Explicit),
            (3, 3, Explicit),
            (5, 5, Explicit)
        ]
    );
    assert_eq!(cache.stats().requests(), 0);
}

#[test]
fn g11_conditional_writes_take_an_expired_value_for_absent() {
    let (clock, notices) = (Clock::manual(), Notices::default());
    let cache = roomy!(
        Cache,
        clock(clock.clone()),
        expire_after_write(millis(5)),
        removal_listener(notices.listener())
    );
    (5..7).for_each(|n| cache.insert(n, n));
    clock.advance(millis(5));
    assert_eq!(cache.insert_if_absent(5, 0), None);
    assert_eq!(cache.compute(6, add_one), Some(1));
    assert_eq!(notices.take(), [(5, 5, Expired), (6, 6, Expired)]);
    clock.advance(millis(5));
    cache.invalidate_if(|_, _| panic!("saw an expired value"));
}

#[test]
fn two_threads_lose_no_update_and_have_one_winner_per_key() {
    let cache = Cache::<u64, u64>::builder().unbounded().build().unwrap();
    let wins = AtomicU64::new(0);
    on_two_threads(|thread| {
        for key in 1..=20_000 {
            cache.compute(0, add_one);
            wins.fetch_add(cache.insert_if_absent(key, thread).is_none().into(), SeqCst);
        }
    });
    assert_eq!((held(&cache, 0), wins.into_inner()), (Some(40_000), 20_000));
}

#[test]
fn g5_compute_runs_unlocked_and_again_if_its_key_changed() {
    for start in [None, Some(1)] {
        let (cache, mut seen) = (roomy!(Cache), Vec::new());
        start.into_iter().for_each(|value| cache.insert(KEY, value));
        let result = cache.compute(KEY, |old| {
            seen.push(old.copied());
            match seen.len() {
                1 => cache.insert(KEY, 10),
                // Writes to other keys are no race.
                2..10 => (100..400).for_each(|key| cache.insert(key, 0)),
                _ => {}
            }
            add_one(old)
        });
        assert_eq!((result, seen), (Some(11), vec![start, Some(10)]));
    }
}

#[test]
fn g5_invalidate_if_runs_unlocked_and_spares_a_newer_value_that_fails_the_test() {
    let cache = roomy!(Cache);
    cache.insert(KEY, 0);
    cache.invalidate_if(|&key, &value| {
        if value == 0 {
            cache.insert(key, 1);
        }
        value == 0
    });
    assert_eq!(held(&cache, KEY), Some(1));
}

#[tokio::test(start_paused = true)]
async fn g3_a_conditional_write_fences_unless_it_keeps() {
    let writes: [crate::fencing::Write; 3] = [
        (|cache| _ = cache.insert_if_absent(KEY, 2), Some(2)),
        (|cache| _ = cache.compute(KEY, |_| Op::Keep), Some(FIRST)),
        (|cache| cache.invalidate_if(|_, _| false), None),
    ];
    for (write, left) in writes {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let early = waiting(origin.through(&cache, KEY));
        write(&cache);
        stall.release();
        assert_eq!((early.await.unwrap(), held(&cache, KEY)), (FIRST, left));
    }
}

#[test]
fn invalidate_if_ends_though_another_thread_keeps_rewriting_a_key() {
    const REWRITES: u64 = 1_000;
    let cache = roomy!(Cache);
    cache.insert(KEY, 0);
    cache.insert(OTHER, 0);
    let mut tests = 0;
    cache.invalidate_if(|&key, _| {
        if key == KEY && tests < REWRITES {
            tests += 1;
            std::thread::scope(|scope| _ = scope.spawn(|| cache.insert(KEY, tests)));
        }
        true
    });
    assert!(tests < REWRITES / 10, "one key was tested {tests} times");
    assert_eq!(held(&cache, OTHER), None);
    cache.check_invariants().unwrap();
}
