//! What the speed and memory benchmarks share: the caches, their work, and the table they print.

#![allow(dead_code, reason = "each benchmark uses only a part of this module")]

pub mod caches;
pub mod keys;
pub mod lane;
pub mod race;
pub mod rounds;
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

/// Which of a benchmark's parts the command line asks for. With none named, it is all of them.
pub fn chosen(parts: &[&str]) -> anyhow::Result<impl Fn(&str) -> bool + use<>> {
    let chosen = Vec::from_iter(std::env::args().skip(1).filter(|word| word != "--bench"));
    for part in &chosen {
        anyhow::ensure!(
            parts.contains(&part.as_str()),
            "{part:?} is not one of {parts:?}"
        );
    }
    Ok(move |part: &str| chosen.is_empty() || chosen.iter().any(|word| word == part))
}
