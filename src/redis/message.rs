//! What the instances tell each other, and where in the log that stands.

use std::sync::Arc;

use super::names::WireKey;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Message {
    Key(WireKey),
    Stale(WireKey),
    Tag(Arc<str>),
    All,
}

impl Message {
    /// Its kind and subject, as the log has them.
    pub(super) fn parts(&self) -> (&'static str, &[u8]) {
        match self {
            Self::Key(key) => ("key", &key.0),
            Self::Stale(key) => ("stale", &key.0),
            Self::Tag(tag) => ("tag", tag.as_bytes()),
            Self::All => ("all", &[]),
        }
    }

    pub(super) fn from_parts(kind: &[u8], subject: &[u8]) -> Option<Self> {
        Some(match kind {
            b"key" => Self::Key(WireKey(subject.into())),
            b"stale" => Self::Stale(WireKey(subject.into())),
            b"tag" => Self::Tag(str::from_utf8(subject).ok()?.into()),
            b"all" => Self::All,
            _ => return None,
        })
    }
}

/// A random number that names one cache in one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Instance(pub(super) u64);

/// A random number that names one unbroken run of a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct LogEpoch(pub(super) u64);

/// A place in a partition's log: just after the message of that number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct LogPosition {
    pub(super) epoch: LogEpoch,
    pub(super) seq: u64,
}

/// Microseconds on the server's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ServerTime(pub(super) u64);

/// A number that no other instance draws, even if the program has seeded its generators alike.
pub(super) fn unique() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(())
}
