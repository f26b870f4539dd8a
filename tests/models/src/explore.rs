//! Runs a model under seeded schedules: half at random, and half by PCT, which finds the races
//! that need one thread to stall for long (Burckhardt and others, 2010).

use std::cell::Cell;
use std::sync::Once;
use std::{env, panic};

use shuttle::scheduler::{PctScheduler, RandomScheduler, ReplayScheduler, Scheduler};
use shuttle::{Config, MaxSteps, Runner};

/// What fits in CI's time.
const SCHEDULES: usize = 2_000;
/// Each gets a quarter of the schedules. PCT preempts one time fewer than its depth.
const PCT_DEPTHS: [usize; 2] = [3, 6];
/// Many times what any model takes, unless it spins for ever.
const MAX_STEPS: usize = 100_000;

thread_local! {
    /// All of a model's threads run on the test's own.
    static PANICKED: Cell<bool> = const { Cell::new(false) };
}

pub fn explore(model: impl Fn() + Copy + Send + Sync + 'static) {
    if cfg!(not(cortado_shuttle)) {
        panic!("run this from tests/models, with RUSTFLAGS unset");
    }
    notice_panics();
    if let Ok(schedule) = env::var("MODEL_REPLAY") {
        run(ReplayScheduler::new_from_encoded(&schedule), model);
        return;
    }
    let seed = setting("MODEL_SEED", 0) as u64;
    let schedules = setting("MODEL_SCHEDULES", SCHEDULES);
    println!("MODEL_SEED={seed} MODEL_SCHEDULES={schedules}");
    let quarter = schedules.div_ceil(4);
    let mut passed = run(RandomScheduler::new_from_seed(seed, 2 * quarter), model);
    for depth in PCT_DEPTHS {
        passed += run(PctScheduler::new_from_seed(seed, depth, quarter), model);
    }
    println!("{passed} schedules passed");
}

fn run(scheduler: impl Scheduler + 'static, model: impl Fn() + Send + Sync + 'static) -> usize {
    let mut config = Config::new();
    config.max_steps = MaxSteps::FailAfter(MAX_STEPS);
    // It warns that it treats every ordering as `SeqCst`.
    config.silence_warnings = true;
    // Unwinding would run the cache's drop guards, which switch threads.
    config
        .ungraceful_shutdown_config
        .immediately_return_on_panic = true;
    let passed = Runner::new(scheduler, config).run(move || {
        model();
        assert!(!PANICKED.get(), "the cache contained the panic above");
    });
    assert!(!PANICKED.get(), "the cache contained the panic above");
    passed
}

/// The cache catches panics, which would hide an assertion in a loader, a listener or `shuttle`.
fn notice_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            PANICKED.set(true);
            report(panic);
        }));
    });
}

fn setting(name: &str, default: usize) -> usize {
    env::var(name).map_or(default, |text| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}"))
    })
}
