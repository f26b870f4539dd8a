//! What the instances of a cache tell each other.

/// What a write makes out of date on the other instances.
pub(crate) enum Change<'a, K> {
    Key(&'a K),
    Stale(&'a K),
    Tag(&'a str),
    All,
}

/// Whether to wait for a server that is known to be away.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfDown {
    Wait,
    GiveUp,
}
