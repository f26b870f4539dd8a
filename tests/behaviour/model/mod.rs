//! Random operations, run against a cache and a plain map that must agree.
//!
//! The seed is fixed, so a failure repeats; proptest prints the shortest case that it can find.
//! `PROPTEST_CASES` asks for a longer search.

mod calls;
mod flights;
mod jobs;
mod reference;
mod run;
mod steps;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use self::run::Run;
use self::steps::{loading_steps, plain_steps, setups};
use crate::matrix::setup::Handle;
use crate::support::paused_runtime;

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_cache_agrees_with_the_model(
        setup in setups(Handle::Sync),
        steps in prop::collection::vec(plain_steps(), 0..150),
    ) {
        paused_runtime().block_on(Run::new(setup).check(steps));
    }

    #[test]
    fn an_async_cache_agrees_with_the_model(
        setup in setups(Handle::Async),
        steps in prop::collection::vec(loading_steps(), 0..300),
    ) {
        paused_runtime().block_on(Run::new(setup).check(steps));
    }
}
