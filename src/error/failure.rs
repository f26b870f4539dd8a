//! The failure of a load, as its callers receive it.

use std::any::{Any, type_name};
use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use super::final_errors::{FinalRule, RuleId};
use crate::panics::Panic;

pub(super) type BoxError = Box<dyn StdError + Send + Sync>;

/// Why a load gave no value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The loader returned an error, which [`Error::downcast_ref`] reaches.
    Load,
    /// The load took longer than [`load_timeout`](crate::Builder::load_timeout), and was dropped.
    Timeout,
    /// The loader, or other code of yours that the load ran, panicked.
    Panicked,
    /// The load would have waited for itself.
    Cycle,
    /// The loader finished without a value for the key.
    Missing,
    /// The runtime dropped the load, because it was shutting down.
    Cancelled,
    /// A miss found no tokio runtime to load on, or one without timers.
    NoRuntime,
    /// The cache was [closed](crate::AsyncCache::close), and starts no more loads.
    Closed,
    /// The load was refused, as the queue of
    /// [`max_concurrent_loads`](crate::Builder::max_concurrent_loads) was full or could not serve it
    /// in time.
    Overloaded,
    /// Redis did not acknowledge a [`flush`](crate::AsyncCache::flush) in time, or a feed did not
    /// answer a `catch_up`.
    Unavailable,
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Load => "the load failed",
            Self::Timeout => "the load timed out: it took longer than load_timeout",
            Self::Panicked => "the load panicked",
            Self::Cycle => "the load would wait for itself: loaders ask for each other's keys",
            Self::Missing => "the loader gave no value for the key",
            Self::Cancelled => "the load was cancelled: its runtime shut down",
            Self::NoRuntime => {
                "no tokio runtime with timers to load on: call from one, or give one to runtime()"
            }
            Self::Overloaded => {
                "too many loads: max_concurrent_loads are running, and the queue is full or too slow"
            }
            Self::Unavailable => "the server that carries invalidations is unavailable",
            Self::Closed => "the cache is closed, and starts no more loads",
        })
    }
}

/// The failure of a load, as every caller who shared that load receives it.
///
/// The loader's own error is its [`source`](StdError::source). `{}` prints only what kind of failure it
/// is, and `{:#}` adds every source.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// use cortado::{AsyncCache, ErrorKind};
/// use std::num::ParseIntError;
///
/// let cache = AsyncCache::<u8, u32>::builder().max_capacity(10).build().unwrap();
/// let error = cache.get_with(1, |_| async { Ok("x".parse()?) }).await.unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Load);
/// assert!(error.downcast_ref::<ParseIntError>().is_some());
/// # }
/// ```
#[derive(Clone)]
pub struct Error(Arc<Failure>); // One word, so that a hit's `Result` travels in registers.

struct Failure {
    kind: ErrorKind,
    cause: Option<Cause>,
    /// The `final_error` rules that the loader's own error matched before it was boxed.
    matched: Vec<RuleId>,
}

pub(super) enum Cause {
    Boxed(BoxError),
    /// Kept whole, since boxing one hides the type of what it wraps.
    #[cfg(feature = "anyhow")]
    Anyhow(anyhow::Error),
    /// From a loader with its own error type, which has this name and may have no text.
    Typed(Arc<dyn Any + Send + Sync>, &'static str),
}

impl Cause {
    pub(super) fn new<E: Into<BoxError> + 'static>(error: E) -> Option<Self> {
        #[allow(unused_mut)]
        let mut error = Some(error);
        #[cfg(feature = "anyhow")]
        if let Some(error) = <dyn Any>::downcast_mut::<Option<anyhow::Error>>(&mut error) {
            return error.take().map(Self::Anyhow);
        }
        error.map(|error| Self::Boxed(error.into()))
    }

    fn as_error(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Boxed(error) => Some(error.as_ref()),
            #[cfg(feature = "anyhow")]
            Self::Anyhow(error) => Some(error.as_ref()),
            Self::Typed(..) => None,
        }
    }

    /// The error itself, if it is an `E`.
    pub(super) fn downcast_ref<E: StdError + Send + Sync + 'static>(&self) -> Option<&E> {
        match self {
            Self::Boxed(error) => error.downcast_ref(),
            #[cfg(feature = "anyhow")]
            Self::Anyhow(error) => error.downcast_ref(),
            Self::Typed(error, _) => error.downcast_ref(),
        }
    }
}

impl Error {
    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The loader's own error, or the first of its sources, that is an `E`.
    ///
    /// With the `anyhow` feature this also reaches through an `anyhow::Error`.
    pub fn downcast_ref<E: StdError + Send + Sync + 'static>(&self) -> Option<&E> {
        let cause = self.0.cause.as_ref()?;
        cause.downcast_ref().or_else(|| {
            sources_from(cause.as_error()?.source()).find_map(|error| {
                // A nested `Error` may reach what its `source` cannot.
                let nested = || {
                    error
                        .downcast_ref::<Self>()?
                        .0
                        .cause
                        .as_ref()?
                        .downcast_ref()
                };
                error.downcast_ref().or_else(nested)
            })
        })
    }

    /// The loader's own error, if it is an `E` from [`or_spawn`](crate::Lookup::or_spawn) or
    /// [`or_load_shared`](crate::Lookup::or_load_shared). `E` need not be a `std::error::Error`.
    pub fn downcast_shared<E: Send + Sync + 'static>(&self) -> Option<Arc<E>> {
        match &self.0.cause {
            Some(Cause::Typed(error, _)) => error.clone().downcast().ok(),
            _ => None,
        }
    }

    /// Whether it came from a loader with its own error type.
    pub(crate) fn is_typed(&self) -> bool {
        matches!(self.0.cause, Some(Cause::Typed(..)))
    }

    /// Whether the rule matches the loader's own error, or this whole.
    pub(crate) fn is_final_by(&self, rule: &FinalRule) -> bool {
        let matches_own = || match &self.0.cause {
            Some(Cause::Typed(error, _)) => rule.matches(&**error),
            _ => self.0.matched.contains(&rule.id()),
        };
        self.kind() == ErrorKind::Load && (matches_own() || rule.matches(self))
    }

    /// Whether the loader had no value for this very key, as opposed to failing for want of another.
    pub(crate) fn is_left_out(&self) -> bool {
        self.kind() == ErrorKind::Missing && self.0.cause.is_none()
    }

    pub(super) fn passed_on(&self) -> Self {
        match self.is_left_out() {
            true => Self::caused(
                ErrorKind::Missing,
                Some(Cause::Boxed("a key that it needs has none".into())),
            ),
            false => self.clone(),
        }
    }

    pub(crate) fn new(kind: ErrorKind) -> Self {
        Self::caused(kind, None)
    }

    pub(crate) fn unavailable(detail: impl Into<BoxError>) -> Self {
        Self::caused(ErrorKind::Unavailable, Some(Cause::Boxed(detail.into())))
    }

    #[cold]
    fn caused(kind: ErrorKind, cause: Option<Cause>) -> Self {
        Self(Arc::new(Failure {
            kind,
            cause,
            matched: Vec::new(),
        }))
    }

    pub(super) fn of_loader(cause: Option<Cause>, matched: Vec<RuleId>) -> Self {
        Self(Arc::new(Failure {
            kind: ErrorKind::Load,
            cause,
            matched,
        }))
    }

    pub(crate) fn typed<E: Send + Sync + 'static>(error: Arc<E>) -> Self {
        Self::of_loader(Some(Cause::Typed(error, type_name::<E>())), Vec::new())
    }

    pub(crate) fn panicked(panic: Panic) -> Self {
        Self::of_panic(&panic)
    }

    pub(crate) fn of_panic(panic: &Panic) -> Self {
        Self::caused(
            ErrorKind::Panicked,
            panic.message().map(|text| Cause::Boxed(text.into())),
        )
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = self.0.cause.as_ref().and_then(Cause::as_error);
        f.debug_struct("Error")
            .field("kind", &self.kind())
            .field("cause", &cause)
            .finish()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kind().fmt(f)?;
        match &self.0.cause {
            Some(Cause::Typed(_, name)) => write!(f, " with a {name}")?,
            // The cache's own detail, such as a panic's message, is no source.
            Some(Cause::Boxed(detail)) if self.kind() != ErrorKind::Load => {
                write!(f, ": {detail}")?
            }
            _ => {}
        }
        let mut sources = sources_from(self.source().filter(|_| f.alternate()));
        sources.try_for_each(|source| write!(f, ": {source}"))
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        let cause = self.0.cause.as_ref()?;
        cause.as_error().filter(|_| self.kind() == ErrorKind::Load)
    }
}

fn sources_from<'a>(
    first: Option<&'a (dyn StdError + 'static)>,
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(first, |&error| error.source())
}
