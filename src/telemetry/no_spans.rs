//! Stands in for the spans when their feature is off.

use super::report::Ending;
use crate::error::ErrorKind;
use crate::types::LoadCause;

pub(crate) struct LoadSpan;

impl LoadSpan {
    pub(crate) fn of_caller() -> Self {
        Self
    }

    #[inline]
    pub(crate) fn new(_cache: Option<&str>, _: LoadCause) -> Self {
        Self
    }

    #[inline]
    pub(crate) fn in_scope<T>(&self, run: impl FnOnce() -> T) -> T {
        run()
    }

    #[inline]
    pub(crate) fn end(&self, _: Ending) {}
}

/// The loader's own message stays out, as it may quote the key.
pub(crate) fn warn_of_failed_refresh(cache: Option<&str>, kind: ErrorKind) {
    log::warn!(
        "cache {:?}: a background refresh failed: {kind:?}",
        cache.unwrap_or_default()
    );
}

#[derive(Default)]
pub(crate) struct Requests(());

impl Requests {
    pub(crate) fn current() -> Self {
        Self(())
    }

    pub(crate) fn append(&mut self, _: Self) {}

    pub(crate) fn link(self, _: &LoadSpan) {}
}
