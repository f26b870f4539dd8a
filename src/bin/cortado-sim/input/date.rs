//! Reads a date with a time of day, in the spellings that have only one meaning.
//!
//! `01/02/2024` has two, so it is not among them.

use jiff::civil::DateTime;
use jiff::fmt::{rfc2822, strtime, temporal::Pieces};
use jiff::tz::Offset;

/// Tried after RFC 3339. The first is that of access logs.
const FORMATS: [&str; 7] = [
    "%d/%b/%Y:%H:%M:%S%.f%z",
    "%d/%b/%Y:%H:%M:%S%.f",
    "%Y/%m/%d %H:%M:%S%.f",
    "%Y-%m-%d %H:%M:%S%.f",
    "%d.%m.%Y %H:%M:%S%.f",
    "%d-%b-%Y %H:%M:%S%.f",
    "%d %b %Y %H:%M:%S%.f",
];

#[derive(Clone, Copy)]
pub(super) struct Date {
    /// Since 1970, taking a time without a zone as UTC.
    pub nanoseconds: i128,
    pub has_zone: bool,
}

impl Date {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok()?;
        let text = text
            .strip_prefix('[')
            .and_then(|t| t.strip_suffix(']'))
            .unwrap_or(text);
        let (local, offset) = rfc3339(text).or_else(|| other_spelling(text))?;
        let instant = offset.unwrap_or(Offset::UTC).to_timestamp(local).ok()?;
        Some(Self {
            nanoseconds: instant.as_nanosecond(),
            has_zone: offset.is_some(),
        })
    }
}

fn rfc3339(text: &str) -> Option<(DateTime, Option<Offset>)> {
    let pieces = Pieces::parse(text).ok()?;
    Some((
        pieces.date().to_datetime(pieces.time()?),
        pieces.to_numeric_offset(),
    ))
}

fn other_spelling(text: &str) -> Option<(DateTime, Option<Offset>)> {
    let tight = text.replace(" +", "+").replace(" -", "-");
    let tight = match tight
        .strip_suffix(" UTC")
        .or_else(|| tight.strip_suffix(" GMT"))
    {
        Some(rest) if rest.contains('+') => rest.to_owned(),
        Some(rest) => format!("{rest}+0000"),
        None => tight,
    };
    let by_format = |format| {
        let parts = strtime::parse(format, &tight).ok()?;
        Some((parts.to_datetime().ok()?, parts.offset()))
    };
    rfc3339(&tight)
        .or_else(|| FORMATS.into_iter().find_map(by_format))
        .or_else(|| {
            let zoned = rfc2822::parse(text).ok()?;
            Some((zoned.datetime(), Some(zoned.offset())))
        })
}
