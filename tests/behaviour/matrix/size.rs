//! The bound, by entries and by weight.

use std::ops::Range;

use cortado::RemovalCause::{Replaced, Size};

use super::*;
use crate::support::*;

fn fill(it: &Subject, keys: Range<u64>) {
    keys.for_each(|key| it.cache.insert(key, plain(key)));
}

/// Expects the cache to weigh `size`, with a notice for each of `keys` that it has lost.
async fn expect_evicted_to(it: &Subject, size: u64, keys: Range<u64>) {
    it.settle().await;
    assert_eq!(it.cache.weighted_size(), size);
    let weights = it.cache.iter().map(|(_, v)| it.setup.bound.weigh(v));
    assert_eq!(weights.sum::<u64>(), size);
    let lost = keys.filter(|key| held(&it.cache, *key).is_none());
    let lost: Vec<_> = lost.map(|key| (key, plain(key), Size)).collect();
    assert_eq!(it.cache.stats().evictions, lost.len() as u64);
    it.expect(lost).await;
}

#[test]
fn g10_a_cache_keeps_as_much_as_its_bound_allows() {
    each(any, async |it| {
        let keys = 4 * CAPACITY;
        fill(it, 0..keys);
        expect_evicted_to(it, it.setup.bound.capacity().unwrap_or(keys), 0..keys).await;
    });
}

#[test]
fn g10_a_live_cache_grows_and_shrinks() {
    each(bounded, async |it| {
        it.cache.set_max_capacity(3 * CAPACITY).unwrap();
        fill(it, 0..3 * CAPACITY);
        it.expect([]).await;
        it.cache.set_max_capacity(3).unwrap();
        assert_eq!(it.cache.iter().count(), 3);
        expect_evicted_to(it, 3, 0..3 * CAPACITY).await;
    });
}

#[test]
fn g10_a_value_heavier_than_the_cache_is_refused_without_flushing_others() {
    each(weighed, async |it| {
        let heavy = shaped(9, 1, CAPACITY + 1);
        fill(it, 0..CAPACITY);
        it.cache.insert(KEY, heavy);
        assert_eq!(held(&it.cache, KEY), None);
        it.expect([(KEY, plain(KEY), Replaced), (KEY, heavy, Size)])
            .await;
        assert_eq!(it.cache.len(), CAPACITY - 1);
    });
}

#[test]
fn g10_an_update_changes_the_weight_up_to_the_whole_budget() {
    each(weighed, async |it| {
        let mut old = None;
        for weight in [1, CAPACITY, 0, 3] {
            let value = shaped(1, 1, weight);
            it.cache.insert(KEY, value);
            it.expect(old.replace((KEY, value, Replaced))).await;
            assert_eq!(it.cache.weighted_size(), weight);
            assert_eq!(it.cache.peek(KEY).unwrap().weight, weight);
        }
    });
}

#[test]
fn a_value_of_no_weight_is_never_evicted_for_size() {
    each(weighed, async |it| {
        let pinned = shaped(0, 1, 0);
        it.cache.insert(0, pinned);
        fill(it, 1..3 * CAPACITY);
        it.cache.set_max_capacity(0).unwrap();
        expect_evicted_to(it, 0, 1..3 * CAPACITY).await;
        assert_eq!(held(&it.cache, 0), Some(pinned));
    });
}
