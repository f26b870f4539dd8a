//! Why a load runs, who runs it, and how it ends.

use super::meta::EntryMeta;
use crate::error::Error;
use crate::panics::contain;

/// Why a key is loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LoadCause {
    /// A caller found no value.
    Miss,
    /// A caller asked for a new value, whatever the cache has.
    Reload,
    /// An ageing value is renewed in the background, and nobody waits.
    Refresh,
}

/// Who polls a load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RunOn {
    /// A task of the cache's.
    Task,
    /// The caller's own future, which may be dropped.
    Caller,
    /// The caller's own thread, which blocks.
    Thread,
}

/// A value for a caller.
#[derive(Clone)]
pub(crate) struct Answer<V> {
    pub(crate) value: V,
    pub(crate) meta: EntryMeta,
}

/// How a flight ended, as all its callers learn it.
#[derive(Clone)]
pub(crate) enum Outcome<V> {
    Fresh(Answer<V>),
    /// An expired value, and the failure that it is served in place of.
    Stale(Answer<V>, Error),
    Failed(Error),
    /// Nobody loaded the key, and the caller should ask again.
    Retry,
}

impl<V: Clone> Outcome<V> {
    /// One caller's copy.
    pub(crate) fn copy_for_caller(&self) -> Self {
        contain(|| self.clone()).unwrap_or_else(|panic| Self::Failed(Error::panicked(panic)))
    }
}
