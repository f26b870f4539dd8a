//! The policy through the interface that the engine uses. Key `n` lives in slot `n`.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

pub(super) fn hash(key: u32) -> KeyHash {
    KeyHash(BuildHasherDefault::<DefaultHasher>::default().hash_one(key))
}

pub(super) fn address(key: u32) -> Address {
    let (id, hash) = (id(key, 0), hash(key));
    Address { id, hash }
}

pub(super) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn id(key: u32, generation: u16) -> EntryId {
    let (slot, generation) = (Slot(key), Generation(generation));
    EntryId { slot, generation }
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
    let evicted = std::iter::from_fn(|| policy.evict());
    evicted.map(|address| address.id.slot.0).collect()
}

/// A policy that holds the keys below `count`, each of weight one.
fn filled(bound: Bound, count: u32) -> Policy {
    let mut policy = Policy::new(bound, 1);
    (0..count).for_each(|key| assert_eq!(put(&mut policy, key, 1), []));
    policy
}

fn weighing(capacity: u64) -> Bound {
    Bound::Weight(Weight(capacity))
}

/// Reads a key through the cache, and says whether it hit.
fn read(policy: &mut Policy, key: u32) -> bool {
    let is_hit = policy.hit(id(key, 0)) == Hit::Applied;
    if !is_hit {
        put(policy, key, 1);
    }
    is_hit
}

fn hits(policy: &mut Policy, keys: impl Iterator<Item = u32>) -> usize {
    keys.filter(|&key| read(policy, key)).count()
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
fn news_of_an_overwritten_value_is_ignored() {
    let mut policy = filled(Bound::Entries(10), 1);
    let mut newer = entry(0, 1);
    newer.address.id = id(0, 1);
    policy.put(newer);
    policy.set_timer(id(0, 0), Tick(5));
    assert_eq!(policy.next_deadline(), Tick::NEVER);
    assert_eq!(policy.hit(id(0, 0)), Hit::Unknown);
    assert_eq!(policy.hit(id(0, 1)), Hit::Applied);
}

#[test]
fn a_due_entry_stays_without_its_timer() {
    let mut policy = filled(Bound::Unbounded, 1);
    policy.set_timer(id(0, 0), Tick(5));
    let due = policy.next_timer(Tick(5), Precision::Exact);
    assert_eq!(due, Timer::Due(address(0)));
    assert_eq!(policy.audit().unwrap()[0].deadline, Tick::NEVER);
}

#[test]
fn cleared_memory_is_released_in_steps() {
    let mut policy = filled(Bound::Entries(u64::MAX), 40_000);
    let mut scrap = policy.clear();
    assert_eq!(policy.audit(), Ok(Vec::new()));
    let released = [(); 3].map(|()| scrap.release_some());
    assert_eq!(released, [true, true, false]);
}

#[test]
fn the_audit_finds_a_cache_over_its_capacity() {
    let mut policy = filled(Bound::Entries(2), 2);
    policy.put(entry(2, 1));
    assert!(policy.audit().is_err());
}

/// Applies one random call to the policy and to a map of what it should hold.
fn disturb(policy: &mut Policy, model: &mut BTreeMap<Slot, Audited>, rng: &mut fastrand::Rng) {
    let key = rng.u32(..60);
    let deadline = [Tick::NEVER, Tick(rng.u64(..1 << 40))][rng.usize(..2)];
    match rng.u8(..100) {
        0 => {
            policy.clear();
            model.clear();
        }
        1..10 => {
            policy.remove(Slot(key));
            model.remove(&Slot(key));
        }
        10..35 => {
            let is_known = policy.hit(id(key, 0)) == Hit::Applied;
            assert_eq!(is_known, model.contains_key(&Slot(key)));
        }
        35..55 => {
            if let Some(evicted) = policy.evict() {
                assert_ne!(model.remove(&evicted.id.slot).unwrap().weight, Weight(0));
            }
        }
        _ => {
            let weight = [0, 1, rng.u64(..10), rng.u64(..60), rng.u64(..)][rng.usize(..5)];
            policy.put(Put {
                deadline,
                ..entry(key, weight)
            });
            let weight = match policy.bound {
                Bound::Weight(_) => Weight(weight),
                _ => Weight::ONE,
            };
            model.insert(
                Slot(key),
                Audited {
                    address: address(key),
                    weight,
                    deadline,
                },
            );
        }
    }
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn random_calls_lose_no_entry_and_break_no_invariant(
        capacity in prop_oneof![0..4_u64, 4..200_u64, Just(u64::MAX)],
        kind in 0..3_usize,
        seed: u64,
    ) {
        let bound = [Bound::Entries(capacity / 4), weighing(capacity), Bound::Unbounded][kind];
        let (mut policy, mut model) = (Policy::new(bound, seed), BTreeMap::new());
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..30 {
            (0..20).for_each(|_| disturb(&mut policy, &mut model, &mut rng));
            while let Some(evicted) = policy.evict() {
                prop_assert!(model.remove(&evicted.id.slot).is_some());
            }
            prop_assert_eq!(policy.audit(), Ok(model.values().copied().collect()));
        }
    }
}
