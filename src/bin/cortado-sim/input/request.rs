//! One request, as the input spells it and as a replay needs it.

use std::time::Duration;

/// A key, numbered from zero by first appearance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct KeyId(pub u32);

/// One lookup. Sizes and times are on all the requests of an input, or on none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// What was asked for.
    pub key: KeyId,
    /// The size of its value, which may be zero.
    pub size: Option<u64>,
    /// The time since the first request. It never decreases.
    pub time: Option<Duration>,
}

/// A request as the input spells it.
pub(super) struct Record<'a> {
    pub key: &'a [u8],
    pub size: Option<&'a [u8]>,
    pub time: Option<&'a [u8]>,
}
