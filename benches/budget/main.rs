//! Sizing advice and the shared budget: `cargo bench --bench budget -- PART [TRACES]`.
//!
//! `advice` and `mixes` replay the traces in a directory, as `hit_ratio` does, and do not depend on the
//! machine. `speed` and `stalls` are timed.

#[path = "../common/mod.rs"]
mod common;
#[path = "../hit_ratio/input.rs"]
#[allow(dead_code, reason = "the peers' figures are not needed here")]
mod input;

mod advice;
mod mixes;
mod timed;

use std::path::Path;

use anyhow::{Result, bail};

fn main() -> Result<()> {
    if !common::benchmarking() {
        return Ok(());
    }
    let words = Vec::from_iter(std::env::args().skip(1).filter(|word| word != "--bench"));
    match Vec::from_iter(words.iter().map(String::as_str))[..] {
        ["advice", traces] => advice::report(Path::new(traces)),
        ["mixes", traces] => mixes::report(Path::new(traces)),
        ["speed"] => timed::hits(),
        ["stalls"] => timed::stalls(),
        [] => timed::hits().and_then(|()| timed::stalls()),
        _ => bail!("expected `advice TRACES`, `mixes TRACES`, `speed` or `stalls`"),
    }
}
