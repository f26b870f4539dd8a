//! The configurations and operations that the model test draws from.

use std::time::Duration;

use cortado::Op;
use proptest::prelude::*;
use proptest::sample::select;

use crate::matrix::setup::*;
use crate::origin::Fate;
use crate::support::{millis, secs};

/// Few enough that operations meet on one key, and more than some capacities below.
pub const KEYS: u64 = 8;

#[derive(Clone, Debug)]
pub enum Step {
    Insert(u64),
    InsertIfAbsent(u64),
    Compute(u64, Op<()>),
    Invalidate(u64),
    InvalidateIf(Vec<u64>),
    InvalidateAll,
    GetIfPresent(u64),
    GetBlocking(u64, Fate),
    Resize(u64),
    Advance(Duration),
    Maintain,
    // Any load or write that one of the next five starts runs until a `Finish`.
    Get(u64),
    GetInline(u64),
    GetEntry(u64, Reply),
    GetAll {
        keys: Vec<u64>,
        left_out: u64,
    },
    Write(u64, Op<()>),
    /// Ends one of the running loads and writes.
    Finish(usize, Fate),
    RunTasks,
}

/// Which `Reload` a loader gives.
#[derive(Clone, Copy, Debug)]
pub enum Reply {
    Changed,
    Unchanged,
    Uncached,
}

/// The lifetime and weight of any value that a step makes.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub life: u64,
    pub weight: u64,
}

pub fn setups(handle: Handle) -> impl Strategy<Value = Setup> {
    let time = |range: std::ops::Range<u64>| range.prop_map(secs);
    let bound = prop_oneof![
        Just(Bound::Unbounded),
        (0..KEYS).prop_map(Bound::Entries),
        (0..3 * KEYS).prop_map(Bound::Weight),
    ];
    let or_endless = |range| prop_oneof![3 => time(range), 1 => Just(Duration::MAX)];
    let mixed = || {
        (
            time(1..9).prop_map(Rules),
            or_endless(3..20),
            or_endless(1..20),
        )
    };
    let lifetime = prop_oneof![
        1 => Just(Lifetime::Never),
        1 => time(3..20).prop_map(Lifetime::Write),
        1 => time(0..20).prop_map(Lifetime::Access),
        1 => (time(3..20), time(0..20)).prop_map(|(a, b)| Lifetime::WriteAndAccess(a, b)),
        1 => time(1..9).prop_map(Rules).prop_map(Lifetime::Closure),
        3 => time(1..9).prop_map(Rules).prop_map(Lifetime::Trait),
        1 => mixed().prop_map(|(rules, a, b)| Lifetime::ClosureAndFixed(rules, a, b)),
        3 => mixed().prop_map(|(rules, a, b)| Lifetime::TraitAndFixed(rules, a, b)),
    ];
    let refresh = prop_oneof![
        Just(Refresh::Never),
        time(0..3).prop_map(Refresh::Fixed),
        time(1..3).prop_map(Refresh::PerEntry),
    ];
    let options = (bound, lifetime, refresh, select(POLICIES.to_vec()));
    options.prop_map(move |(bound, lifetime, refresh, policy)| Setup {
        handle,
        bound,
        lifetime,
        refresh,
        policy,
        listener: Listener::Removal,
    })
}

pub fn plain_steps() -> impl Strategy<Value = (Step, Shape)> {
    (plain(), shapes())
}

pub fn loading_steps() -> impl Strategy<Value = (Step, Shape)> {
    let reply = select(&[Reply::Changed, Reply::Unchanged, Reply::Uncached][..]);
    let fate = prop_oneof![20 => fates(), 1 => Just(Fate::Panic)];
    let steps = prop_oneof![
        16 => plain(),
        4 => (0..KEYS).prop_map(Step::Get),
        2 => (0..KEYS).prop_map(Step::GetInline),
        4 => (0..KEYS, reply).prop_map(|(key, reply)| Step::GetEntry(key, reply)),
        3 => (keys(), 0..KEYS).prop_map(|(keys, left_out)| Step::GetAll { keys, left_out }),
        3 => (0..KEYS, ops()).prop_map(|(key, op)| Step::Write(key, op)),
        12 => (0..8_usize, fate).prop_map(|(nth, fate)| Step::Finish(nth, fate)),
        1 => Just(Step::RunTasks),
    ];
    (steps, shapes())
}

fn plain() -> impl Strategy<Value = Step> {
    prop_oneof![
        18 => (0..KEYS).prop_map(Step::Insert),
        4 => (0..KEYS).prop_map(Step::InsertIfAbsent),
        6 => (0..KEYS, ops()).prop_map(|(key, op)| Step::Compute(key, op)),
        3 => (0..KEYS).prop_map(Step::Invalidate),
        1 => keys().prop_map(Step::InvalidateIf),
        1 => Just(Step::InvalidateAll),
        8 => (0..KEYS).prop_map(Step::GetIfPresent),
        4 => (0..KEYS, fates()).prop_map(|(key, fate)| Step::GetBlocking(key, fate)),
        1 => (0..2 * KEYS).prop_map(Step::Resize),
        10 => (0..12_u64).prop_map(|quarters| Step::Advance(millis(250 * quarters))),
        1 => (0..200_u64).prop_map(|time| Step::Advance(secs(time))),
        3 => Just(Step::Maintain),
    ]
}

fn shapes() -> impl Strategy<Value = Shape> {
    let weight = select(&[1, 1, 2, 2, 3, 5, 9, 0][..]);
    (0..=FOREVER, weight).prop_map(|(life, weight)| Shape { life, weight })
}

fn keys() -> impl Strategy<Value = Vec<u64>> {
    prop::collection::vec(0..KEYS, 0..5)
}

fn ops() -> impl Strategy<Value = Op<()>> {
    select(&[Op::Put(()), Op::Put(()), Op::Keep, Op::Remove][..])
}

fn fates() -> impl Strategy<Value = Fate> {
    prop_oneof![7 => Just(Fate::Answer), 2 => Just(Fate::Fail), 1 => Just(Fate::Gone)]
}
