//! The names that things have in Redis. All of this is part of the stored format.

use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::codec::{Codec, Internal, MessagePack};
use crate::panics::contain;

/// Escaping all else keeps a name from reaching past its place, or into the hash tag.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
/// Tags share this many fields, which bounds meta. Sharing one costs only needless loads.
const TAG_BUCKETS: u32 = 1 << 16;
/// The log must have room for many keys.
const MAX_KEY_SIZE: usize = 64 << 10;

/// A key as every instance writes it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct WireKey(pub(super) Arc<[u8]>);

impl WireKey {
    /// `None` if it is too large, or would not come back as the same key.
    pub(super) fn of<K: Eq>(key: &K) -> Option<Self>
    where
        MessagePack: Codec<K>,
    {
        let encode = || {
            let bytes = MessagePack.encode_key(key, Internal)?;
            (bytes.len() <= MAX_KEY_SIZE).then(|| Self(bytes.into()))
        };
        contain(encode).ok().flatten()
    }

    pub(super) fn decode<K>(&self) -> Option<K>
    where
        MessagePack: Codec<K>,
    {
        contain(|| MessagePack.decode(&self.0).ok()).ok().flatten()
    }

    pub(super) fn partition(&self, partitions: usize) -> usize {
        crc32fast::hash(&self.0) as usize % partitions
    }
}

/// The field of meta that says when a tag was last invalidated.
pub(super) fn tag_field(tag: &str) -> String {
    format!("t{}", crc32fast::hash(tag.as_bytes()) % TAG_BUCKETS)
}

/// What an ACL must allow for a namespace's keys.
pub(super) fn key_pattern(namespace: &str) -> String {
    format!("~{}:*", utf8_percent_encode(namespace, ESCAPED))
}

/// The keys of one partition, which share a hash tag and so a Cluster slot.
pub(super) struct Names {
    pub(super) meta: String,
    pub(super) log: Arc<str>,
    entries: String,
}

impl Names {
    pub(super) fn new(namespace: &str, cache: &str, partition: u16) -> Self {
        let [namespace, cache] = [namespace, cache].map(|name| utf8_percent_encode(name, ESCAPED));
        let stem = format!("{namespace}:{{{cache}.{partition}}}");
        Self {
            meta: format!("{stem}:meta"),
            log: format!("{stem}:log").into(),
            entries: format!("{stem}:e:"),
        }
    }

    /// The name of a key's entry, written over `buffer`.
    pub(super) fn entry<'a>(&self, key: &WireKey, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        buffer.clear();
        buffer.extend_from_slice(self.entries.as_bytes());
        buffer.extend_from_slice(&key.0);
        buffer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_those_of_format_one() {
        let names = Names::new("a:{b}", "c.1", 2);
        let key = WireKey::of(&"k".to_owned()).unwrap();
        assert_eq!(
            names.entry(&key, &mut Vec::new()),
            b"a%3A%7Bb%7D:{c%2E1.2}:e:\xa1k"
        );
        // CRC-32's published check value is 0xCBF43926.
        assert_eq!(tag_field("123456789"), format!("t{}", 0x3926));
        assert_eq!(WireKey(b"123456789"[..].into()).partition(256), 0x26);
    }

    #[test]
    fn a_key_that_would_come_back_as_another_is_not_sent() {
        assert!(WireKey::of(&None::<Option<u8>>).is_some());
        assert!(WireKey::of(&Some(None::<u8>)).is_none());
    }
}
