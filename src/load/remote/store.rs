//! What a load asks of the store of shared values.

use std::sync::Arc;

use async_trait::async_trait;

use crate::types::{Age, Nanos, Tags};

#[async_trait]
pub(crate) trait RemoteStore<K, V>: Send + Sync {
    /// Gives a claim for each want, in order. It waits while the store makes progress, and for other
    /// instances' loads.
    async fn claim(
        &self,
        wants: Vec<Option<Want<'_, K>>>,
        claimant: &dyn Claimant<V>,
    ) -> Vec<Claim<V>>;

    fn longest_wait(&self) -> Nanos;
}

/// The load that is asking. Each index is that of a want.
pub(crate) trait Claimant<V>: Sync {
    /// Whether it gives the key up, rather than wait for another instance's load.
    fn withdraw(&self, index: usize) -> bool;
    fn keep_stale(&self, index: usize, stale: StaleValue<V>);
}

/// A shared value that has expired, and has not been invalidated.
pub(crate) struct StaleValue<V> {
    pub(crate) value: V,
    pub(crate) age: Nanos,
    pub(crate) expired_for: Nanos,
}

/// How long the store keeps a value.
#[derive(Clone, Copy)]
pub(crate) struct Kept {
    pub(crate) lifetime: Nanos,
    /// And then as a stale value.
    pub(crate) stale_window: Nanos,
}

pub(crate) struct Want<'a, K> {
    pub(crate) key: &'a K,
    pub(crate) tags: Tags,
    /// An older value will not do.
    pub(crate) max_age: Nanos,
    /// A value that expired less than this long ago is of use as a stale one.
    pub(crate) stale_window: Nanos,
    /// How long the load may take, if it falls to this instance.
    pub(crate) load_timeout: Nanos,
}

pub(crate) enum Claim<V> {
    Found(V, Age),
    /// Go to the origin: for every instance if there is a lease, and otherwise alone.
    Load(Option<Box<dyn Lease<V>>>),
    Withdrawn,
}

/// The turn to load a key for every instance. Dropping it passes the turn on.
#[async_trait]
pub(crate) trait Lease<V>: Send + Sync {
    /// Shares a value, if `is_open` still holds once the invalidations that came before the lease
    /// have been applied: a loader's closure may have read the origin before the lease was won.
    async fn fill(
        self: Box<Self>,
        value: &V,
        kept: Kept,
        is_open: &(dyn Fn() -> bool + Sync),
    ) -> Filled;

    /// Removes the shared value, which the load has shown to be wrong.
    async fn void(self: Box<Self>);
}

/// Whether a loaded value may be cached here.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Filled {
    Current,
    /// Its key was invalidated meanwhile.
    Outdated,
}

/// A cache's store of shared values, if it has one.
pub(crate) struct SharedValues<K, V>(pub(crate) Option<Arc<dyn RemoteStore<K, V>>>);

impl<K, V> SharedValues<K, V> {
    pub(crate) fn none() -> Self {
        Self(None)
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// The most time to give to other instances' loads, and again to storing a value.
    pub(crate) fn longest_wait(&self) -> Nanos {
        self.0
            .as_ref()
            .map_or(Nanos(0), |store| store.longest_wait())
    }
}
