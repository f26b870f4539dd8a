//! Stands in for `trust.rs` in a build whose caches have no other instances.

use std::marker::PhantomData;

use futures_util::future::BoxFuture;

use super::change::{Change, IfDown};
use crate::stats::AddStats;
use crate::types::{Slot, Tick};

#[derive(Clone, Copy)]
pub(crate) struct Validity;

impl Validity {
    pub(crate) const fn since(_: Tick) -> Self {
        Self
    }

    pub(crate) fn limit(self) -> Tick {
        Tick::NEVER
    }
}

pub(crate) struct Coherence<K>(PhantomData<fn(K)>);

impl<K> Coherence<K> {
    pub(crate) fn alone() -> Self {
        Self(PhantomData)
    }

    #[inline]
    pub(crate) fn has_peers(&self) -> bool {
        false
    }

    pub(crate) fn publish(&self, _: Change<'_, K>) {}

    pub(crate) fn flush(&self, _: IfDown) -> Option<BoxFuture<'static, bool>> {
        None
    }

    pub(crate) fn stats_source(&self) -> Option<AddStats> {
        None
    }

    #[inline]
    pub(crate) fn trusts(&self, _: impl FnOnce() -> (Validity, Slot), _: Tick) -> bool {
        true
    }

    #[cfg(feature = "snapshot")]
    pub(crate) fn trusted_until(&self, _: (Validity, Slot)) -> Tick {
        Tick::NEVER
    }

    #[cfg(feature = "snapshot")]
    pub(crate) fn unheard_since(&self, _: Tick, _: crate::types::KeyHash) -> Validity {
        Validity
    }

    #[inline]
    pub(crate) fn distrusts_load(&self, _: Tick, _: impl FnOnce() -> Tick) -> bool {
        false
    }
}
