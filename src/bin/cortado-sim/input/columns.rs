//! The flags that say how to read an input, and the column names that need no flag.

use std::num::NonZeroUsize;

/// Names that make a column the key, in lower case.
pub(super) const KEY_NAMES: &[&str] = &[
    "key",
    "keys",
    "cache_key",
    "id",
    "object_id",
    "obj_id",
    "url",
    "uri",
    "request_uri",
    "path",
    "target",
];
/// Names that make a column the size.
pub(super) const SIZE_NAMES: &[&str] = &[
    "size",
    "bytes",
    "weight",
    "size_bytes",
    "obj_size",
    "object_size",
    "body_bytes_sent",
];
/// Names that make a column the time.
pub(super) const TIME_NAMES: &[&str] = &[
    "time",
    "timestamp",
    "@timestamp",
    "ts",
    "datetime",
    "time_local",
    "time_ms",
    "timestamp_ms",
    "ts_ms",
];

/// How to read the input. A clean file needs none of these.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(about = None, long_about = None)]
pub struct Columns {
    /// The column of keys: its name in the header, its number from 1, or a JSON path (request.uri)
    #[arg(long, value_name = "COLUMN", value_parser = Column::parse, help_heading = "Input")]
    pub(super) key: Option<Column>,

    /// The column of sizes, which makes capacity a total size; `bytes` in an access log, or `none`
    #[arg(long, value_name = "COLUMN", value_parser = Column::parse, help_heading = "Input")]
    pub(super) size: Option<Column>,

    /// The column of times, or `none` to ignore them
    #[arg(long, value_name = "COLUMN", value_parser = Column::parse, help_heading = "Input")]
    pub(super) time: Option<Column>,

    /// The unit of times that are plain numbers [default: detected]
    #[arg(long, value_name = "UNIT", help_heading = "Input")]
    pub(super) time_unit: Option<TimeUnit>,

    /// What separates the columns; with `none`, each whole line is a key [default: detected]
    #[arg(long, value_name = "NAME", help_heading = "Input")]
    pub(super) delimiter: Option<Delimiter>,
}

impl Columns {
    /// The flags that ask for a column.
    pub(super) fn chosen(&self) -> impl Iterator<Item = &Column> {
        let all = [&self.key, &self.size, &self.time];
        all.into_iter()
            .flatten()
            .filter(|column| **column != Column::Ignored)
    }
}

/// The value of `--key`, `--size` or `--time`.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Column {
    Named(String),
    Numbered(NonZeroUsize),
    Ignored,
}

impl Column {
    fn parse(text: &str) -> Result<Self, &'static str> {
        match (
            text.trim(),
            text.trim().parse::<usize>().map(NonZeroUsize::new),
        ) {
            (_, Ok(Some(number))) => Ok(Self::Numbered(number)),
            ("", _) | (_, Ok(None)) => Err("give a column's name, or its number from 1"),
            (name, _) if name.eq_ignore_ascii_case("none") => Ok(Self::Ignored),
            (name, _) => Ok(Self::Named(fold(name.as_bytes()))),
        }
    }
}

/// A column's name without the differences that people don't mean: case, spaces and hyphens.
pub(super) fn fold(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(name).to_lowercase();
    let words = name.split(|c: char| c.is_whitespace() || matches!(c, '-' | '_' | '#'));
    words
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
pub(super) enum TimeUnit {
    S,
    Ms,
    Us,
    Ns,
}

impl TimeUnit {
    pub const ALL: [Self; 4] = [Self::S, Self::Ms, Self::Us, Self::Ns];

    pub fn nanoseconds(self) -> i128 {
        match self {
            Self::S => 1_000_000_000,
            Self::Ms => 1_000_000,
            Self::Us => 1_000,
            Self::Ns => 1,
        }
    }

    /// The unit that ends a name such as `time_ms` or `Time (ms)`.
    pub fn in_name(name: &str) -> Option<Self> {
        match name
            .rsplit(['_', '(', ')', '[', ']'])
            .find(|word| !word.is_empty())?
        {
            "s" | "sec" | "secs" | "seconds" => Some(Self::S),
            "ms" | "millis" | "milliseconds" => Some(Self::Ms),
            "us" | "micros" | "microseconds" => Some(Self::Us),
            "ns" | "nanos" | "nanoseconds" => Some(Self::Ns),
            _ => None,
        }
    }
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
pub(super) enum Delimiter {
    #[value(alias = "\t", alias = "\\t")]
    Tab,
    #[value(alias = ";")]
    Semicolon,
    #[value(alias = ",")]
    Comma,
    #[value(alias = "|")]
    Pipe,
    #[value(alias = " ")]
    Space,
    None,
}

impl Delimiter {
    /// Those that make columns. One that is rare inside a value comes first, and wins a tie.
    pub const SPLITTING: [Self; 5] = [
        Self::Tab,
        Self::Semicolon,
        Self::Comma,
        Self::Pipe,
        Self::Space,
    ];

    pub fn byte(self) -> u8 {
        match self {
            Self::Tab => b'\t',
            Self::Semicolon => b';',
            Self::Comma => b',',
            Self::Pipe => b'|',
            Self::Space => b' ',
            Self::None => b'\n',
        }
    }
}
