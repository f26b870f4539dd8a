//! What the checks need to know of a cache beyond its options as data.

/// Which of the options that only code can give a cache has.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct InCode {
    pub(crate) expire_after: bool,
    pub(crate) expiry: bool,
    pub(crate) refresh_after: bool,
    pub(crate) weigher: bool,
    pub(crate) budget: bool,
    /// `expire_not_found_after` was called, so the cache can tell which values are `None`.
    pub(crate) not_found: bool,
    pub(crate) tier: bool,
    /// How many feeds it was told to follow.
    pub(crate) feeds: usize,
    /// One of them is Postgres's.
    pub(crate) postgres: bool,
    pub(crate) handle: Handle,
}

/// The kind of cache. Each has all the options of those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Handle {
    #[default]
    Sync,
    Async,
    Loading,
}
