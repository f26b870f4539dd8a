//! G13: memory follows contents, however entries leave.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use allocation_counter::measure;
use cortado::marker::ForCache;
use cortado::{AsyncCache, Builder, Cache, Clock, EvictionPolicy};

use crate::HOUR;
use crate::cores::cores;

const ENTRIES: u64 = 40_000;
/// The keys below this stay when the others leave.
const FEW: u64 = 200;

fn bounded() -> Builder<u64, u64, ForCache> {
    Cache::builder().max_capacity(ENTRIES).seed(1)
}

/// The bytes that this thread gained, or lost, during `work`.
fn growth(work: impl FnOnce()) -> i64 {
    measure(work).bytes_current
}

fn fill(cache: &Cache<u64, u64>) {
    (0..ENTRIES).for_each(|key| cache.insert(key, key));
    cache.run_maintenance();
}

/// The parts into which even a small cache's table is split on this machine.
fn stripes() -> u64 {
    (8 * cores()).next_power_of_two().min(256)
}

/// Apart from what each stripe keeps, as a small table is not worth compacting.
#[track_caller]
fn assert_under_a_quarter(left: i64, full: i64) {
    const BYTES_PER_STRIPE: i64 = 1_536;
    let fixed = BYTES_PER_STRIPE * stripes() as i64;
    assert!(left - fixed < full / 4, "{left} of {full} bytes stay");
}

/// Fills a cache, and checks what it holds once `remove` has left at most [`FEW`] entries.
#[track_caller]
fn assert_memory_returns(
    builder: Builder<u64, u64, ForCache>,
    remove: impl FnOnce(&Cache<u64, u64>),
) {
    let mut cache = None;
    let full = growth(|| fill(cache.insert(builder.build().unwrap())));
    let cache = cache.unwrap();
    let change = growth(|| {
        remove(&cache);
        cache.run_maintenance();
    });
    assert!(cache.len() <= FEW, "{} entries stay", cache.len());
    cache.check_invariants().unwrap();
    assert_under_a_quarter(full + change, full);
}

#[test]
fn g13_memory_returns_after_set_max_capacity() {
    use EvictionPolicy::{HillClimbing, Lru};
    for policy in [EvictionPolicy::default(), HillClimbing, Lru] {
        assert_memory_returns(bounded().eviction_policy(policy), |cache| {
            cache.set_max_capacity(FEW).unwrap();
        });
    }
}

#[test]
fn g13_memory_returns_after_set_max_capacity_on_a_cache_that_has_been_evicting() {
    assert_memory_returns(bounded().max_capacity(ENTRIES / 2), |cache| {
        cache.set_max_capacity(FEW).unwrap();
    });
}

#[test]
fn g13_memory_returns_after_invalidate() {
    for builder in [bounded(), Cache::builder().unbounded()] {
        assert_memory_returns(builder, |cache| {
            (FEW..ENTRIES).for_each(|key| _ = cache.invalidate(key));
        });
    }
}

#[test]
fn g13_memory_returns_though_the_entries_that_stay_are_scattered() {
    assert_memory_returns(bounded().expire_after_write(HOUR), |cache| {
        let leaving = (1..=ENTRIES).filter(|n| !n.is_multiple_of(ENTRIES / FEW));
        leaving.for_each(|n| _ = cache.invalidate(n - 1));
    });
}

#[test]
fn g13_memory_returns_after_invalidate_tag() {
    let tags = |&key: &u64| vec![if key < FEW { "few" } else { "most" }.to_owned()];
    assert_memory_returns(bounded().tags(tags), |cache| cache.invalidate_tag("most"));
}

#[test]
fn g13_memory_returns_when_each_entry_had_a_tag_of_its_own() {
    assert_memory_returns(bounded().tags(|key| vec![key.to_string()]), |cache| {
        (FEW..ENTRIES).for_each(|key| _ = cache.invalidate(key));
    });
}

#[test]
fn g13_memory_returns_after_invalidate_if() {
    assert_memory_returns(bounded(), |cache| cache.invalidate_if(|&key, _| key >= FEW));
}

#[test]
fn g13_memory_returns_after_invalidate_all() {
    assert_memory_returns(bounded().expire_after_write(HOUR), Cache::invalidate_all);
}

#[test]
fn g13_memory_returns_after_expiry() {
    let clock = Clock::manual();
    let builder = bounded().clock(clock.clone());
    let builder = builder.expire_after(|&key, _| if key < FEW { 9 * HOUR } else { HOUR });
    assert_memory_returns(builder, |_| clock.advance(2 * HOUR));
}

#[test]
fn g13_memory_returns_after_a_sweep() {
    let dead = Arc::new(AtomicBool::new(false));
    let probe = dead.clone();
    let builder = bounded().collect_when(move |&key, _| key >= FEW && probe.load(SeqCst));
    assert_memory_returns(builder, |_| dead.store(true, SeqCst));
}

#[test]
fn g13_memory_returns_over_repeated_shortages() {
    let short = Arc::new(AtomicBool::new(false));
    let probe = short.clone();
    let builder = bounded().soft_values(move || probe.load(SeqCst));
    assert_memory_returns(builder, |cache| {
        // Each shortage leaves a quarter of the entries.
        for is_short in [true, false].repeat(4) {
            short.store(is_short, SeqCst);
            cache.run_maintenance();
        }
    });
}

#[cfg(feature = "snapshot")]
#[test]
fn g13_memory_returns_though_the_entries_left_during_a_save() {
    use std::cell::Cell;

    thread_local!(static TO_EMPTY: Cell<Option<Cache<u64, Emptying>>> = const { Cell::new(None) });

    /// The first one to be saved removes most of the entries.
    #[derive(Clone)]
    struct Emptying(u64);

    impl serde::Serialize for Emptying {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            if let Some(cache) = TO_EMPTY.take() {
                (FEW..ENTRIES).for_each(|key| _ = cache.invalidate(key));
            }
            serializer.serialize_u64(self.0)
        }
    }

    let directory = tempfile::tempdir().unwrap();
    let builder = Cache::builder().max_capacity(ENTRIES).seed(1);
    let cache = builder.build().unwrap();
    let full = growth(|| (0..ENTRIES).for_each(|key| cache.insert(key, Emptying(key))));
    TO_EMPTY.set(Some(cache.clone()));
    let change = growth(|| {
        let saved = cache.save(directory.path().join("snapshot")).unwrap();
        assert!(saved < ENTRIES / 2, "the listing had ended");
        cache.run_maintenance();
    });
    assert_eq!(cache.len(), FEW);
    assert_under_a_quarter(full + change, full);
    cache.check_invariants().unwrap();
}

#[test]
fn g13_an_async_cache_returns_memory_with_no_further_call() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let pass = |time: Duration| runtime.block_on(async { tokio::time::sleep(time).await });
    let _context = runtime.enter();
    let builder = AsyncCache::builder().max_capacity(ENTRIES);
    let cache = builder.expire_after_write(HOUR).build().unwrap();

    let full = growth(|| fill(&cache));
    let change = growth(|| pass(HOUR + HOUR / 60));
    assert_eq!(cache.len(), 0);
    assert_under_a_quarter(full + change, full);
}

#[test]
fn g13_an_empty_cache_is_small_whatever_its_bound() {
    const MOST: i64 = 32 * 1024;
    let weighted = || bounded().weigher(|_, &value| value);
    for (case, builder) in [
        ("weighted", weighted()),
        ("weighted and huge", weighted().max_capacity(u64::MAX)),
        ("unbounded", Cache::builder().unbounded()),
    ] {
        let mut cache = None;
        let bytes = growth(|| cache = builder.build().ok());
        assert!(cache.is_some() && bytes < MOST, "{case}: {bytes} bytes");
    }
}

/// Runs `step` until the cache has settled at its size, and then expects next to no allocations.
#[track_caller]
fn assert_steady(steps: u64, mut step: impl FnMut(u64)) {
    (0..steps).for_each(&mut step);
    let count = measure(|| (steps..2 * steps).for_each(step)).count_total;
    // A stripe with a few dozen entries now and then becomes sparse by chance, and is compacted.
    let most = steps / 100 + stripes();
    assert!(count <= most, "{count} allocations in {steps} steps");
}

#[test]
fn g13_steady_eviction_does_not_reallocate() {
    const CAPACITY: u64 = 5_000;
    let cache = bounded().max_capacity(CAPACITY).build().unwrap();
    assert_steady(6 * CAPACITY, |key| cache.insert(key, key));
}

#[test]
fn g13_steady_invalidation_does_not_reallocate() {
    for live in [0, 100, 3_000] {
        let cache = bounded().build().unwrap();
        assert_steady(20_000, |key| {
            cache.insert(key + live, key);
            cache.invalidate(key);
        });
    }
}

#[test]
fn g13_a_cache_that_halves_and_doubles_does_not_reallocate() {
    const HALF: u64 = 4_000;
    let cache = bounded().build().unwrap();
    (HALF..2 * HALF).for_each(|key| cache.insert(key, key));
    assert_steady(6 * HALF, |step| match (step / HALF).is_multiple_of(2) {
        true => cache.insert(step % HALF, step),
        false => _ = cache.invalidate(step % HALF),
    });
}
