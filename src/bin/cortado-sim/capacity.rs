//! Capacities: as typed, as printed, and the range to try when none is given.

use std::str::FromStr;

use anyhow::{Context, Error};
use indicatif::{HumanBytes, HumanCount};

use crate::config_value::read_option;

/// The default range starts at this fraction of the whole: three decades fit a screen.
const SPAN: u64 = 1_000;
const BYTE_UNITS: [(&str, u64); 8] = [
    ("TiB", 1 << 40),
    ("TB", 1_000_000_000_000),
    ("GiB", 1 << 30),
    ("GB", 1_000_000_000),
    ("MiB", 1 << 20),
    ("MB", 1_000_000),
    ("KiB", 1 << 10),
    ("kB", 1_000),
];

/// One item of `--capacity`.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub amount: u64,
    pub is_bytes: bool,
}

impl FromStr for Capacity {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        anyhow::ensure!(
            !text.starts_with("00"),
            "a comma separates capacities: write ten thousand as 10000 or 10_000"
        );
        let amount = read_option("max_capacity", text)?.max_capacity;
        Ok(Self {
            amount: amount.context("give a number of entries, or a byte size such as 64MiB")?,
            is_bytes: text.ends_with(char::is_alphabetic),
        })
    }
}

/// What a capacity counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Entries,
    Bytes,
}

impl Unit {
    pub fn name(self) -> &'static str {
        match self {
            Self::Entries => "entries",
            Self::Bytes => "bytes",
        }
    }

    /// Short enough for a table or an axis. Bytes may be rounded.
    pub fn short(self, amount: u64) -> String {
        if self == Self::Entries {
            return HumanCount(amount).to_string();
        }
        let fits = |size: u64| amount.is_multiple_of(size) && (1..1_024).contains(&(amount / size));
        match BYTE_UNITS.iter().find(|(_, size)| fits(*size)) {
            Some((name, size)) => format!("{} {name}", amount / size),
            None => HumanBytes(amount).to_string(),
        }
    }

    /// Exact, for a sentence.
    pub fn long(self, amount: u64) -> String {
        match self {
            Self::Entries if amount == 1 => "1 entry".to_owned(),
            Self::Entries => format!("{} entries", HumanCount(amount)),
            Self::Bytes => format!("{} bytes ({})", HumanCount(amount), self.short(amount)),
        }
    }

    /// Round capacities, rising: 1, 2, 5, 10 for entries, and powers of two for bytes.
    pub fn round_numbers(self) -> impl Iterator<Item = u64> {
        let (base, steps): (u64, &[u64]) = match self {
            Self::Entries => (10, &[1, 2, 5]),
            Self::Bytes => (2, &[1]),
        };
        std::iter::successors(Some(1_u64), move |power| power.checked_mul(base))
            .flat_map(move |power| steps.iter().filter_map(move |step| step.checked_mul(power)))
    }

    /// Round capacities up to `whole`, which holds every key, and then that.
    pub fn range(self, whole: u64) -> Vec<u64> {
        let below = self
            .round_numbers()
            .filter(|one| (whole / SPAN..whole).contains(one));
        below.chain([whole]).collect()
    }
}
