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
    /// Its last whole digits are zeros that an exponent implies, as a spreadsheet leaves them.
    pub is_rounded: bool,
}

impl Number {
    /// A lone point is a decimal point, and so is a comma that cannot separate thousands.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let exact = |whole, fraction| Self {
            whole,
            fraction,
            is_rounded: false,
        };
        if let Some(whole) = digits(text) {
            return Some(exact(whole, 0));
        }
        let text = str::from_utf8(text).ok()?;
        // Without a mark or a sign, `12e4` is more likely a key in hexadecimal.
        if let Some(number) =
            Scientific::parse(text).filter(|_| text.contains(['.', ',', '+', '-']))
        {
            return Some(Self {
                is_rounded: number.is_padded,
                ..Self::parse(number.plain.as_bytes())?
            });
        }
        if let Some(whole) = grouped(text).filter(|_| text.matches('.').count() != 1) {
            return Some(exact(whole, 0));
        }
        let (whole, places) = text.rsplit_once(['.', ','])?;
        let whole = digits(whole.as_bytes()).or_else(|| grouped(whole))?;
        let (mut fraction, mut scale) = (0, FRACTION_SCALE);
        for place in places.chars() {
            scale /= 10;
            fraction += i128::from(place.to_digit(10)?) * scale;
        }
        Some(exact(whole, fraction))
    }
}

/// A number with an exponent, such as `1.200E+03`.
pub(super) struct Scientific {
    /// The same number without one.
    pub plain: String,
    /// Whether that took zeros beyond the digits that were written.
    is_padded: bool,
}

impl Scientific {
    pub fn parse(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E'])?;
        let exponent = isize::from(exponent.parse::<i8>().ok()?);
        let (whole, places) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, ""));
        let written = [whole, places].concat();
        if whole.is_empty() || !written.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let point = whole.len().checked_add_signed(exponent);
        let plain = match point.filter(|&point| point > 0) {
            None => format!(
                "0.{}{written}",
                "0".repeat(exponent.unsigned_abs() - whole.len())
            ),
            Some(point) => {
                let padded = written.clone() + &"0".repeat(point.saturating_sub(written.len()));
                let (whole, places) = padded.split_at(point);
                match places.trim_end_matches('0') {
                    "" => whole.to_owned(),
                    places => format!("{whole}.{places}"),
                }
            }
        };
        Some(Self {
            plain,
            is_padded: point > Some(written.len()) && written.bytes().any(|byte| byte != b'0'),
        })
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
        Some(Number {
            whole, fraction: 0, ..
        }) => return Ok(whole),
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
