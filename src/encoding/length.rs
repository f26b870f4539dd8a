//! Finds where a value ends. The reader of `rmp_serde` that lends its strings does not say.

use super::write::MARK;

/// The length of the value that `bytes` begins with, mark included. `None` if it is cut short.
pub(super) fn of_first(bytes: &[u8]) -> Option<usize> {
    let (mut rest, mut values_left) = (bytes, 1_usize);
    while values_left > 0 {
        let (&marker, after) = rest.split_first()?;
        rest = after;
        let mut number = |width: u8| {
            let digits = rest.split_off(..1 << width)?;
            Some((digits.iter()).fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
        };
        // The bytes of data after the header, and the values inside, by MessagePack's table.
        let (data, inside) = match marker {
            0x00..=0x7F | 0xC0 | 0xC2 | 0xC3 | 0xE0..=0xFF => (0, 0),
            MARK => (0, 1),
            0x80..=0x8F => (0, usize::from(marker - 0x80) * 2), // short maps
            0x90..=0x9F => (0, usize::from(marker - 0x90)),     // short arrays
            0xA0..=0xBF => (usize::from(marker - 0xA0), 0),     // short strings
            0xC4..=0xC6 => (number(marker - 0xC4)?, 0),         // bytes
            0xC7..=0xC9 => (number(marker - 0xC7)?.checked_add(1)?, 0), // extensions
            0xCA..=0xD3 => (1 << (marker & 3), 0),              // numbers
            0xD4..=0xD8 => (1 + (1 << (marker - 0xD4)), 0),     // short extensions
            0xD9..=0xDB => (number(marker - 0xD9)?, 0),         // strings
            0xDC | 0xDD => (0, number(marker - 0xDB)?),         // arrays
            0xDE | 0xDF => (0, number(marker - 0xDD)?.checked_mul(2)?), // maps
        };
        rest = rest.get(data..)?;
        values_left = (values_left - 1).checked_add(inside)?;
    }
    Some(bytes.len() - rest.len())
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;
    use serde::de::IgnoredAny;

    use super::*;

    #[test]
    fn each_kind_of_value_ends_where_rmp_serde_stops() {
        for marker in (0..=u8::MAX).filter(|&marker| marker != MARK) {
            for length in [&[2][..], &[0, 2], &[1, 2], &[0, 0, 1, 2], &[0xFF; 4]] {
                let bytes = [&[marker], length, &[0; 1_000]].concat();
                let mut rest = &bytes[..];
                let read = IgnoredAny::deserialize(&mut rmp_serde::Deserializer::new(&mut rest));
                let expected = read.ok().map(|_| bytes.len() - rest.len());
                assert_eq!(of_first(&bytes), expected, "{marker:X} {length:?}");
            }
        }
    }
}
