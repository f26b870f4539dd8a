//! The failure of a load whose loader has its own error type.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use super::failure::Error;

/// Why [`Lookup::or_spawn`](crate::Lookup::or_spawn) gave no value.
///
/// It prints as the error that it holds.
#[derive(Clone, Debug)]
#[expect(clippy::exhaustive_enums, reason = "a new reason is a new `ErrorKind`")]
pub enum TryError<E> {
    /// The loader returned this error.
    Load(E),
    /// The load timed out, panicked or was refused; or its key is backed off after an error of
    /// another type.
    Cache(Error),
}

impl<E: Send + Sync + 'static> TryError<Arc<E>> {
    #[cold]
    #[inline(never)]
    pub(crate) fn of(error: Error) -> Self {
        error
            .downcast_shared()
            .map_or(Self::Cache(error), Self::Load)
    }
}

impl<E: Clone + From<Error>> TryError<Arc<E>> {
    /// Either error as an `E`, for a type that has room for the cache's own.
    ///
    /// ```
    /// use cortado::{AsyncCache, TryError};
    ///
    /// #[derive(Clone)]
    /// enum Failure { NotFound, Unavailable }
    ///
    /// impl From<cortado::Error> for Failure {
    ///     fn from(_: cortado::Error) -> Self { Self::Unavailable }
    /// }
    ///
    /// async fn price(prices: &AsyncCache<u64, u32>, id: u64) -> Result<u32, Failure> {
    ///     let found = prices.entry(id).or_spawn(&(), async |(), _| Err(Failure::NotFound)).await;
    ///     Ok(found.map_err(TryError::into_inner)?.value)
    /// }
    /// ```
    pub fn into_inner(self) -> E {
        match self {
            Self::Load(error) => Arc::unwrap_or_clone(error),
            Self::Cache(error) => error.into(),
        }
    }
}

impl<E: fmt::Display> fmt::Display for TryError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Load(error) => error.fmt(f),
            Self::Cache(error) => error.fmt(f),
        }
    }
}

impl<E: StdError> StdError for TryError<E> {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Load(error) => error.source(),
            Self::Cache(error) => error.source(),
        }
    }
}
