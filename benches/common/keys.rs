//! Key sequences, made before the clock starts and the same in every run.

use fastrand::Rng;

/// Any fixed number would do.
const SEED: u64 = 1;
/// 2^64 over the golden ratio. It is odd, so distinct ranks give distinct keys.
const SCATTER: u64 = 0x9E37_79B9_7F4A_7C15;

fn key_of_rank(rank: usize) -> u64 {
    (rank as u64).wrapping_mul(SCATTER)
}

/// Each of `count` keys once. Shuffled, so that a fill does not put the popular ones side by side.
pub fn distinct(count: usize) -> Vec<u64> {
    let mut keys: Vec<u64> = (0..count).map(key_of_rank).collect();
    Rng::with_seed(SEED).shuffle(&mut keys);
    keys
}

/// Endless keys, none of them in `distinct(count)`.
pub fn beyond(count: usize) -> impl Iterator<Item = u64> {
    (count..).map(key_of_rank)
}

/// `length` draws from the keys of `distinct(count)`, the nth with a chance in proportion to 1/n.
pub fn zipf(count: usize, length: usize) -> Vec<u64> {
    let mut total = 0.0;
    let cumulative: Vec<f64> = (1..=count)
        .map(|rank| {
            total += 1.0 / rank as f64;
            total
        })
        .collect();
    let mut rng = Rng::with_seed(SEED);
    (0..length)
        .map(|_| {
            let draw = rng.f64() * total;
            key_of_rank(cumulative.partition_point(|&sum| sum < draw))
        })
        .collect()
}
