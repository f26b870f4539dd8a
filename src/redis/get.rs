//! What a lookup asks of Redis, and how its reply is read.

use std::io::Write;
use std::time::Duration;

use redis::Value;

use super::message::{LogPosition, ServerTime, unique};
use super::names::WireKey;

/// The most keys in one lookup, which holds up the server for about half a millisecond.
pub(super) const MAX_KEYS: usize = 256;
/// A reply ends with the value that takes it past this, and leaves the other keys for another call.
pub(super) const MAX_REPLY_BYTES: usize = 512 << 10;
/// Nothing stays in Redis longer, whatever a per-entry rule says.
const MAX_LIFETIME: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// Names one lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Token(pub(super) u64);

/// The tokens of one lookup: a random number, followed by each key's index in three digits.
#[derive(Clone, Copy)]
pub(super) struct Tokens(pub(super) u64);

impl Tokens {
    pub(super) fn new() -> Self {
        Self(unique() % (u64::MAX / 1_000 - 1) + 1)
    }

    pub(super) fn of(self, index: usize) -> Token {
        Token(self.0 * 1_000 + index as u64)
    }
}

/// Where the log and the server's clock stood.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub(super) position: LogPosition,
    pub(super) time: ServerTime,
}

/// One key of a lookup.
#[derive(Clone)]
pub(super) struct GetRequest {
    pub(super) key: WireKey,
    /// The fields of its tags, with spaces between.
    pub(super) tag_fields: String,
    pub(super) max_age: Duration,
    /// A value leased since then will do, however old.
    pub(super) leased_since: Option<ServerTime>,
    /// If there is no live value, one that expired less than this long ago is wanted too.
    pub(super) stale_window: Duration,
}

impl GetRequest {
    /// All but the key, as one argument. Most keys have the same, which the script then reads once.
    pub(super) fn write_terms(&self, to: &mut Vec<u8>) {
        let (max_age, window) = (micros(self.max_age), micros(self.stale_window));
        let since = self.leased_since.unwrap_or_default().0;
        let _ = write!(to, "{max_age} {since} {window} {}", self.tag_fields);
    }

    pub(super) fn has_terms_of(&self, other: &Self) -> bool {
        (
            self.max_age,
            self.leased_since,
            self.stale_window,
            &self.tag_fields,
        ) == (
            other.max_age,
            other.leased_since,
            other.stale_window,
            &other.tag_fields,
        )
    }
}

/// Which free leases a lookup takes. The numbers are the script's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Leasing {
    Always = 0,
    /// None if the caller must wait for another of its keys, or two callers could wait for each other.
    UnlessWaiting = 1,
    Never = 2,
}

pub(super) struct SharedValue {
    pub(super) bytes: Vec<u8>,
    pub(super) age: Duration,
    /// The time until it expires; or, of a stale value, since it did.
    pub(super) to_expiry: Duration,
}

/// `L` is what stands for a lease.
pub(super) enum GetReply<L> {
    Hit(SharedValue),
    Lease(L),
    /// Another instance has had the lease since then.
    Wait(ServerTime),
    /// Its lease is free, and was not taken.
    Free,
    /// The reply had no room for it.
    Later,
}

impl<L> GetReply<L> {
    pub(super) fn value(&self) -> Option<&SharedValue> {
        match self {
            Self::Hit(value) => Some(value),
            _ => None,
        }
    }

    pub(super) fn map_lease<M>(self, map: impl FnOnce(L) -> M) -> GetReply<M> {
        match self {
            Self::Hit(value) => GetReply::Hit(value),
            Self::Lease(lease) => GetReply::Lease(map(lease)),
            Self::Wait(since) => GetReply::Wait(since),
            Self::Free => GetReply::Free,
            Self::Later => GetReply::Later,
        }
    }
}

/// A key's reply, and its stale value if it has one.
pub(super) type Replied = (GetReply<()>, Option<SharedValue>);

pub(super) fn micros(time: Duration) -> u64 {
    time.min(MAX_LIFETIME).as_micros() as u64
}

/// Reads the replies for `count` keys, as `lua/get.lua` describes them.
pub(super) fn read_replies(
    now: ServerTime,
    headers: &str,
    values: Vec<Value>,
    count: usize,
) -> Option<Vec<Replied>> {
    let (mut words, mut values) = (headers.split_ascii_whitespace(), values.into_iter());
    let (mut replies, mut stale) = (Vec::with_capacity(count), None);
    while let Some(word) = words.next() {
        let mut time = || words.next()?.parse::<u64>().ok();
        let mut value = || {
            let (born, ends, Value::BulkString(bytes)) = (time()?, time()?, values.next()?) else {
                return None;
            };
            let (age, to_expiry) = (now.0.saturating_sub(born), now.0.abs_diff(ends));
            Some(SharedValue {
                bytes,
                age: Duration::from_micros(age),
                to_expiry: Duration::from_micros(to_expiry),
            })
        };
        let reply = match word {
            "stale" => {
                stale = Some(value()?);
                continue;
            }
            "hit" => GetReply::Hit(value()?),
            "lease" => GetReply::Lease(()),
            "wait" => GetReply::Wait(ServerTime(time()?)),
            "free" => GetReply::Free,
            _ => return None,
        };
        replies.push((reply, stale.take()));
    }
    (1..=count).contains(&replies.len()).then_some(())?;
    replies.resize_with(count, || (GetReply::Later, None));
    Some(replies)
}
