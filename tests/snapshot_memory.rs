//! What snapshots allocate. The allocator is global, so this is its own binary, with a single test.

use std::alloc::System;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cortado::Cache;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MIB: usize = 1 << 20;

static PEAK: AtomicUsize = AtomicUsize::new(0);

fn in_use() -> usize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated - stats.bytes_deallocated
}

/// Notes the memory in use whenever it is serialized or deserialized.
#[derive(Clone)]
struct Gauge(String);

impl Serialize for Gauge {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        PEAK.fetch_max(in_use(), Relaxed);
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Gauge {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        PEAK.fetch_max(in_use(), Relaxed);
        String::deserialize(deserializer).map(Self)
    }
}

fn filled(entries: u64, bytes_each: usize) -> Cache<u64, Gauge> {
    let cache = Cache::builder()
        .max_capacity(20_000)
        .seed(1)
        .build()
        .unwrap();
    (0..entries).for_each(|key| cache.insert(key, Gauge("x".repeat(bytes_each))));
    cache
}

#[test]
fn snapshots_stream_and_damage_is_an_error_that_allocates_little() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cache.snapshot");
    twenty_megabytes_move_through_less_than_one(&path);
    for (entries, bytes_each) in [(0, 0), (5, 3), (40, 4_000)] {
        filled(entries, bytes_each).save(&path).unwrap();
        any_cuts_and_flips_are_refused(&path);
    }
}

fn twenty_megabytes_move_through_less_than_one(path: &Path) {
    let (old, new) = (filled(20_000, 1_000), filled(0, 0));
    assert_eq!(old.save(path).unwrap(), 20_000);
    assert!(PEAK.swap(0, Relaxed) < in_use() + MIB);
    assert_eq!(new.restore(path).unwrap(), 20_000);
    assert!(PEAK.swap(0, Relaxed) < in_use() + MIB);
}

fn any_cuts_and_flips_are_refused(path: &Path) {
    let whole = fs::read(path).unwrap();
    let flips = prop::collection::vec((any::<Index>(), 1..=u8::MAX), 0..4);
    // A cut runs to the end of the file, or takes a piece out of it.
    let cut = prop::option::of((any::<Index>(), prop::option::of(any::<Index>())));
    let mut runner = TestRunner::new(Config {
        cases: 1_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    });
    let cache = filled(0, 0);
    let outcome = runner.run(&(flips, cut), |(flips, cut)| {
        let mut bytes = whole.clone();
        for (at, bits) in flips {
            *at.get_mut(&mut bytes) ^= bits;
        }
        if let Some((start, length)) = cut {
            let start = start.index(whole.len());
            let rest = whole.len() - start;
            bytes.drain(start..start + length.map_or(rest, |length| length.index(rest)));
        }
        prop_assume!(bytes != whole);
        fs::write(path, bytes).unwrap();
        let region = Region::new(ALLOCATOR);
        prop_assert!(cache.restore(path).is_err());
        prop_assert!(region.change().bytes_allocated < MIB);
        prop_assert!(cache.is_empty());
        Ok(())
    });
    outcome.unwrap();
    fs::write(path, whole).unwrap();
    cache.restore(path).unwrap();
}
