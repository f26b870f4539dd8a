//! What users can rely on, checked through the public API alone.
//!
//! One binary, so that the suite links once. A test of a rule in `docs/guarantees.md` starts with
//! the rule's number: `cargo test --test behaviour ::g3_` runs those of G3.

mod cores;
mod origin;
mod support;
mod tracked;
mod ways;

mod around_loads;
mod backoff;
mod basics;
mod batches;
mod blocking;
mod bound;
mod budget;
mod builder;
mod bulk;
mod callbacks;
mod clocks;
mod commits;
mod config_files;
mod config_live;
mod entries;
mod errors;
mod every_way;
mod expiry;
mod extremes;
mod feeds;
mod fencing;
mod hit_ratio;
mod inference;
mod injection;
mod inline;
mod inspection;
mod keys;
mod large;
mod leaks;
mod lifecycle;
mod lifetimes;
mod limits;
mod listeners;
mod loads;
mod marks;
mod matrix;
#[cfg(feature = "metrics")]
mod metrics;
mod model;
mod nesting;
mod notices;
mod outage;
mod overload;
mod own_errors;
mod panics;
mod reentry;
mod references;
mod refresh;
mod runtimes;
mod signatures;
mod sizing;
mod slow;
mod spread;
mod stale;
mod starvation;
mod stats;
mod tags;
mod weights;
mod write_through;
mod writes;
