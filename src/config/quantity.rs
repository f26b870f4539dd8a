//! Numbers with units, as people type them: counts, byte sizes and durations.
//!
//! One scanner serves all three, in exact integer arithmetic. `humantime` only prints: its parser
//! reads `1 30s` as 130 seconds and `5M` as months. An error is the end of a sentence that begins
//! with the key and the value.

use std::time::Duration;

const SECOND: u128 = 1_000_000_000;
const DAY: u128 = 86_400 * SECOND;

/// A unit's spellings in lower case, and its size.
type Units = [(&'static str, u128)];

/// In nanoseconds. Months and years are as long as `humantime` prints them.
const TIME: &Units = &[
    ("ns nsec nanos nanosecond nanoseconds", 1),
    ("us µs μs usec micros microsecond microseconds", 1_000),
    ("ms msec millis millisecond milliseconds", 1_000_000),
    ("s sec secs second seconds", SECOND),
    ("m min mins minute minutes", 60 * SECOND),
    ("h hr hrs hour hours", 3_600 * SECOND),
    ("d day days", DAY),
    ("w week weeks", 7 * DAY),
    ("month months", 2_630_016 * SECOND),
    ("y year years", 31_557_600 * SECOND),
];

const BYTES: &Units = &[
    ("b byte bytes", 1),
    ("kb", 10u128.pow(3)),
    ("mb", 10u128.pow(6)),
    ("gb", 10u128.pow(9)),
    ("tb", 10u128.pow(12)),
    ("kib ki", 1 << 10),
    ("mib mi", 1 << 20),
    ("gib gi", 1 << 30),
    ("tib ti", 1 << 40),
];

/// From here up, a point cannot separate thousands: it would have come after three digits.
const UNMISTAKABLE: u128 = 1_000;

pub(super) const COMMA: &str = "has a comma, which could mark thousands or a fraction: \
                                write 1000 or 1_000, and 0.5 for a half";
const TOO_LARGE: &str = "is too large";
const NOT_A_COUNT: &str = "is not a whole number, such as 500 or 10_000";
pub(super) const NOT_A_CAPACITY: &str =
    "is not a number of entries, such as 10_000, or a byte size, such as 64MiB or 500kB";
const NOT_A_DURATION: &str =
    "is not a duration, such as 250ms, 30s, 5 min, 1h30m, 2 days or forever";

/// A number and the letters after it.
struct Term<'a> {
    /// The number without its point.
    digits: u128,
    /// Ten to the power of the decimal places.
    divisor: u128,
    unit: &'a str,
}

impl<'a> Term<'a> {
    /// Takes one term off the front of `text`. `expected` is the error if there is none.
    fn take(text: &mut &'a str, expected: &'static str) -> Result<Self, &'static str> {
        let number = take_while(text, |c| c.is_ascii_digit() || "_.".contains(c));
        let unit = take_while(text, char::is_alphabetic);
        if unit.is_empty() && text.starts_with(',') {
            return Err(COMMA);
        }
        if number.is_empty() && text.starts_with('-') {
            return Err("cannot be negative");
        }
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        if number.is_empty() || number.ends_with('.') || fraction.contains('.') {
            return Err(expected);
        }
        let digits = [whole, fraction].concat().parse().ok();
        let divisor = fraction.bytes().try_fold(1u128, |d, _| d.checked_mul(10));
        let (digits, divisor) = digits.zip(divisor).ok_or("has too many digits")?;
        Ok(Self {
            digits,
            divisor,
            unit,
        })
    }

    /// The one term that is all of `text`.
    fn only(mut text: &'a str, expected: &'static str) -> Result<Self, &'static str> {
        let term = Self::take(&mut text, expected)?;
        text.is_empty().then_some(term).ok_or(expected)
    }

    /// The amount in the smallest of `units`, rounded down.
    fn amount(&self, units: &Units, expected: &'static str) -> Result<u128, &'static str> {
        let unit = self.unit.to_lowercase();
        let spelt = |names: &str| names.split(' ').any(|name| name == unit);
        let (_, size) = units.iter().find(|one| spelt(one.0)).ok_or(expected)?;
        Ok(self.digits.checked_mul(*size).ok_or(TOO_LARGE)? / self.divisor)
    }

    fn whole<T: TryFrom<u128>>(&self) -> Result<T, &'static str> {
        let whole = self.digits / self.divisor;
        if self.divisor > 1 && (whole < UNMISTAKABLE || whole * self.divisor != self.digits) {
            return Err("has a point, which could mark thousands or a fraction: \
                        write a whole number, such as 1234 or 1_234");
        }
        narrow(whole)
    }
}

/// Takes the characters that pass `test` off the front of `text`, and any spaces after them.
fn take_while<'a>(text: &mut &'a str, test: impl Fn(char) -> bool) -> &'a str {
    let (taken, rest) = text.split_at(text.find(|c| !test(c)).unwrap_or(text.len()));
    *text = rest.trim_start();
    taken
}

fn narrow<T: TryFrom<u128>>(amount: u128) -> Result<T, &'static str> {
    T::try_from(amount).map_err(|_| TOO_LARGE)
}

pub(super) fn count<T: TryFrom<u128>>(text: &str) -> Result<T, &'static str> {
    let term = Term::only(text, NOT_A_COUNT)?;
    if term.unit.is_empty() {
        term.whole()
    } else {
        Err(NOT_A_COUNT)
    }
}

pub(super) enum Capacity {
    Count(u64),
    Bytes(u64),
}

pub(super) fn capacity(text: &str) -> Result<Capacity, &'static str> {
    let term = Term::only(text, NOT_A_CAPACITY)?;
    if term.unit.is_empty() {
        term.whole().map(Capacity::Count)
    } else {
        narrow(term.amount(BYTES, NOT_A_CAPACITY)?).map(Capacity::Bytes)
    }
}

pub(super) fn duration(mut text: &str) -> Result<Duration, &'static str> {
    let mut nanos = 0u128;
    loop {
        let term = Term::take(&mut text, NOT_A_DURATION)?;
        if term.unit.is_empty() && text.is_empty() {
            return Err("has a number with no unit: add ms, s, min, h or d, as in 30s");
        }
        let amount = term.amount(TIME, NOT_A_DURATION)?;
        nanos = nanos.checked_add(amount).ok_or(TOO_LARGE)?;
        if text.is_empty() {
            let (seconds, nanos) = (narrow(nanos / SECOND)?, narrow(nanos % SECOND)?);
            return Ok(Duration::new(seconds, nanos));
        }
    }
}
