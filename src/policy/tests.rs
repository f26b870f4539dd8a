//! The policy through the interface that the store uses. Key `n` lives in slot `n`.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::entries::{Entries, Node, Place};
use super::popularity::Popularity;
use super::*;
use crate::types::{Address, KeyHash, Slot, Tick, Weight};
use crate::values::EvictionPolicy;

const KINDS: [EvictionPolicy; 3] = [
    EvictionPolicy::Adaptive,
    EvictionPolicy::HillClimbing,
    EvictionPolicy::Lru,
];

pub(super) fn hash(key: u32) -> KeyHash {
    KeyHash(BuildHasherDefault::<DefaultHasher>::default().hash_one(key))
}

pub(super) fn address(key: u32) -> Address {
    Address {
        slot: Slot(key),
        hash: hash(key),
    }
}

/// The only shard of a cache.
pub(super) fn whole(bound: Bound, kind: EvictionPolicy, seed: u64) -> Policy {
    Policy::new(bound, Weight(bound.capacity()), kind, seed)
}

/// Records a hit, and says whether the key was there.
pub(super) fn hit(policy: &mut Policy, key: u32) -> bool {
    policy.apply_hits([Slot(key)].into_iter());
    policy.occupant(Slot(key)).is_some()
}

pub(super) fn set_capacity(policy: &mut Policy, capacity: u64) {
    policy.resize(capacity, Weight(capacity));
}

pub(super) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// Two entries, and a sketch that has seen each so many times.
pub(super) fn seen(frequencies: [u8; 2]) -> (Popularity, [Node; 2]) {
    let entries = Entries::new(Bound::Entries(100));
    let mut popularity = Popularity::new(&entries, 100, adaptive::COUNTING, 1);
    let nodes = [0, 1].map(|key| Node::new(hash(key)));
    for (node, frequency) in nodes.iter().zip(frequencies) {
        (0..frequency).for_each(|_| popularity.count(node.hash, &entries, 100));
    }
    (popularity, nodes)
}

fn entry(key: u32, weight: u64) -> Put {
    Put {
        address: address(key),
        weight: Weight(weight),
        deadline: Tick::NEVER,
    }
}

/// Stores a key, and returns the keys evicted for it.
fn put(policy: &mut Policy, key: u32, weight: u64) -> Vec<u32> {
    policy.put(entry(key, weight));
    evict_all(policy)
}

fn resize(policy: &mut Policy, capacity: u64) -> Vec<u32> {
    set_capacity(policy, capacity);
    evict_all(policy)
}

fn evict_all(policy: &mut Policy) -> Vec<u32> {
    keys(std::iter::from_fn(|| policy.evict()))
}

fn keys(addresses: impl Iterator<Item = Address>) -> Vec<u32> {
    addresses.map(|address| address.slot.0).collect()
}

fn has_sketch(policy: &Policy) -> bool {
    policy.popularity().is_some()
}

/// A policy that holds the keys below `count`, each of weight one.
fn filled(bound: Bound, count: u32) -> Policy {
    filled_as(EvictionPolicy::Adaptive, bound, count)
}

fn filled_as(kind: EvictionPolicy, bound: Bound, count: u32) -> Policy {
    let mut policy = whole(bound, kind, 1);
    (0..count).for_each(|key| assert_eq!(put(&mut policy, key, 1), []));
    policy
}

fn weighing(capacity: u64) -> Bound {
    Bound::Weight(Weight(capacity))
}

/// Reads a key through the cache, and says whether it hit.
fn read(policy: &mut Policy, key: u32) -> bool {
    let is_hit = hit(policy, key);
    if !is_hit {
        put(policy, key, 1);
    }
    is_hit
}

fn hits(policy: &mut Policy, keys: impl Iterator<Item = u32>) -> usize {
    keys.filter(|&key| read(policy, key)).count()
}

#[test]
fn a_share_of_nothing_keeps_nothing_and_a_larger_one_fills() {
    let mut policy = Policy::new(Bound::Entries(10), Weight(100), EvictionPolicy::Adaptive, 1);
    policy.set_share(0);
    assert_eq!(put(&mut policy, 0, 1), [0]);
    policy.set_share(12);
    hits(&mut policy, 0..50);
    assert_eq!((policy.len(), policy.spare()), (12, 0));
}

#[test]
fn relocated_entries_keep_their_order_and_timers_and_free_their_slots() {
    let mut policy = filled_as(EvictionPolicy::Lru, weighing(10_000), 1_000);
    (0..997).for_each(|key| policy.remove(Slot(key)));
    policy.set_timer(Slot(998), Tick(5));
    (0..3).for_each(|slot| policy.relocate(Slot(999 - slot), Slot(slot)));
    policy.shrink(crate::policy::Tightness::Roomy);
    assert_eq!(
        (keys(policy.coldest()), policy.entries.end()),
        (vec![2, 1, 0], 3)
    );
    assert_eq!(policy.audit().unwrap()[1].deadline, Tick(5));
}

#[test]
fn a_policy_that_is_nearly_empty_drops_its_sketch() {
    let mut policy = filled(Bound::Entries(1_000), 1_000);
    for (left, keeps_it) in [(200, true), (100, false)] {
        (left..1_000).for_each(|key| policy.remove(Slot(key)));
        policy.shrink(crate::policy::Tightness::Roomy);
        assert_eq!(has_sketch(&policy), keeps_it);
    }
}

#[test]
fn a_scan_does_not_flush_popular_entries() {
    let mut policy = filled(Bound::Entries(100), 100);
    hits(&mut policy, (0..50).cycle().take(200));
    hits(&mut policy, 1_000..2_000);
    assert_eq!(hits(&mut policy, 0..50), 50);
}

#[test]
fn a_loop_longer_than_the_cache_still_hits() {
    let mut policy = filled(Bound::Entries(500), 500);
    assert!(hits(&mut policy, (0..1_000).cycle().take(20_000)) > 9_000);
}

#[test]
fn the_window_grows_for_keys_that_return_once_and_soon() {
    let mut policy = filled(Bound::Entries(500), 500);
    let twice = (1_000..6_000).flat_map(|key| [key, key - 20]);
    assert!(hits(&mut policy, twice) > 4_800);
}

#[test]
fn a_popular_victim_does_not_shield_the_idle_entries_behind_it() {
    let mut policy = filled(Bound::Entries(100), 100);
    // Key 0 is hit often, then pushed out of protected, and key 99 waits in the window.
    hits(&mut policy, [0; 9].into_iter().chain(1..99).chain([99; 3]));
    assert_eq!(policy.entries.front(Place::Probation), Some(Slot(0)));
    assert_eq!(put(&mut policy, 100, 1), [99]);
    hits(&mut policy, [100; 4].into_iter());
    assert_eq!(put(&mut policy, 101, 1), [1]);
}

#[test]
fn a_capacity_of_zero_keeps_only_what_weighs_nothing() {
    assert_eq!(put(&mut filled(Bound::Entries(0), 0), 7, 0), [7]);
    let mut policy = filled(weighing(0), 0);
    assert_eq!(put(&mut policy, 1, 0), []);
    assert_eq!(put(&mut policy, 2, 1), [2]);
}

#[test]
fn an_entry_as_heavy_as_the_capacity_fits() {
    for capacity in [1, 100, u64::MAX] {
        let mut policy = filled(weighing(capacity), 0);
        assert_eq!(put(&mut policy, 0, capacity), []);
        assert_eq!(put(&mut policy, 1, capacity).len(), 1);
    }
}

#[test]
fn an_entry_heavier_than_the_capacity_leaves_alone() {
    let mut policy = filled(weighing(100), 100);
    assert_eq!(put(&mut policy, 100, 101), [100]);
    assert_eq!(put(&mut policy, 5, u64::MAX), [5]);
}

#[test]
fn a_popular_heavy_entry_displaces_its_own_weight() {
    let mut policy = filled(weighing(100), 100);
    (0..5).for_each(|_| policy.put(entry(100, 10)));
    assert_eq!(put(&mut policy, 100, 10).len(), 10);
    assert_eq!(policy.entries.node(Slot(100)).place(), Place::Probation);
}

#[test]
fn a_due_entry_stays_without_its_timer() {
    let mut policy = filled(Bound::Unbounded, 1);
    policy.set_timer(Slot(0), Tick(5));
    let due = policy.next_timer(Tick(5), Precision::Exact);
    assert_eq!(due, Timer::Due(address(0)));
    assert_eq!(policy.audit().unwrap()[0].deadline, Tick::NEVER);
}

#[test]
fn cleared_memory_is_released_in_steps() {
    let mut policy = filled(Bound::Entries(u64::MAX), 70_000);
    let released = [(); 3].map(|()| policy.release_some());
    assert_eq!(released, [true, true, false]);
}

#[test]
fn the_audit_finds_a_cache_over_its_capacity() {
    let mut policy = filled(Bound::Entries(2), 2);
    policy.put(entry(2, 1));
    assert!(policy.audit().is_err());
}

#[test]
fn hill_climbing_resists_a_loop_and_widens_its_window_for_recency() {
    let climbing = || filled_as(EvictionPolicy::HillClimbing, Bound::Entries(500), 500);
    assert!(hits(&mut climbing(), (0..1_000).cycle().take(20_000)) > 7_000);
    let twice = (1_000..21_000).flat_map(|key| [key, key - 10]);
    assert!(hits(&mut climbing(), twice) > 15_000);
}

#[test]
fn shrinking_keeps_the_entries_in_use() {
    for kind in KINDS {
        for bound in [Bound::Entries(1_000), weighing(1_000)] {
            let mut policy = filled_as(kind, bound, 1_000);
            hits(&mut policy, (300..350).cycle().take(200));
            assert_eq!(resize(&mut policy, 100).len(), 900);
            assert_eq!(hits(&mut policy, 300..350), 50);
        }
    }
}

#[test]
fn a_grown_cache_fills_its_new_capacity() {
    for kind in KINDS {
        for capacity in [150, 1_000] {
            let mut policy = filled_as(kind, Bound::Entries(100), 100);
            assert_eq!(resize(&mut policy, capacity), []);
            hits(&mut policy, 100..2_000);
            assert_eq!(policy.audit().unwrap().len() as u64, capacity);
            assert_eq!(has_sketch(&policy), kind != EvictionPolicy::Lru);
        }
    }
}

#[test]
fn a_vast_new_capacity_allocates_no_sketch() {
    let mut policy = filled(Bound::Entries(100), 100);
    resize(&mut policy, u64::MAX);
    hits(&mut policy, 0..200);
    assert!(!has_sketch(&policy));
}

#[test]
fn an_entry_heavier_than_a_new_capacity_leaves_alone() {
    for kind in KINDS {
        let mut policy = filled_as(kind, weighing(100), 20);
        (0..5).for_each(|_| assert_eq!(put(&mut policy, 20, 50), []));
        set_capacity(&mut policy, 49);
        assert_eq!(resize(&mut policy, 70), []);
        assert_eq!(resize(&mut policy, 49), [20]);
    }
}

#[test]
fn entries_in_use_are_hottest_and_idle_ones_coldest() {
    for kind in KINDS {
        let mut policy = filled_as(kind, Bound::Entries(100), 100);
        hits(&mut policy, [99, 99, 7, 3].into_iter());
        assert_eq!(keys(policy.hottest().take(3)), [3, 7, 99]);
        assert_eq!(keys(policy.coldest().take(3)), [0, 1, 2]);
    }
}

#[test]
fn the_coldest_is_a_candidate_that_would_lose() {
    let mut policy = filled(Bound::Entries(100), 100);
    hits(&mut policy, (0..100).chain(100..101));
    let coldest = keys(policy.coldest().take(1));
    assert_eq!(put(&mut policy, 101, 1), coldest);
}

/// Applies one random call to the policy and to a map of what it should hold.
fn disturb(
    policy: &mut Policy,
    bound: Bound,
    model: &mut BTreeMap<Slot, Put>,
    rng: &mut fastrand::Rng,
) {
    let key = rng.u32(..60);
    let deadline = [Tick::NEVER, Tick(rng.u64(..1 << 40))][rng.usize(..2)];
    match rng.u8(..100) {
        0 => {
            let vacant = (0..60).map(Slot).find(|slot| !model.contains_key(slot));
            if let Some((slot, mut moved)) =
                vacant.and_then(|slot| Some((slot, model.pop_last()?.1)))
            {
                policy.relocate(std::mem::replace(&mut moved.address.slot, slot), slot);
                model.insert(slot, moved);
            }
            policy.shrink(crate::policy::Tightness::Roomy);
        }
        1 => set_capacity(policy, [0, rng.u64(..200), u64::MAX][rng.usize(..3)]),
        2..10 => {
            policy.remove(Slot(key));
            model.remove(&Slot(key));
        }
        10..35 => {
            let is_known = hit(policy, key);
            assert_eq!(is_known, model.contains_key(&Slot(key)));
        }
        35..55 => {
            if let Some(evicted) = policy.evict() {
                assert_ne!(model.remove(&evicted.slot).unwrap().weight, Weight(0));
            }
        }
        _ => {
            let weight = [0, 1, rng.u64(..10), rng.u64(..60), rng.u64(..)][rng.usize(..5)];
            let address = model
                .get(&Slot(key))
                .map_or(address(key), |put| put.address);
            policy.put(Put {
                address,
                deadline,
                weight: Weight(weight),
            });
            let weight = match bound {
                Bound::Weight(_) => Weight(weight),
                _ => Weight::ONE,
            };
            model.insert(
                Slot(key),
                Put {
                    address,
                    weight,
                    deadline,
                },
            );
        }
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn random_calls_lose_no_entry_and_break_no_invariant(
        capacity in prop_oneof![0..4_u64, 4..200_u64, Just(u64::MAX)],
        kind in 0..3_usize,
        policy in 0..KINDS.len(),
        seed: u64,
    ) {
        let bound = [Bound::Entries(capacity / 4), weighing(capacity), Bound::Unbounded][kind];
        let (mut policy, mut model) = (whole(bound, KINDS[policy], seed), BTreeMap::new());
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..30 {
            (0..20).for_each(|_| disturb(&mut policy, bound, &mut model, &mut rng));
            while let Some(evicted) = policy.evict() {
                prop_assert!(model.remove(&evicted.slot).is_some());
            }
            prop_assert_eq!(policy.audit(), Ok(model.values().copied().collect()));

            let is_queued = |entry: &&Put| bound != Bound::Unbounded && entry.weight.0 > 0;
            let queued = keys(model.values().filter(is_queued).map(|entry| entry.address));
            for mut listed in [keys(policy.hottest()), keys(policy.coldest())] {
                listed.sort_unstable();
                prop_assert_eq!(&listed, &queued);
            }
        }
    }

    #[test]
    fn lru_evicts_as_a_plain_list_does(
        mut capacity in 9..60_u64,
        calls in prop::collection::vec((0..10_u8, 0..30_u32, 1..10_u64), 200),
    ) {
        let mut policy = filled_as(EvictionPolicy::Lru, weighing(capacity), 0);
        let mut list: Vec<(u32, u64)> = Vec::new();
        for (call, key, weight) in calls {
            let mut take = || Some(list.remove(list.iter().position(|held| held.0 == key)?));
            match call {
                0 => {
                    capacity = 9 * weight;
                    set_capacity(&mut policy, capacity);
 }
                1..5 => {
                    let held = take();
                    list.extend(held);
                    hit(&mut policy, key);
                }
                _ => {
                    take();
                    list.push((key, weight));
                    policy.put(entry(key, weight));
                }
            }
            let mut evicted = Vec::new();
            while list.iter().map(|held| held.1).sum::<u64>() > capacity {
                evicted.push(list.remove(0).0);
            }
            prop_assert_eq!(evict_all(&mut policy), evicted);
            prop_assert!(list.iter().map(|held| held.0).eq(keys(policy.coldest())));
            prop_assert!(list.iter().rev().map(|held| held.0).eq(keys(policy.hottest())));
        }
        prop_assert!(!has_sketch(&policy));
    }
}
