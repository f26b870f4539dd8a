//! Reads a value, in the form that its mark or the lack of one says.

use rmp_serde::Deserializer;
use rmp_serde::decode::Error::InvalidMarkerRead;
use serde::de::{Deserialize, DeserializeOwned};

use super::depth::Depth;
use super::error::Error;
use super::guard::{self, Reading};
use super::length;
use super::write::MARK;

/// The limit that earlier releases give `rmp_serde` for data from Redis.
const RELEASED_LIMIT: usize = 128;
/// The guard's limit is the one that counts.
const NO_LIMIT: usize = usize::MAX;

/// The value that is all of `bytes`.
///
/// The second reading is for a type that asks for the form only when it is read, or one in serde's
/// buffer that takes bytes and no sequence.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8], depth: Depth) -> Result<T, Error> {
    let (bytes, first) = match bytes {
        [MARK, rest @ ..] => (rest, Reading::LikeJson),
        _ => (bytes, Reading::Compact),
    };
    whole(bytes, first, depth).or_else(|error| match error {
        Error::TooDeep => Err(error),
        Error::Other(_) => whole(bytes, Reading::Readable, depth).map_err(|_| error),
    })
}

/// The value that `bytes` begins with, and the bytes after it.
pub(crate) fn decode_prefix<T: DeserializeOwned>(
    bytes: &[u8],
    depth: Depth,
) -> Result<(T, &[u8]), Error> {
    let length = length::of_first(bytes).ok_or_else(|| Error::other("it is cut short"))?;
    let (first, rest) = bytes.split_at(length);
    Ok((decode(first, depth)?, rest))
}

/// What an earlier release makes of `bytes` from Redis, if anything. Its reader lends no strings.
pub(crate) fn decode_as_released<T: DeserializeOwned>(mut bytes: &[u8]) -> Option<T> {
    let mut input = Deserializer::new(&mut bytes);
    input.set_max_depth(RELEASED_LIMIT);
    let value = guard::read(&mut input, Reading::Compact, Depth::ANY_THREAD).ok()?;
    bytes.is_empty().then_some(value)
}

/// This reader lends its strings, as some types need, but tells of its end only by failing there.
fn whole<T: DeserializeOwned>(bytes: &[u8], reading: Reading, depth: Depth) -> Result<T, Error> {
    let mut input = Deserializer::from_read_ref(bytes);
    input.set_max_depth(NO_LIMIT);
    let value = guard::read(&mut input, reading, depth)?;
    match bool::deserialize(&mut input) {
        Err(InvalidMarkerRead(_)) => Ok(value),
        _ => Err(Error::other("there are bytes after the value")),
    }
}
