//! G6: bulk loads match by key, and keep every rule of single loads.

use std::future::poll_fn;
use std::pin::pin;

use cortado::{AsyncCache, AsyncLoadingCache, ErrorKind, LoadError, Reload};

use crate::fencing::WRITES;
use crate::origin::{ABSENT, Batched, FIRST, Fate, Origin};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn g6_one_call_loads_each_missing_key_once_and_g15_counts_it_once() {
    let origin = Origin::default();
    let loader = std::sync::Arc::new(Batched(origin.clone()));
    let cache = AsyncLoadingCache::builder(loader)
        .unbounded()
        .build()
        .unwrap();
    cache.insert(1, 10);
    origin.write(2, 20);
    let rows = cache.get_all([1, 2, 3, 2, 1, ABSENT]).await.unwrap();
    assert_eq!(sorted(rows), [(1, 10), (2, 20), (3, FIRST)]);
    assert_eq!(origin.batches(), [[2, 3, ABSENT]]);
    assert_eq!(sorted(cache.iter()), [(1, 10), (2, 20), (3, FIRST)]);
    let stats = cache.stats();
    assert_eq!(
        (stats.hits, stats.misses, stats.joined, stats.loads),
        (1, 3, 0, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn g6_nothing_missing_means_no_call_and_no_wait() {
    let (cache, origin) = fixture();
    cache.insert(KEY, 0);
    assert_eq!(at_once(origin.all_through(&cache, &[])).unwrap(), []);
    assert_eq!(
        at_once(origin.all_through(&cache, &[KEY])).unwrap(),
        [(KEY, 0)]
    );
    assert_eq!(origin.reads(), 0);
}

#[tokio::test(start_paused = true)]
async fn g6_keys_that_nobody_asked_for_are_ignored() {
    let cache = roomy!(AsyncCache);
    cache.insert(1, 10);
    let generous = |_| async { Ok(vec![(1, 0), (2, 0), (2, 0), (3, 0)]) };
    let rows = cache.get_all_with([1, 2], generous).await.unwrap();
    assert_eq!(sorted(rows), [(1, 10), (2, 0)]);
    assert_eq!(sorted(cache.iter()), [(1, 10), (2, 0)]);
}

#[tokio::test(start_paused = true)]
async fn g6_single_and_bulk_callers_share_loads_in_both_directions() {
    let (cache, origin) = fixture();
    origin.set_latency(secs(1));
    let before = waiting(origin.through(&cache, 1));
    let first = waiting(origin.all_through(&cache, &[1, 2, ABSENT]));
    let second = waiting(origin.all_through(&cache, &[2, 3, ABSENT]));
    let [after, left_out] = [2, ABSENT].map(|key| waiting(origin.through(&cache, key)));

    assert_eq!(first.await.unwrap(), [(1, FIRST), (2, FIRST)]);
    assert_eq!(second.await.unwrap(), [(2, FIRST), (3, FIRST)]);
    assert_eq!(tokio::try_join!(before, after).unwrap(), (FIRST, FIRST));
    assert_eq!(kind(left_out.await), ErrorKind::Missing);
    assert_eq!(origin.batches(), [vec![2, ABSENT], vec![3]]);
    assert_eq!((origin.reads(), cache.stats().joined), (3, 5));
}

#[tokio::test(start_paused = true)]
async fn g6_without_load_all_each_key_loads_at_once_with_its_own_outcome() {
    let origin = Origin::default();
    let cache = AsyncLoadingCache::builder(origin.clone())
        .unbounded()
        .build()
        .unwrap();
    let stalls = [(); 3].map(|()| origin.stall_next_read());
    let call = waiting(cache.get_all([1, 2, 3]));
    run_tasks().await;
    assert_eq!(origin.running(), 3);
    for (stall, fate) in stalls
        .into_iter()
        .zip([Fate::Answer, Fate::Fail, Fate::Answer])
    {
        stall.end(fate);
    }
    assert_eq!(kind(call.await), ErrorKind::Load);
    cache.settle().await;
    assert_eq!((cache.iter().count(), cache.stats().loads), (2, 3));
}

#[tokio::test(start_paused = true)]
async fn g1_a_bulk_failure_reaches_every_waiter_and_frees_every_key() {
    for (fate, latency, expected) in [
        (Fate::Fail, secs(1), ErrorKind::Load),
        (Fate::Panic, secs(1), ErrorKind::Panicked),
        (Fate::Answer, YEAR, ErrorKind::Timeout),
    ] {
        let (cache, origin) = fixture();
        origin.set_fate(fate);
        origin.set_latency(latency);
        let bulk = waiting(origin.all_through(&cache, &[1, 2]));
        let single = waiting(origin.through(&cache, 2));
        assert_eq!([kind(bulk.await), kind(single.await)], [expected; 2]);
        assert_eq!((origin.running(), cache.stats().load_failures), (0, 1));
        let again = Origin::default().all_through(&cache, &[1, 2]);
        assert_eq!(again.await.unwrap().len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn g8_a_panic_in_the_bulk_closure_or_the_keys_frees_every_key() {
    let (cache, origin) = fixture();
    let unmakeable = |_| -> crate::origin::Call<_, LoadError> { panic!("planned") };
    assert_eq!(
        kind(cache.get_all_with([1, 2], unmakeable).await),
        ErrorKind::Panicked
    );
    let keys = (1..4).inspect(|&key| assert_ne!(key, 3, "planned"));
    assert!(panics(|| at_once(
        cache.get_all_with(keys, |keys| origin.read_all(keys))
    )));
    assert_eq!(origin.all_through(&cache, &[1, 2]).await.unwrap().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn g2_a_bulk_load_outlives_its_caller_and_settle_waits_for_it() {
    let (cache, origin) = fixture();
    origin.set_latency(secs(1));
    drop(waiting(origin.all_through(&cache, &[1, 2])));
    cache.close().await;
    assert_eq!(origin.all_through(&cache, &[1, 2]).await.unwrap().len(), 2);
    assert_eq!(
        kind(origin.all_through(&cache, &[1, 3]).await),
        ErrorKind::Closed
    );
}

#[tokio::test(start_paused = true)]
async fn g3_a_write_during_a_bulk_load_fences_its_key() {
    for (write, left) in WRITES {
        let (cache, origin) = fixture();
        let stall = origin.stall_next_read();
        let early = waiting(origin.all_through(&cache, &[KEY, OTHER]));
        write(&cache);
        stall.release();
        assert_eq!(early.await.unwrap(), [(KEY, FIRST), (OTHER, FIRST)]);
        assert_eq!(held(&cache, KEY), left);
    }
}

#[tokio::test(start_paused = true)]
async fn g4_due_keys_are_served_at_once_and_refreshed_in_one_call() {
    for (fate, left) in [
        (Fate::Answer, vec![(1, FIRST), (2, FIRST)]),
        (Fate::Fail, vec![(1, 0), (2, 0), (ABSENT, 0)]),
        (Fate::Gone, vec![]),
    ] {
        let (cache, origin) = (
            roomy!(AsyncCache, refresh_after_write(secs(10))),
            Origin::default(),
        );
        let keys = [1, 2, ABSENT];
        keys.iter().for_each(|&key| cache.insert(key, 0));
        pass(secs(11)).await;
        let stall = origin.stall_next_read();
        for _ in 0..2 {
            assert_eq!(
                at_once(origin.all_through(&cache, &keys)).unwrap(),
                keys.map(|key| (key, 0))
            );
        }
        stall.end(fate);
        cache.settle().await;
        assert_eq!(
            (sorted(cache.iter()), origin.batches()),
            (left, vec![keys.to_vec()])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn g5_a_ring_through_a_bulk_load_is_a_cycle() {
    for pause in [0, 1] {
        let (cache, origin) = fixture();
        for (outer_is_bulk, inner_is_bulk) in [(true, true), (true, false), (false, true)] {
            let (bulk, single) = (
                origin.all_through(&cache, &[2, 3]),
                origin.through(&cache, 2),
            );
            let inner = async move {
                tokio::time::sleep(secs(pause)).await;
                if inner_is_bulk {
                    bulk.await.map(|_| 0)
                } else {
                    single.await
                }
            };
            let failure = if outer_is_bulk {
                kind(
                    cache
                        .get_all_with([1, 2], |_| async { Ok(vec![(1, inner.await?)]) })
                        .await,
                )
            } else {
                kind(cache.get_with(2, |_| async { Ok(inner.await?) }).await)
            };
            assert_eq!(failure, ErrorKind::Cycle);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn g12_the_last_handle_aborts_a_bulk_load() {
    let (cache, origin) = fixture();
    let _stall = origin.stall_next_read();
    drop(waiting(origin.all_through(&cache, &[1, 2])));
    run_tasks().await;
    drop(cache);
    run_tasks().await;
    assert_eq!((origin.running(), alive_tasks()), (0, 0));
}

#[test]
fn g14_a_bulk_load_that_loses_its_runtime_frees_every_key() {
    let (cache, origin) = fixture();
    origin.set_latency(secs(1));
    let call = || origin.all_through(&cache, &[1, 2]);
    assert_eq!(kind(at_once(call())), ErrorKind::NoRuntime);
    let orphaned = paused_runtime().block_on(async { Some(waiting(call())) });
    assert_eq!(kind(at_once(orphaned.unwrap())), ErrorKind::Cancelled);
    assert_eq!(paused_runtime().block_on(call()).unwrap().len(), 2);
}

#[test]
fn g1_two_threads_that_ask_in_opposite_orders_load_each_key_once() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let cache = AsyncCache::builder().unbounded().build().unwrap();
    let origin = Origin::default();
    on_two_threads(|thread| {
        for base in (1_000..9_000).step_by(8) {
            let keys = Vec::from_iter((0..8).map(|n| base + (n ^ (7 * thread))));
            assert_eq!(
                runtime
                    .block_on(origin.all_through(&cache, &keys))
                    .unwrap()
                    .len(),
                8
            );
        }
    });
    assert_eq!(origin.batches().concat().len(), 8_000);
}

#[tokio::test(start_paused = true)]
async fn g6_a_bulk_load_that_fails_for_want_of_another_key_is_an_error() {
    let (cache, other) = (roomy!(AsyncCache), roomy!(AsyncCache));
    let call = cache.get_all_with([KEY], |_| async move {
        other
            .get_entry_with(OTHER, |_, _| async { Ok(Reload::Unchanged) })
            .await?;
        Ok(Vec::new())
    });
    assert_eq!(kind(call.await), ErrorKind::Missing);
}

/// A call that yielded for every few keys would poll all its other keys again each time.
#[tokio::test(start_paused = true)]
async fn g16_a_bulk_call_yields_at_most_once_however_many_keys_are_answered_stale() {
    const KEYS: u64 = 20_000;
    for (loads_in_bulk, has_closure) in [(true, true), (true, false), (false, false)] {
        let origin = Origin::default();
        origin.set_fate(Fate::Fail);
        let builder = match loads_in_bulk {
            true => AsyncLoadingCache::builder(Batched(origin.clone())),
            false => AsyncLoadingCache::builder(origin.clone()),
        };
        let builder = builder.unbounded().expire_after_write(secs(1));
        let builder = builder.stale_if_error(YEAR).failure_backoff(YEAR, YEAR);
        let cache = builder.build().unwrap();
        (0..KEYS).for_each(|key| cache.insert(key, 0));
        pass(secs(1)).await;
        let read = |keys| origin.read_all(keys);
        cache.get_all_with(0..KEYS, read).await.unwrap();

        let mut call = pin!(async {
            match has_closure {
                true => cache.get_all_with(0..KEYS, read).await,
                false => cache.get_all(0..KEYS).await,
            }
        });
        let mut polls = 0;
        let counted = poll_fn(|task| {
            polls += 1;
            call.as_mut().poll(task)
        });
        let rows = counted.await.unwrap();
        assert_eq!((rows.len() as u64, origin.reads()), (KEYS, 1));
        assert!(polls <= 2, "{polls} polls");
    }
}
