//! G7: write-through keeps order.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cortado::RemovalCause::{Explicit, Replaced};
use cortado::{ErrorKind, Op};

use crate::fencing::WRITES;
use crate::origin::{FIRST, Fate, Origin};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn g7_a_write_applies_its_operation_and_is_no_load() {
    let notices = Notices::default();
    let cache = roomy!(AsyncCache, removal_listener(notices.listener()));
    for (op, left) in [
        (Op::Put(1), Some(1)),
        (Op::Keep, Some(1)),
        (Op::Put(2), Some(2)),
        (Op::Remove, None),
    ] {
        cache.write_with(KEY, |_| async { Ok(op) }).await.unwrap();
        assert_eq!(held(&cache, KEY), left);
    }
    cache.settle().await;
    assert_eq!(notices.take(), [(KEY, 1, Replaced), (KEY, 2, Explicit)]);
    assert_eq!((cache.stats().loads, cache.stats().requests()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn g7_writes_to_one_key_take_turns_in_order_though_their_callers_are_gone() {
    let (cache, origin) = fixture();
    // Together they take far longer than `load_timeout`, which is for each turn.
    origin.set_latency(secs(40));
    (1..=20).for_each(|value| drop(waiting(origin.write_through(&cache, KEY, value))));
    Origin::default()
        .write_through(&cache, OTHER, 0)
        .await
        .unwrap();
    pass(secs(1)).await;
    for value in 1..=20 {
        assert_eq!(origin.running(), 1);
        pass(secs(40)).await;
        assert_eq!(held(&cache, KEY), Some(value));
    }
    cache.check_invariants().unwrap();
}

#[tokio::test(start_paused = true)]
async fn g7_no_load_that_overlaps_a_write_stores_its_result() {
    for (load_starts_first, load_ends_first) in
        [(true, true), (true, false), (false, true), (false, false)]
    {
        let ((cache, reads), writes) = (fixture(), Origin::default());
        let (load_stall, write_stall) = (reads.stall_next_read(), writes.stall_next_read());
        let early = load_starts_first.then(|| waiting(reads.through(&cache, KEY)));
        let write = waiting(writes.write_through(&cache, KEY, 2));
        let load = early.unwrap_or_else(|| waiting(reads.through(&cache, KEY)));
        if load_ends_first {
            load_stall.release();
            assert_eq!((load.await.unwrap(), held(&cache, KEY)), (FIRST, None));
            write_stall.release();
            write.await.unwrap();
        } else {
            write_stall.release();
            write.await.unwrap();
            load_stall.release();
            assert_eq!(load.await.unwrap(), FIRST);
        }
        assert_eq!(held(&cache, KEY), Some(2));
    }
}

#[tokio::test(start_paused = true)]
async fn g7_no_other_kind_of_load_stores_during_a_write_either() {
    let (cache, origin) = fixture();
    let _stall = origin.stall_next_read();
    let _write = waiting(origin.write_through(&cache, KEY, 2));
    run_tasks().await;
    origin.all_through(&cache, &[KEY, OTHER]).await.unwrap();
    cache.get_with_inline(KEY, origin.read(KEY)).await.unwrap();
    cache.get_with_blocking(KEY, |_| Ok(FIRST)).unwrap();
    assert_eq!(sorted(cache.iter()), [(OTHER, FIRST)]);
}

#[tokio::test(start_paused = true)]
async fn g7_a_write_that_fails_invalidates_and_the_next_takes_its_turn() {
    for (fate, latency, expected) in [
        (Fate::Fail, secs(1), ErrorKind::Load),
        (Fate::Panic, secs(1), ErrorKind::Panicked),
        (Fate::Answer, YEAR, ErrorKind::Timeout),
    ] {
        let ((cache, origin), healthy) = (fixture(), Origin::default());
        cache.insert(KEY, 0);
        origin.set_fate(fate);
        origin.set_latency(latency);
        healthy.set_latency(secs(1));
        let failing = waiting(origin.write_through(&cache, KEY, 2));
        let next = waiting(healthy.write_through(&cache, KEY, 3));
        assert_eq!((kind(failing.await), held(&cache, KEY)), (expected, None));
        next.await.unwrap();
        assert_eq!(held(&cache, KEY), Some(3));
    }
}

#[tokio::test(start_paused = true)]
async fn g7_a_closure_that_panics_invalidates() {
    let (cache, origin) = fixture();
    cache.insert(KEY, 0);
    let unmakeable = |_| -> crate::origin::Call<_, cortado::LoadError> { panic!("planned") };
    assert_eq!(
        kind(cache.write_with(KEY, unmakeable).await),
        ErrorKind::Panicked
    );
    assert_eq!(held(&cache, KEY), None);
    origin.write_through(&cache, KEY, 2).await.unwrap();
    assert_eq!(held(&cache, KEY), Some(2));
}

#[tokio::test(start_paused = true)]
async fn g7_a_write_that_another_overlaps_invalidates_instead() {
    for (overlap, _) in WRITES {
        let (cache, origin) = fixture();
        cache.insert(KEY, 0);
        let stall = origin.stall_next_read();
        let write = waiting(origin.write_through(&cache, KEY, 3));
        run_tasks().await;
        overlap(&cache);
        stall.release();
        write.await.unwrap();
        assert_eq!(held(&cache, KEY), None);
    }
}

#[tokio::test(start_paused = true)]
async fn g7_close_waits_for_queued_writes_and_refuses_new_ones() {
    let (cache, origin) = fixture();
    origin.set_latency(secs(1));
    (2..5).for_each(|value| drop(waiting(origin.write_through(&cache, KEY, value))));
    cache.close().await;
    assert_eq!(held(&cache, KEY), Some(4));
    assert_eq!(
        kind(origin.write_through(&cache, KEY, 5).await),
        ErrorKind::Closed
    );
    assert_eq!(origin.reads(), 3);
}

#[tokio::test(start_paused = true)]
async fn g5_writes_that_await_each_others_keys_get_cycle() {
    let (cache, origin) = fixture();
    let write_then = |key, next| {
        let inner = origin.write_through(&cache, next, 2);
        cache.write_with(key, |_| async {
            tokio::time::sleep(secs(1)).await;
            inner.await?;
            Ok(Op::Keep)
        })
    };
    assert_eq!(kind(write_then(KEY, KEY).await), ErrorKind::Cycle);
    let (one, other) = tokio::join!(write_then(KEY, OTHER), write_then(OTHER, KEY));
    assert_eq!(kind(one.and(other)), ErrorKind::Cycle);
    write_then(KEY, OTHER).await.unwrap();
    assert_eq!(held(&cache, OTHER), Some(2));
}

#[tokio::test(start_paused = true)]
async fn g5_a_write_may_read_its_own_key_and_a_loader_may_write_it() {
    let (cache, origin) = fixture();
    let read = origin.through(&cache, KEY);
    cache
        .write_with(KEY, |_| async { Ok(Op::Put(read.await? + 1)) })
        .await
        .unwrap();
    let write = origin.write_through(&cache, OTHER, 5);
    cache
        .get_with(OTHER, |_| async { Ok(write.await.map(|()| 0)?) })
        .await
        .unwrap();
    assert_eq!(sorted(cache.iter()), [(KEY, FIRST + 1), (OTHER, 5)]);
}

#[tokio::test(start_paused = true)]
async fn g12_queued_writes_finish_after_the_last_handle_goes() {
    let (cache, origin) = fixture();
    origin.set_latency(secs(1));
    (2..5).for_each(|value| drop(waiting(origin.write_through(&cache, KEY, value))));
    drop(cache);
    pass(secs(4)).await;
    assert_eq!((origin.read(KEY).await.unwrap(), alive_tasks()), (4, 0));
}

#[test]
fn g14_a_stopped_runtime_cancels_its_writes_and_invalidates() {
    let (cache, origin) = fixture();
    cache.insert(KEY, 0);
    origin.set_latency(secs(1));
    assert_eq!(
        kind(at_once(origin.write_through(&cache, OTHER, 2))),
        ErrorKind::NoRuntime
    );
    let orphaned = paused_runtime().block_on(async {
        let writes = [2, 3].map(|value| waiting(origin.write_through(&cache, KEY, value)));
        run_tasks().await;
        writes
    });
    assert_eq!(
        orphaned.map(|write| kind(at_once(write))),
        [ErrorKind::Cancelled; 2]
    );
    assert_eq!(held(&cache, KEY), None);
    paused_runtime()
        .block_on(origin.write_through(&cache, KEY, 4))
        .unwrap();
    assert_eq!(held(&cache, KEY), Some(4));
}

#[test]
fn g7_no_thread_reads_a_version_older_than_its_last_write() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let cache = roomy!(AsyncCache, refresh_after_write(secs(0)));
    let row = Arc::new(AtomicU64::new(0));
    // Not atomic, so two at once would lose an update.
    let bump = |row: Arc<AtomicU64>| async move {
        let next = row.load(SeqCst) + 1;
        tokio::task::yield_now().await;
        row.store(next, SeqCst);
        Ok(if next.is_multiple_of(2) {
            Op::Put(next)
        } else {
            Op::Remove
        })
    };
    on_two_threads(|_| {
        runtime.block_on(async {
            for _ in 0..2_000 {
                let before = row.load(SeqCst);
                cache.write_with(KEY, |_| bump(row.clone())).await.unwrap();
                let read = cache.get_with(KEY, |_| std::future::ready(Ok(row.load(SeqCst))));
                assert!(read.await.unwrap() > before);
            }
        });
    });
    assert_eq!(row.load(SeqCst), 4_000);
}

#[tokio::test(start_paused = true)]
async fn g4_no_refresh_starts_while_a_write_would_discard_it() {
    let (cache, origin) = (
        roomy!(AsyncCache, refresh_after_write(secs(1))),
        Origin::default(),
    );
    cache.insert(KEY, 0);
    pass(secs(1)).await;
    let _write = waiting(cache.write_with(KEY, |_| std::future::pending::<Result<Op<u64>, _>>()));
    origin.through(&cache, KEY).await.unwrap();
    run_tasks().await;
    assert_eq!(origin.reads(), 0);
}
