//! Why a load runs, who runs it, and how it ends.

use super::meta::EntryMeta;
use super::time::Tick;
use crate::error::Error;
use crate::panics::contain;
use crate::values::{Found, Status};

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
    /// The same, for a *patient* caller: one whose error type has no room for the cache's own failures.
    /// It is never refused, timed out or backed off, and takes no stale value.
    PatientCaller,
    /// The caller's own thread, which blocks.
    Thread,
}

impl RunOn {
    #[inline]
    pub(crate) fn is_in_caller(self) -> bool {
        matches!(self, Self::Caller | Self::PatientCaller)
    }

    #[inline]
    pub(crate) fn is_patient(self) -> bool {
        self == Self::PatientCaller
    }
}

/// A value for a caller.
#[derive(Clone)]
pub(crate) struct Answer<V> {
    pub(crate) value: V,
    pub(crate) meta: EntryMeta,
}

impl<V> Answer<V> {
    pub(crate) fn into_found(self, status: Status, now: Tick) -> Found<V> {
        let age = now.since(self.meta.deadlines.written).into();
        Found {
            value: self.value,
            status,
            age,
        }
    }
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
