//! What the speed and memory benchmarks share: the caches, their work, and the table they print.

#![allow(dead_code, reason = "each benchmark uses only a part of this module")]

pub mod caches;
pub mod keys;
pub mod lane;
pub mod race;
pub mod sync_caches;
pub mod table;
pub mod work;

/// Whether `cargo bench` started us. `cargo test --all-targets` does too, without this flag.
pub fn benchmarking() -> bool {
    std::env::args().any(|argument| argument == "--bench")
}

pub fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<f64> = figures.collect();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}
