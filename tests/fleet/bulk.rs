//! Bulk loads and batches ask the origin only for what the fleet neither has nor is loading.

use std::ops::Range;

use cortado::Error;
use futures_util::future::try_join_all;

use crate::fixture::*;
use crate::origin::ABSENT;

fn read_all(
    fleet: &Fleet,
    cache: &Instance,
    keys: Range<u64>,
) -> impl Future<Output = Result<Vec<(u64, u64)>, Error>> + use<> {
    let (cache, origin) = (cache.clone(), fleet.origin.clone());
    async move {
        let rows = cache.get_all_with(keys, |keys| origin.read_all(keys));
        rows.await.map(sorted)
    }
}

/// Gives each key a value of its own, so that a mix-up shows.
fn distinct_rows(fleet: &Fleet, keys: Range<u64>) -> Vec<(u64, u64)> {
    let rows = Vec::from_iter(keys.map(|key| (key, key + 1_000)));
    rows.iter()
        .for_each(|&(key, value)| fleet.origin.write(key, value));
    rows
}

#[tokio::test]
async fn overlapping_bulk_loads_read_each_key_once_in_any_number_of_partitions() {
    for partitions in [1, 5] {
        let fleet = Fleet::new();
        let a = fleet.join_by(fleet.tier().partitions(partitions)).await;
        let b = fleet.join_by(fleet.tier().partitions(partitions)).await;
        // More keys than one call to Redis takes.
        let rows = distinct_rows(&fleet, 0..400);
        let (first, stall) = fleet.stalled(read_all(&fleet, &a, 0..250)).await;
        let second = waiting(&b, read_all(&fleet, &b, 120..400)).await;
        stall.release();

        assert_eq!(answer(first).await, rows[..250]);
        assert_eq!(answer(second).await, rows[120..]);
        assert_eq!(fleet.origin.batches(), [sorted(0..250), sorted(250..400)]);
    }
}

#[tokio::test]
async fn bulk_loads_that_race_for_the_same_partitions_do_not_wait_for_each_other_forever() {
    let fleet = Fleet::new();
    let tier = || fleet.tier().partitions(8).max_lease_wait(secs(10));
    let (a, b) = (fleet.join_by(tier()).await, fleet.join_by(tier()).await);
    distinct_rows(&fleet, 0..300);
    let (up, down) = tokio::join!(load_all(&a, 0..300), load_all(&b, (0..300).rev()));

    assert_eq!([up, down], [sorted(1_000..1_300), sorted(1_000..1_300)]);
    assert_eq!(sorted(fleet.origin.batches().concat()), sorted(0..300));
}

#[tokio::test]
async fn a_bulk_load_of_keys_that_are_all_shared_never_calls_its_closure() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    let rows = distinct_rows(&fleet, 0..5);
    load_all(&a, 0..5).await;
    assert_eq!(read_all(&fleet, &b, 0..5).await.unwrap(), rows);
    assert_eq!(fleet.origin.reads(), 1);
}

#[tokio::test]
async fn a_bulk_load_is_shared_even_if_its_caller_is_dropped() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    let rows = distinct_rows(&fleet, 0..5);
    let (caller, stall) = fleet.stalled(read_all(&fleet, &a, 0..5)).await;
    caller.abort();
    caller.await.unwrap_err();
    let second = waiting(&b, read_all(&fleet, &b, 0..5)).await;
    stall.release();

    assert_eq!(answer(second).await, rows);
    assert_eq!(fleet.origin.reads(), 1);
}

#[tokio::test]
async fn a_bulk_caller_dropped_while_it_waits_on_a_lease_strands_none_of_its_keys() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    let (_, stall) = fleet.stalled(read(&a, 0)).await;
    let caller = waiting(&b, read_all(&fleet, &b, 0..3)).await;
    let joiner = tokio::spawn(read(&b, 1));
    eventually("it has joined", || b.stats().joined == 1).await;
    caller.abort();
    caller.await.unwrap_err();
    stall.release();

    assert_eq!(answer(joiner).await, FIRST);
    for cache in [&b, &a] {
        assert_eq!(answer(tokio::spawn(read(cache, 2))).await, FIRST);
    }
    assert_eq!(fleet.origin.reads(), 2);
}

#[tokio::test]
async fn invalidating_one_key_of_a_bulk_load_discards_only_that_key() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    let (call, stall) = fleet.stalled(read_all(&fleet, &a, 0..3)).await;
    fleet.change(&b, 1, SECOND).await;
    stall.release();

    assert_eq!(answer(call).await, [(0, FIRST), (1, FIRST), (2, FIRST)]);
    a.settle().await;
    assert_eq!(
        [0, 1, 2].map(|key| held(&a, key)),
        [Some(FIRST), None, Some(FIRST)]
    );
    assert_eq!(load_all(&b, 0..3).await, [FIRST, SECOND, FIRST]);
    assert_eq!(fleet.origin.batches(), [vec![0, 1, 2], vec![1]]);
}

#[tokio::test]
async fn get_all_loads_only_what_is_not_shared_and_asks_again_for_what_was_left_out() {
    let fleet = Fleet::new();
    let (a, b) = fleet.pair().await;
    distinct_rows(&fleet, 1..4);
    assert_eq!(load_all(&a, [1, 2, ABSENT]).await, [1_001, 1_002]);
    assert_eq!(load_all(&b, [2, 3, ABSENT]).await, [1_002, 1_003]);
    assert_eq!(
        fleet.origin.batches(),
        [[1, 2, ABSENT].as_slice(), &[3, ABSENT]]
    );
}

#[tokio::test]
async fn batched_misses_load_only_what_is_not_shared() {
    let fleet = Fleet::new();
    let join = || connected(fleet.builder(fleet.tier()).batch_loads(4, secs(2)));
    let (a, b) = (join().await, join().await);
    distinct_rows(&fleet, 0..6);
    for (cache, keys) in [(&a, 0..4), (&b, 2..6)] {
        let values = try_join_all(keys.clone().map(|key| cache.get(key))).await;
        assert_eq!(values.unwrap(), sorted(keys.map(|key| key + 1_000)));
        cache.settle().await;
    }
    assert_eq!(fleet.origin.batches(), [vec![0, 1, 2, 3], vec![4, 5]]);
}

#[tokio::test]
async fn values_too_large_for_one_reply_come_in_several() {
    let fleet = Fleet::new();
    let join = || {
        let builder = cortado::AsyncCache::<u64, String>::builder().name("pages");
        let builder = builder.max_capacity(100).expire_after_write(LIFETIME);
        builder
            .redis_shared(fleet.tier().build().unwrap())
            .build()
            .unwrap()
    };
    let (a, b) = (join(), join());
    let pages = |keys: Vec<u64>| async {
        Ok(keys
            .into_iter()
            .map(|key| (key, "x".repeat(900_000)))
            .collect())
    };
    a.get_all_with(0..8, pages).await.unwrap();
    assert_eq!(b.get_all_with(0..9, pages).await.unwrap().len(), 9);
    assert_eq!((stats(&b).shared_hits, stats(&b).shared_misses), (8, 1));
}
