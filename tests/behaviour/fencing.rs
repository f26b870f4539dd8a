//! G3: writes win over loads that began before them. No test here lets the clock move in the race.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cortado::{AsyncCache, Cache, Op};

use crate::origin::{FIRST, Fate, Origin};
use crate::support::*;

/// Each call that writes `KEY`, and what it leaves there.
pub type Write = (fn(&Cache<u64, u64>), Option<u64>);
pub const WRITES: [Write; 8] = [
    (|cache| _ = cache.compute(KEY, |_| Op::Put(2)), Some(2)),
    (|cache| _ = cache.compute(KEY, |_| Op::Remove), None),
    (|cache| cache.invalidate_if(|&key, _| key == KEY), None),
    (
        |cache| assert!(panics(|| cache.compute(KEY, |_| panic!("planned")))),
        None,
    ),
    (|cache| _ = cache.invalidate(KEY), None),
    (|cache| cache.invalidate_all(), None),
    (|cache| cache.insert(KEY, 2), Some(2)),
    (
        |cache| {
            cache.insert(KEY, 2);
            cache.invalidate(KEY);
        },
        None,
    ),
];

#[tokio::test(start_paused = true)]
async fn g3_invalidation_during_a_load_discards_its_result() {
    for (write, left) in WRITES {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let early = waiting(origin.through(&cache, KEY));
        origin.write(KEY, 2);
        write(&cache);
        stall.release();

        assert_eq!(
            early.await.unwrap(),
            FIRST,
            "a waiter gets the real outcome"
        );
        assert_eq!(held(&cache, KEY), left);
        assert_eq!(origin.through(&cache, KEY).await.unwrap(), 2);
        cache.check_invariants().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_write_during_a_refresh_discards_its_result() {
    for (write, left) in WRITES {
        for fate in [Fate::Answer, Fate::Fail, Fate::Gone] {
            let cache = roomy!(AsyncCache, refresh_after_write(secs(1)));
            let origin = Origin::default();
            cache.insert(KEY, 0);
            pass(secs(2)).await;
            let stall = origin.stall_next_read();
            assert_eq!(origin.through(&cache, KEY).await.unwrap(), 0);
            run_tasks().await;
            origin.write(KEY, 2);
            write(&cache);
            stall.end(fate);
            cache.settle().await;

            assert_eq!(held(&cache, KEY), left);
            assert_eq!(origin.through(&cache, KEY).await.unwrap(), 2);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g3_no_later_caller_joins_a_fenced_load() {
    for (write, _) in WRITES {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let early = waiting(origin.through(&cache, KEY));
        origin.write(KEY, 2);
        write(&cache);
        assert_eq!(origin.through(&cache, KEY).await.unwrap(), 2);

        stall.release();
        assert_eq!(early.await.unwrap(), FIRST);
        assert_eq!(held(&cache, KEY), Some(2));
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_fenced_load_that_ends_leaves_its_successor_alone() {
    for fate in [Fate::Answer, Fate::Fail, Fate::Gone, Fate::Panic] {
        let (cache, origin) = fixture();
        let (old, new) = (origin.stall_next_read(), origin.stall_next_read());
        let _early = waiting(origin.through(&cache, KEY));
        origin.write(KEY, 2);
        cache.invalidate(KEY);
        let _later = waiting(origin.through(&cache, KEY));
        old.end(fate);
        run_tasks().await;

        let last = waiting(origin.through(&cache, KEY));
        new.release();
        assert_eq!(last.await.unwrap(), 2);
        assert_eq!((held(&cache, KEY), origin.reads()), (Some(2), 2));
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_write_to_another_key_fences_nothing() {
    let (cache, origin) = fixture();
    let stall = origin.stall_next_read();
    let caller = waiting(origin.through(&cache, KEY));
    for key in OTHER..OTHER + 500 {
        cache.insert(key, 0);
        cache.invalidate(key);
    }
    stall.release();
    caller.await.unwrap();
    assert_eq!(held(&cache, KEY), Some(FIRST));
}

#[tokio::test(start_paused = true)]
async fn g3_a_write_from_inside_the_loader_fences_it() {
    for (write, left) in WRITES {
        let cache = roomy!(AsyncCache);
        let load = |_| {
            write(&cache);
            async { Ok(FIRST) }
        };
        assert_eq!(cache.get_with(KEY, load).await.unwrap(), FIRST);
        assert_eq!(held(&cache, KEY), left);
    }
}

#[tokio::test(start_paused = true)]
async fn g3_a_refused_write_still_fences() {
    let cache = AsyncCache::<u64, u64>::builder().max_capacity(0);
    let (cache, origin) = (cache.build().unwrap(), Origin::default());
    let _stall = origin.stall_next_read();
    let _early = waiting(origin.through(&cache, KEY));
    origin.write(KEY, 2);
    cache.insert(KEY, 2);
    assert_eq!(origin.through(&cache, KEY).await.unwrap(), 2);
}

#[test]
fn g3_no_thread_reads_a_version_older_than_the_last_invalidation() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let cache = roomy!(AsyncCache, refresh_after_write(secs(0)));
    let row = Arc::new(AtomicU64::new(0));
    let load = |_| {
        let version = row.load(SeqCst);
        async move {
            tokio::task::yield_now().await;
            Ok(version)
        }
    };
    on_two_threads(|_| {
        runtime.block_on(async {
            for _ in 0..3_000 {
                let written = row.fetch_add(1, SeqCst) + 1;
                if written.is_multiple_of(16) {
                    cache.invalidate_all();
                } else {
                    cache.invalidate(KEY);
                }
                for _ in 0..2 {
                    assert!(cache.get_with(KEY, load).await.unwrap() >= written);
                }
            }
        });
    });
}
