//! Turns the times of an input into a clock that starts at zero and never goes back.
//!
//! A server logs a request when it ends, so some lines are late, and they take the latest time
//! seen. A file that is sorted wrongly would stop that clock, so it is refused.

use std::ops::Range;
use std::time::Duration;

use super::columns::TimeUnit;
use super::date::Date;
use super::error::{Fault, shown};
use super::number::{FRACTION_SCALE, Number};

const SECOND: i128 = 1_000_000_000;
/// 1973 to 2100, in nanoseconds. It spans less than a factor of 1,000, so only one unit fits.
const PLAUSIBLE: Range<i128> = 100_000_000 * SECOND..4_102_444_800 * SECOND;
/// Later than nginx's and Apache's default timeout can explain.
const VERY_LATE: i128 = 60 * SECOND;
/// Long downloads end a few at a time; this many very late lines in a row are another file.
const MAX_VERY_LATE_RUN: u32 = 100;

/// How a time is written. One input keeps to one way.
#[derive(Clone, Copy, PartialEq)]
enum Notation {
    Count(TimeUnit),
    Epoch(TimeUnit),
    Date { has_zone: bool },
}

#[derive(Default)]
pub(super) struct Timeline {
    stated_unit: Option<TimeUnit>,
    notation: Option<Notation>,
    /// Neighbours in a log share a time, which is then parsed once.
    last_text: Vec<u8>,
    first: i128,
    last: i128,
    latest: i128,
    very_late_run: u32,
    /// Steps forward, less steps back.
    direction: i64,
}

impl Timeline {
    pub fn new(stated_unit: Option<TimeUnit>) -> Self {
        Self {
            stated_unit,
            ..Self::default()
        }
    }

    /// The time since the first request.
    pub fn place(&mut self, text: &[u8]) -> Result<Duration, Fault> {
        if self.notation.is_none() || text != self.last_text {
            self.move_to(text)?;
        }
        let very_late = self.latest - self.last > VERY_LATE;
        self.very_late_run = if very_late { self.very_late_run + 1 } else { 0 };
        if self.very_late_run >= MAX_VERY_LATE_RUN {
            return Err(self.unsorted());
        }
        let elapsed = u64::try_from(self.latest - self.first);
        elapsed
            .map(Duration::from_nanos)
            .map_err(|_| bad(text, "is centuries after the first; correct it"))
    }

    fn move_to(&mut self, text: &[u8]) -> Result<(), Fault> {
        let (notation, instant) = self.parse(text)?;
        match self.notation.replace(notation) {
            None => (self.first, self.last, self.latest) = (instant, instant, instant),
            Some(before) if before == notation => {}
            Some(_) => {
                return Err(bad(
                    text,
                    "differs in unit or zone from those above; write all alike, give --time-unit",
                ));
            }
        }
        self.direction += instant.cmp(&self.last) as i64;
        self.last = instant;
        self.latest = self.latest.max(instant);
        text.clone_into(&mut self.last_text);
        Ok(())
    }

    fn parse(&self, text: &[u8]) -> Result<(Notation, i128), Fault> {
        if text.is_empty() {
            return Err(Fault::new(
                "the request has no time; add it, or ignore times with --time none",
            ));
        }
        let Some(number) = Number::parse(text) else {
            let date = Date::parse(text).ok_or_else(|| {
                bad(
                    text,
                    "is unknown or ambiguous; write it as 2024-01-31T09:30:00Z or 1706693400",
                )
            })?;
            return Ok((
                Notation::Date {
                    has_zone: date.has_zone,
                },
                date.nanoseconds,
            ));
        };
        if number.is_rounded {
            return Err(bad(text, "may have lost its last digits; write them all"));
        }
        let count = |unit| Ok((Notation::Count(unit), scaled(number, unit)));
        match (self.stated_unit, epoch_unit(number)) {
            (Some(unit), _) => count(unit),
            (_, Some(unit)) => Ok((Notation::Epoch(unit), scaled(number, unit))),
            _ if scaled(number, TimeUnit::S) < PLAUSIBLE.start => count(TimeUnit::S),
            _ => Err(bad(text, "has no clear unit; give --time-unit")),
        }
    }

    /// What the first time left open.
    pub fn assumption(&self) -> Option<String> {
        (self.stated_unit.is_none() && matches!(self.notation, Some(Notation::Count(_))))
            .then(|| "times are read as seconds; --time-unit gives another unit".to_owned())
    }

    /// Fails if the input ran newest first, but too briefly to be caught on the way.
    pub fn finish(&self) -> Result<(), Fault> {
        if self.direction < -1 && self.last < self.first {
            Err(self.unsorted())
        } else {
            Ok(())
        }
    }

    fn unsorted(&self) -> Fault {
        let behind = (self.latest - self.last) / SECOND;
        let problem =
            format!("is {behind} s before an earlier line's; sort the input, oldest first");
        bad(&self.last_text, &problem)
    }
}

/// Whether a value is a date, or a plausible count since 1970.
pub(super) fn is_instant(text: &[u8]) -> bool {
    Number::parse(text).map_or_else(|| Date::parse(text).is_some(), |n| epoch_unit(n).is_some())
}

fn epoch_unit(number: Number) -> Option<TimeUnit> {
    let fits =
        |unit: &TimeUnit| PLAUSIBLE.contains(&(i128::from(number.whole) * unit.nanoseconds()));
    TimeUnit::ALL.into_iter().find(fits)
}

fn scaled(number: Number, unit: TimeUnit) -> i128 {
    let unit = unit.nanoseconds();
    i128::from(number.whole) * unit + number.fraction * unit / FRACTION_SCALE
}

fn bad(text: &[u8], problem: &str) -> Fault {
    Fault::new(format!(
        "the time {} {problem}, or ignore times with --time none",
        shown(text)
    ))
}
