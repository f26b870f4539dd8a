//! An amount of memory, as people type it.

use super::env::unquoted;
use super::quantity::{self, Capacity};
use super::value::Value;

const NOT_AN_AMOUNT: &str = "is not a byte size, such as 256MiB or 1.5GB, or a share, such as 40%";

#[derive(Clone, Copy)]
pub(crate) enum Amount {
    Bytes(u64),
    /// Of some whole, where 1 is all.
    Share(f64),
}

impl Amount {
    /// An error is the end of a sentence that begins with the text.
    pub(crate) fn read(text: &str) -> Result<Self, &'static str> {
        let text = unquoted(text);
        if text.ends_with('%') {
            return f64::read(text).map(Self::Share);
        }
        match quantity::capacity(text) {
            Ok(Capacity::Count(bytes) | Capacity::Bytes(bytes)) => Ok(Self::Bytes(bytes)),
            Err(why) if why == quantity::NOT_A_CAPACITY => Err(NOT_AN_AMOUNT),
            Err(why) => Err(why),
        }
    }
}
