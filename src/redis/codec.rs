//! How shared values become bytes.

use serde::Serialize;
use serde::de::DeserializeOwned;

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
}

/// The default format. It names each field, so a changed struct is never silently misread.
///
/// The other instances get what serde writes: a skipped field comes back as its default, and
/// `Some` of a value that is written as nothing, such as `Some(None)`, comes back as `None`.
///
/// To wrap it in a [`Codec`] of your own, make one with `MessagePack::default()`.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct MessagePack;

/// Far beyond real values, and shallow enough for a worker thread's stack.
const MAX_DEPTH: usize = 128;

impl<V: Serialize + DeserializeOwned> Codec<V> for MessagePack {
    fn encode(&self, value: &V) -> Result<Vec<u8>, CodecError> {
        Ok(rmp_serde::to_vec_named(value)?)
    }

    fn decode(&self, mut bytes: &[u8]) -> Result<V, CodecError> {
        let mut reader = rmp_serde::Deserializer::new(&mut bytes);
        reader.set_max_depth(MAX_DEPTH);
        let value = V::deserialize(&mut reader)?;
        if bytes.is_empty() {
            Ok(value)
        } else {
            Err("there are bytes after the value".into())
        }
    }
}
