//! The command line, and which of its options go together.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use cortado::Config;

use crate::capacity::Capacity;
use crate::config_value::read_option;
use crate::format::Format;
use crate::input::Columns;
use crate::policy::Policy;
use crate::target::Target;

const EXAMPLES: &str = "\
Examples:
  cortado-sim access.log
  cortado-sim access.log --target 90%
  cortado-sim keys.txt.gz --capacity 700,2000 --format csv
  cortado-sim keys.txt --policies adaptive,lru,optimum --plot curves.svg
  cortado-sim access.log --size bytes --capacity 64MiB,1GiB
  cortado-sim requests.csv --key url --time started --format json
  cortado-sim caddy.log --key request.uri --size size
  cortado-sim access.log --expire-after-write 5m --refresh-after-write 1m
  cut -f 3 queries.tsv | cortado-sim";

/// Replays your traffic through cortado, and shows the hit ratio at each capacity.
#[derive(Parser)]
#[command(name = "cortado-sim", version, after_help = EXAMPLES)]
pub struct Arguments {
    /// A key per line, CSV, TSV, JSON Lines or an access log; plain, gzip or zstd [default: standard input]
    pub file: Option<PathBuf>,
    /// Capacities to try: entries, or bytes (64MiB) if the input has sizes [default: a range]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    pub capacity: Vec<Capacity>,
    /// Name the smallest capacity that reaches this hit ratio, such as 90%
    #[arg(long, value_name = "PERCENT")]
    pub target: Option<Target>,
    /// Eviction policies to compare
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "adaptive"
    )]
    pub policies: Vec<Policy>,
    /// Expire entries this long after their load, such as 5m; needs timestamps
    #[arg(long, value_name = "DURATION", value_parser = duration("expire_after_write"))]
    pub expire_after_write: Option<Duration>,
    /// Reload an entry in the background when it is read at this age; needs timestamps
    #[arg(long, value_name = "DURATION", value_parser = duration("refresh_after_write"))]
    pub refresh_after_write: Option<Duration>,
    /// How to print the results
    #[arg(long, default_value = "table")]
    pub format: Format,
    /// Draw the hit-ratio curves in this file
    #[arg(long, value_name = "FILE.svg")]
    pub plot: Option<PathBuf>,
    /// Seeds the cache's hashing and randomness
    #[arg(long, value_name = "NUMBER", default_value_t = 0)]
    pub seed: u64,
    /// Replays to run at once [default: one per core]
    #[arg(long, value_name = "NUMBER")]
    pub jobs: Option<NonZeroUsize>,
    /// Print each policy's replay speed on standard error
    #[arg(long)]
    pub timing: bool,
    #[command(flatten)]
    pub columns: Columns,
}

impl Arguments {
    /// The error is one line. `--help` and `--version` end the process.
    pub fn from_command_line() -> Result<Self, String> {
        Self::try_parse().map_err(|error| {
            if !error.use_stderr() {
                error.exit();
            }
            let text = error.to_string();
            let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
            let is_cause =
                |line: &&str| !line.starts_with("Usage:") && !line.starts_with("For more");
            let line = Vec::from_iter(lines.take_while(is_cause)).join(" ");
            line.replace(" tip: ", "; ")
        })
    }

    /// Finds what it can before a long input is read.
    pub fn check(&self) -> Result<()> {
        if self.is_timed() {
            if let Some(policy) = self
                .policies
                .iter()
                .find(|policy| policy.in_library().is_none())
            {
                bail!("{policy} has no expiry or refresh: use adaptive, hill-climbing or lru");
            }
            cortado::AsyncCache::<u32, u64>::builder()
                .config(&self.config())
                .unbounded()
                .build()?;
        }
        let real = |path: &Option<PathBuf>| path.as_ref()?.canonicalize().ok();
        ensure!(
            real(&self.plot).is_none() || real(&self.plot) != real(&self.file),
            "--plot names the input, which it would overwrite"
        );
        Ok(())
    }

    pub fn is_timed(&self) -> bool {
        self.expire_after_write.is_some() || self.refresh_after_write.is_some()
    }

    /// The options that every replay's cache shares.
    pub fn config(&self) -> Config {
        let mut config = Config::default();
        config.seed = Some(self.seed);
        config.expire_after_write = self.expire_after_write;
        config.refresh_after_write = self.refresh_after_write;
        config
    }

    /// The input's name, safe to print on one line or to put in XML.
    pub fn input_name(&self) -> String {
        let file = self.file.as_deref().filter(|&file| file != Path::new("-"));
        match file.and_then(Path::file_name) {
            Some(name) => name.to_string_lossy().replace(is_unprintable, "\u{fffd}"),
            None => "standard input".to_owned(),
        }
    }
}

fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}')
}

fn duration(key: &'static str) -> impl Fn(&str) -> Result<Duration> + Clone {
    move |text| {
        let config = read_option(key, text)?;
        match config.expire_after_write.or(config.refresh_after_write) {
            Some(duration) => Ok(duration),
            None => bail!("give a duration, such as 30s or 5m"),
        }
    }
}
