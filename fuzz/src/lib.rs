//! What must hold of any input, shared by the targets in `bin/`. `fuzz/run` runs them all.

pub mod config;
pub mod snapshot;
