//! What an operator can learn of one key.

use std::time::Duration;

use crate::error::Error;

/// How one key stands, from [`Cache::key_state`](crate::Cache::key_state).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct KeyState {
    /// Whether it has a value, and how good that is.
    pub value: ValueState,
    /// Whether a load or refresh that callers can join is running or queued.
    pub is_loading: bool,
    /// How much longer it is left alone after a failure.
    pub backed_off_for: Option<Duration>,
    /// Why its last load failed. A success, write or invalidation clears it.
    ///
    /// With [`failure_backoff`](crate::Builder::failure_backoff) it is kept for the longest delay
    /// after the back-off ends. Otherwise only a key that has a value keeps it, for five minutes.
    pub last_error: Option<Error>,
}

/// Whether a key has a value that a read would get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ValueState {
    /// It has none.
    #[default]
    Absent,
    /// A read gets it.
    Fresh,
    /// A read gets it, but it is due for refresh, or its last refresh failed.
    DueForRefresh,
    /// It has expired, and is kept for [`stale_if_error`](crate::Builder::stale_if_error).
    Stale,
}
