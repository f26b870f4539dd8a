//! The settings that come from the environment.

use std::env;
use std::num::NonZeroUsize;
use std::time::Duration;

use anyhow::{Context, Result};
use criterion::Criterion;

use crate::common::race::Field;

/// How long criterion spends on a row, for all its caches together.
struct Pace {
    warm_up: Duration,
    measurement: Duration,
    samples: usize,
}

/// About four minutes for all rows.
const FULL: Pace = Pace {
    warm_up: Duration::from_millis(400),
    measurement: Duration::from_millis(3_400),
    samples: 20,
};
/// About a minute, with the fewest samples that criterion allows.
const QUICK: Pace = Pace {
    warm_up: Duration::from_millis(80),
    measurement: Duration::from_millis(500),
    samples: 10,
};
/// The fewest that criterion takes without a warning: its analysis should not outlast the run.
const RESAMPLES: usize = 1_001;

const CROWD: usize = 16;

pub struct Settings {
    pub threads: Vec<NonZeroUsize>,
    /// One more number of threads for some rows, unless the numbers were given.
    pub crowd: Option<NonZeroUsize>,
    pub field: Field,
    pace: Pace,
}

impl Settings {
    pub fn from_environment() -> Result<Self> {
        let list = env::var("BENCH_THREADS").unwrap_or_else(|_| "1,2".to_owned());
        let mut threads: Vec<NonZeroUsize> = list
            .split(',')
            .map(|count| count.trim().parse())
            .collect::<Result<_, _>>()
            .with_context(|| format!("BENCH_THREADS is {list:?}: give counts such as 1,2,8"))?;
        threads.sort_unstable();
        threads.dedup();
        Ok(Self {
            threads,
            crowd: NonZeroUsize::new(CROWD).filter(|_| env::var_os("BENCH_THREADS").is_none()),
            field: if is_on("BENCH_ALONE") {
                Field::Alone
            } else {
                Field::WithPeers
            },
            pace: if is_on("BENCH_QUICK") { QUICK } else { FULL },
        })
    }

    /// A third more than usual, so that a fourth lane does not shorten the turns of the three.
    pub fn measurement_with_limit(&self) -> Duration {
        self.pace.measurement * 4 / 3
    }

    pub fn criterion(&self) -> Criterion {
        Criterion::default()
            .warm_up_time(self.pace.warm_up)
            .measurement_time(self.pace.measurement)
            .sample_size(self.pace.samples)
            .nresamples(RESAMPLES)
    }
}

fn is_on(variable: &str) -> bool {
    env::var_os(variable).is_some_and(|value| !value.is_empty() && value != "0")
}
