//! The default policy on made-up service traffic: never far behind LRU, and ahead where it can be.

#[path = "../../benches/hit_ratio/shapes.rs"]
mod shapes;

use cortado::{Cache, EvictionPolicy};

use shapes::Shape;

/// Small, so that an unoptimised build replays every shape in a few seconds.
const CAPACITY: u64 = 400;
const SEED: u64 = 7;

fn counted(policy: EvictionPolicy) -> Cache<u64, ()> {
    let builder = Cache::builder().max_capacity(CAPACITY).seed(SEED);
    builder.eviction_policy(policy).build().unwrap()
}

fn weighed(policy: EvictionPolicy) -> Cache<u64, ()> {
    Cache::<u64, ()>::builder()
        .max_capacity(CAPACITY * shapes::MEAN_WEIGHT)
        .weigher(|&key, _| shapes::weight(key))
        .eviction_policy(policy)
        .seed(SEED)
        .build()
        .unwrap()
}

fn hit_ratio(cache: &Cache<u64, ()>, keys: &[u64]) -> f64 {
    let mut hits = 0;
    for &key in keys {
        if cache.get_if_present(key).is_some() {
            hits += 1;
        } else {
            cache.insert(key, ());
            cache.run_maintenance();
        }
    }
    100.0 * f64::from(hits) / keys.len() as f64
}

/// The default policy's lead over LRU, in points.
fn lead(shape: Shape, build: fn(EvictionPolicy) -> Cache<u64, ()>) -> f64 {
    let keys = shape.keys(CAPACITY, SEED);
    hit_ratio(&build(EvictionPolicy::default()), &keys)
        - hit_ratio(&build(EvictionPolicy::Lru), &keys)
}

#[test]
fn the_default_policy_is_never_far_behind_lru_and_leads_where_frequency_counts() {
    for shape in Shape::ALL {
        let least = match shape {
            Shape::Ring => 91.0,
            Shape::Swing => 25.0,
            Shape::Crawl | Shape::Zipf => 6.0,
            Shape::News => 4.0,
            Shape::Orders | Shape::Sessions => 1.0,
            Shape::Phases => -2.5,
            _ => -1.5,
        };
        let lead = lead(shape, counted);
        assert!(lead >= least, "{shape:?}: {lead:.1} points above LRU");
    }
}

#[test]
fn keys_that_are_read_again_late_hit_with_a_weigher_too() {
    for shape in [Shape::Orders, Shape::Sessions, Shape::Batches] {
        let lead = lead(shape, weighed);
        assert!(lead >= -1.5, "{shape:?}: {lead:.1} points above LRU");
    }
}
