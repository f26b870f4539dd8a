//! Random operations, run against a cache and a plain map that must agree.
//!
//! The seed is fixed, so a failure repeats; proptest prints the shortest case that it can find.
//! `PROPTEST_CASES` asks for a longer search.

mod reference;
mod run;

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::origin::Fate;
use crate::support::{millis, paused_runtime, secs};

/// Few enough that operations meet on one key, and more than the capacities below.
const KEYS: u64 = 8;

#[derive(Clone, Copy, Debug)]
struct Setup {
    capacity: Option<u64>,
    after_write: Option<Duration>,
    after_access: Option<Duration>,
    refresh: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
enum Op {
    Insert(u64),
    Invalidate(u64),
    InvalidateAll,
    GetIfPresent(u64),
    Advance(Duration),
    Maintain,
    /// A load-through read. Any load that it starts runs until a `Finish`.
    Get(u64),
    /// Ends one of the running loads.
    Finish(usize, Fate),
    RunTasks,
}

fn setups() -> impl Strategy<Value = Setup> {
    let time = |range: std::ops::Range<u64>| prop::option::of(range.prop_map(secs));
    let capacity = prop::option::of(0..KEYS);
    (capacity, time(3..20), time(0..20), time(0..3)).prop_map(
        |(capacity, after_write, after_access, refresh)| Setup {
            capacity,
            after_write,
            after_access,
            refresh,
        },
    )
}

fn plain_ops() -> impl Strategy<Value = Op> {
    prop_oneof![
        10 => (0..KEYS).prop_map(Op::Insert),
        3 => (0..KEYS).prop_map(Op::Invalidate),
        1 => Just(Op::InvalidateAll),
        6 => (0..KEYS).prop_map(Op::GetIfPresent),
        6 => (0..12_u64).prop_map(|quarters| Op::Advance(millis(250 * quarters))),
        1 => (0..200_u64).prop_map(|time| Op::Advance(secs(time))),
        2 => Just(Op::Maintain),
    ]
}

fn loading_ops() -> impl Strategy<Value = Op> {
    let fate = prop_oneof![4 => Just(Fate::Answer), 2 => Just(Fate::Fail), 1 => Just(Fate::Gone)];
    prop_oneof![
        8 => plain_ops(),
        7 => (0..KEYS).prop_map(Op::Get),
        4 => (0..8_usize, fate).prop_map(|(nth, fate)| Op::Finish(nth, fate)),
        1 => Just(Op::RunTasks),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_cache_agrees_with_the_model(
        setup in setups(),
        ops in prop::collection::vec(plain_ops(), 0..150),
    ) {
        paused_runtime().block_on(run::Run::plain(setup).check(ops));
    }

    #[test]
    fn an_async_cache_agrees_with_the_model(
        setup in setups(),
        ops in prop::collection::vec(loading_ops(), 0..150),
    ) {
        paused_runtime().block_on(run::Run::loading(setup).check(ops));
    }
}
