//! How shared values become bytes.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::encoding::{self, Depth, Form, Forms, MARK};

/// Most keys and values are written with one allocation.
const USUAL_SIZE: usize = 128;

/// Why a value could not be encoded or decoded.
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// A format for shared values, for [`redis_shared_with`](crate::Builder::redis_shared_with).
///
/// Neither an error nor a panic fails a read: a value that cannot be encoded is not shared, and one
/// that cannot be decoded is loaded again.
///
/// ```
/// use cortado::redis::{Codec, CodecError};
///
/// struct Utf8;
///
/// impl Codec<String> for Utf8 {
///     fn encode(&self, value: &String) -> Result<Vec<u8>, CodecError> {
///         Ok(value.clone().into_bytes())
///     }
///     fn decode(&self, bytes: &[u8]) -> Result<String, CodecError> {
///         Ok(str::from_utf8(bytes)?.to_owned())
///     }
/// }
/// ```
pub trait Codec<V>: Send + Sync + 'static {
    /// The bytes that stand for `value` in Redis.
    ///
    /// # Errors
    ///
    /// If the value has no form in this format.
    fn encode(&self, value: &V) -> Result<Vec<u8>, CodecError>;

    /// The value that another instance encoded, which may run an older or newer build.
    ///
    /// # Errors
    ///
    /// If the bytes are not such a value.
    fn decode(&self, bytes: &[u8]) -> Result<V, CodecError>;

    /// Not public API. The bytes of a key, if every instance would read them as that key.
    #[doc(hidden)]
    fn encode_key(&self, _: &V, _: Internal) -> Option<Vec<u8>>
    where
        V: Eq,
    {
        None
    }
}

/// No other crate can name this, so none can call or override a method that takes it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Internal;

/// The default format. It names each field, so a changed struct is never silently misread.
///
/// A value that would come back from JSON comes back from this, also with `tag`, `untagged` and
/// `flatten`. One that is over 256 levels deep is an error, to encode and to decode.
///
/// The other instances get what serde writes: a skipped field comes back as its default, and
/// `Some` of a value that is written as nothing, such as `Some(None)`, comes back as `None`.
///
/// To wrap it in a [`Codec`] of your own, make one with `MessagePack::default()`.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct MessagePack;

impl<V: Serialize + DeserializeOwned> Codec<V> for MessagePack {
    fn encode(&self, value: &V) -> Result<Vec<u8>, CodecError> {
        let (readable, forms) = written(value, Form::Readable)?;
        if forms == Forms::Alike {
            return Ok(readable);
        }
        // Values need not have `Eq`, so they are compared by what they write.
        let sorted = |value: &V| written(value, Form::Sorted).ok();
        let is_same = |other: &V| {
            written(other, Form::Readable).is_ok_and(|(bytes, _)| bytes == readable)
                || sorted(value).is_some_and(|it| sorted(other) == Some(it))
        };
        Ok(for_every_release(value, is_same).unwrap_or_else(|| [&[MARK], &*readable].concat()))
    }

    fn decode(&self, bytes: &[u8]) -> Result<V, CodecError> {
        Ok(encoding::decode(bytes, Depth::ANY_THREAD)?)
    }

    /// A key never has the mark: an earlier release would not hear its invalidation.
    fn encode_key(&self, key: &V, _: Internal) -> Option<Vec<u8>>
    where
        V: Eq,
    {
        for_every_release(key, |other| other == key)
    }
}

/// Bytes that an earlier release reads as `value` too: those that it would write, if they will do.
fn for_every_release<V: Serialize + DeserializeOwned>(
    value: &V,
    is_same: impl Fn(&V) -> bool,
) -> Option<Vec<u8>> {
    [Form::Compact, Form::Readable]
        .into_iter()
        .find_map(|form| {
            let (bytes, _) = written(value, form).ok()?;
            is_same(&encoding::decode_as_released(&bytes)?).then_some(bytes)
        })
}

fn written<V: Serialize>(value: &V, form: Form) -> Result<(Vec<u8>, Forms), encoding::Error> {
    let mut bytes = Vec::with_capacity(USUAL_SIZE);
    let forms = encoding::encode(&mut bytes, value, form, Depth::ANY_THREAD)?;
    Ok((bytes, forms))
}

#[cfg(test)]
mod tests;
