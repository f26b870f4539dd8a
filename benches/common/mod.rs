//! What the speed and memory benchmarks share: the caches compared, and the table they print.

#![allow(dead_code, reason = "each benchmark uses only a part of this module")]

pub mod caches;
pub mod table;

/// Whether `cargo bench` started us. `cargo test --all-targets` does too, without this flag.
pub fn benchmarking() -> bool {
    std::env::args().any(|argument| argument == "--bench")
}
