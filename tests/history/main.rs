//! Real threads and tasks run random operations against a cache, and their record is checked.
//!
//! The work is in rounds, so memory is bounded. A round's seed decides its configuration and each
//! caller's operations, but not how the callers interleave: a failure may need many tries to recur.
//!
//! ```sh
//! HISTORY_OPERATIONS=100000000 cargo test --release --test history -- --nocapture
//! ```
//!
//! `HISTORY_SEED` is the first round's seed. Each later round takes the next number. With
//! `HISTORY_BATCHED` set, every round batches its loads, where otherwise a quarter do.

mod async_calls;
mod bad_histories;
mod caller;
mod check;
mod findings;
mod origin;
mod record;
mod round;
mod setup;
mod tally;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use setup::Setup;

/// A few seconds of a debug build.
const DEFAULT_OPERATIONS: u64 = 500_000;
/// More than one, so that tasks race each other too.
const RUNTIME_THREADS: usize = 2;
/// One fault tends to spoil many reads, and the first few tell its story.
const VIOLATIONS_SHOWN: usize = 5;

/// The cache contains panics, its own too. The origin's bypass the hook, so any other is a fault.
static PANICKED: AtomicBool = AtomicBool::new(false);

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}"))
    })
}

#[test]
fn random_concurrent_histories_break_no_guarantee() {
    let wanted = setting("HISTORY_OPERATIONS", DEFAULT_OPERATIONS);
    let first_seed = setting("HISTORY_SEED", 0);
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        PANICKED.store(true, Ordering::SeqCst);
        report(panic);
    }));
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(RUNTIME_THREADS)
        .enable_time()
        .build()
        .unwrap();

    let (started, mut operations, mut rounds) = (Instant::now(), 0, 0);
    while operations < wanted {
        let setup = Setup::random(first_seed.wrapping_add(rounds));
        let (done, mut violations) = runtime.block_on(round::run(setup));
        if PANICKED.load(Ordering::SeqCst) {
            violations.push(check::Violation::new(check::Rule::NoPanic, "see above"));
        }
        operations += done;
        rounds += 1;
        if !violations.is_empty() {
            // A worker that hangs must not keep the failure from being reported.
            runtime.shutdown_background();
            let shown = violations.iter().take(VIOLATIONS_SHOWN);
            panic!(
                "HISTORY_SEED={}: {} violations, after {operations} operations\n{setup:?}\n{}",
                setup.seed,
                violations.len(),
                shown.map(|it| format!("\n{it}\n")).collect::<String>()
            );
        }
    }
    let time = started.elapsed();
    println!("{operations} operations in {rounds} rounds and {time:.1?}: no violation");
}
