//! Reads numbers exactly, as programs and spreadsheets spell them.

use super::error::{Fault, shown};

/// A fraction is kept to nine places, which is a nanosecond of a second.
pub(super) const FRACTION_SCALE: i128 = 1_000_000_000;
/// What may stand between thousands.
const GROUP_MARKS: [char; 7] = [',', '.', ' ', '\'', '_', '\u{a0}', '\u{202f}'];

/// A number that is not negative.
#[derive(Clone, Copy)]
pub(super) struct Number {
    pub whole: u64,
    /// In units of one over [`FRACTION_SCALE`].
    pub fraction: i128,
}

impl Number {
    /// A lone point is a decimal point, and so is a comma that cannot separate thousands.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        if let Some(whole) = digits(text) {
            return Some(Self { whole, fraction: 0 });
        }
        let text = str::from_utf8(text).ok()?;
        if let Some(whole) = grouped(text).filter(|_| text.matches('.').count() != 1) {
            return Some(Self { whole, fraction: 0 });
        }
        let (whole, places) = text.rsplit_once(['.', ','])?;
        let whole = digits(whole.as_bytes()).or_else(|| grouped(whole))?;
        let (mut fraction, mut scale) = (0, FRACTION_SCALE);
        for place in places.chars() {
            scale /= 10;
            fraction += i128::from(place.to_digit(10)?) * scale;
        }
        Some(Self { whole, fraction })
    }
}

/// Reads a size, which is a whole number.
pub(super) fn size(text: &[u8]) -> Result<u64, Fault> {
    if let Some(size) = digits(text) {
        return Ok(size);
    }
    let two_readings = |whole| {
        str::from_utf8(text)
            .ok()
            .and_then(grouped)
            .is_some_and(|n| n != whole)
    };
    let problem = match Number::parse(text) {
        Some(number) if two_readings(number.whole) => {
            "may have a decimal point or a thousands mark"
        }
        Some(Number { whole, fraction: 0 }) => return Ok(whole),
        _ => "is not a whole number from 0 to 2^64 - 1",
    };
    Err(Fault::new(format!(
        "the size {} {problem}; write plain digits, or ignore sizes with --size none",
        shown(text)
    )))
}

#[inline]
fn digits(text: &[u8]) -> Option<u64> {
    text.first()?;
    text.iter().try_fold(0_u64, |number, &byte| {
        number
            .checked_mul(10)?
            .checked_add(char::from(byte).to_digit(10)?.into())
    })
}

/// Reads digits in groups of three, with one kind of mark between them.
fn grouped(text: &str) -> Option<u64> {
    let mark = text.chars().find(|c| GROUP_MARKS.contains(c))?;
    let mut groups = text.split(mark);
    let first = groups
        .next()
        .filter(|group| group.len() <= 3 && !group.starts_with('0'))?;
    groups.try_fold(digits(first.as_bytes())?, |number, group| {
        let group = digits(group.as_bytes()).filter(|_| group.len() == 3)?;
        number.checked_mul(1000)?.checked_add(group)
    })
}
