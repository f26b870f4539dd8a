//! Small races on the real cache, each run under many schedules that `shuttle` picks.
//!
//! Run `cargo test` in this directory, whose `.cargo/config.toml` swaps the cache's locks, atomics
//! and tasks for `shuttle`'s. A lost wake-up, or a task that outlives its cache, shows as a deadlock.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `MODEL_SCHEDULES` | how many schedules each model runs |
//! | `MODEL_SEED` | picks them; the same seed and number give the same run |
//! | `MODEL_REPLAY` | runs only this schedule, as a failure printed it; name the test too |
//!
//! `MODEL_SCHEDULES=28000 cargo test --release` runs a million schedules in all.

#![cfg(test)]

mod budget;
mod dropped;
mod explore;
mod failures;
mod fences;
mod fixture;
mod limits;
mod listeners;
mod loads;
mod maintenance;
mod patient;
mod refresh;
mod table;
