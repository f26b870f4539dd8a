//! The error that a loader returns, and what it asks of the cache.

use std::fmt;
use std::time::Duration;

use super::failure::{BoxError, Cause, Error, ErrorKind};
use super::final_errors::rules_matching;
use crate::panics::Panic;

/// The error that a loader returns. Any error or message converts into it, so `?` works.
///
/// An [`Error`] from another cache keeps its [kind](Error::kind) when passed on. Like
/// `anyhow::Error`, this type cannot itself implement [`std::error::Error`].
///
/// ```
/// use cortado::LoadError;
///
/// fn check(status: u16) -> Result<(), LoadError> {
///     match status {
///         200 => Ok(()),
///         410 => Err(LoadError::from("the row is gone").no_stale()),
///         other => Err(format!("the origin said {other}").into()),
///     }
/// }
/// # assert!(check(410).is_err());
/// ```
#[derive(Debug)]
pub struct LoadError {
    pub(crate) error: Error,
    pub(crate) old_value: OldValue,
    pub(crate) retry_after: Option<Duration>,
    pub(crate) class: FailureClass,
}

/// Whom a failed load concerns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FailureClass {
    /// Every caller who waits for it gets the error.
    Shared,
    /// The same, but it is the origin's answer: it starts no back-off, and is not counted as a failure.
    Final,
    /// Only its leader can have the error, so the next follower loads for itself.
    Private,
}

/// What a failed load does to the value that it was to replace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OldValue {
    Keep,
    Remove,
}

impl LoadError {
    /// Also removes the key's old value, which a failed refresh would otherwise keep serving.
    ///
    /// Use it when the failure proves the old value wrong: the row is gone, or the token revoked.
    #[must_use]
    pub fn no_stale(mut self) -> Self {
        self.old_value = OldValue::Remove;
        self
    }

    /// Leaves the key alone for this long, as an origin's `Retry-After` asks.
    ///
    /// It takes the place of the next delay of [`failure_backoff`](crate::Builder::failure_backoff).
    /// Without that option errors are not remembered, and it only puts off the key's next refresh.
    #[must_use]
    pub fn retry_after(mut self, delay: Duration) -> Self {
        self.retry_after = Some(delay);
        self
    }

    /// A copy for each key of a bulk load.
    pub(crate) fn duplicate(&self) -> Self {
        Self {
            error: self.error.clone(),
            ..*self
        }
    }

    pub(crate) fn of(error: Error) -> Self {
        Self {
            error,
            old_value: OldValue::Keep,
            retry_after: None,
            class: FailureClass::Shared,
        }
    }

    pub(crate) fn new(kind: ErrorKind) -> Self {
        Self::of(Error::new(kind))
    }

    /// Stands for an error that only the load's leader can have.
    pub(crate) fn private() -> Self {
        Self {
            class: FailureClass::Private,
            ..Self::new(ErrorKind::Load)
        }
    }

    pub(crate) fn panicked(panic: Panic) -> Self {
        Self::of(Error::panicked(panic))
    }
}

impl<E: Into<BoxError> + 'static> From<E> for LoadError {
    fn from(error: E) -> Self {
        let matched = rules_matching(&error);
        let cause = Cause::new(error);
        let passed_on = cause
            .as_ref()
            .and_then(Cause::downcast_ref::<Error>)
            .map(Error::passed_on);
        Self::of(passed_on.unwrap_or_else(|| Error::of_loader(cause, matched)))
    }
}

impl fmt::Display for LoadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#}", self.error)
    }
}

impl From<LoadError> for Error {
    fn from(error: LoadError) -> Self {
        error.error
    }
}
