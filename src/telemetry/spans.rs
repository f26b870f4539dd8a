//! Reports through `tracing`.

use tracing::{Span, field};

use super::report::Ending;
use crate::error::ErrorKind;
use crate::types::LoadCause;

/// The span of one loader call.
pub(crate) enum LoadSpan {
    Own(Span),
    /// Ours is filtered out, so the loader runs in its caller's, on which nothing is recorded.
    Callers(Span),
}

impl LoadSpan {
    pub(crate) fn of_caller() -> Self {
        Self::Callers(Span::current())
    }

    /// A refresh is not part of the request that started it, which does not wait for it.
    #[inline]
    pub(crate) fn new(cache: Option<&str>, cause: LoadCause) -> Self {
        let span = match cause {
            LoadCause::Miss | LoadCause::Reload => tracing::info_span!(
                "cortado.load",
                cache,
                purpose = "miss",
                outcome = field::Empty
            ),
            LoadCause::Refresh => {
                tracing::info_span!(parent: None, "cortado.load", cache, purpose = "refresh", outcome = field::Empty)
            }
        };
        if !span.is_disabled() {
            span.follows_from(Span::current());
        } else if cause != LoadCause::Refresh {
            return Self::of_caller();
        }
        Self::Own(span)
    }

    #[inline]
    pub(crate) fn in_scope<T>(&self, run: impl FnOnce() -> T) -> T {
        let (Self::Own(span) | Self::Callers(span)) = self;
        span.in_scope(run)
    }

    #[inline]
    pub(crate) fn end(&self, ending: Ending) {
        if let Self::Own(span) = self {
            span.record("outcome", ending.label());
        }
    }
}

/// The loader's own message stays out, as it may quote the key.
pub(crate) fn warn_of_failed_refresh(cache: Option<&str>, kind: ErrorKind) {
    tracing::warn!(cache, ?kind, "a background refresh failed");
}

/// The spans of the requests that one load is for.
#[derive(Default)]
pub(crate) struct Requests(Vec<Span>);

impl Requests {
    pub(crate) fn current() -> Self {
        Self(Vec::from_iter(
            Some(Span::current()).filter(|span| !span.is_disabled()),
        ))
    }

    pub(crate) fn append(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    pub(crate) fn link(self, load: &LoadSpan) {
        if let LoadSpan::Own(span) = load {
            for request in &self.0 {
                span.follows_from(request);
            }
        }
    }
}
