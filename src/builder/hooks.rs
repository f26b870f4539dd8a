//! The options that are not plain data.

use std::sync::Arc;

use tokio::runtime::Handle as RuntimeHandle;

use crate::budget::Budget;
use crate::clock::Clock;
use crate::config::{Config, ConfigError, Handle, InCode};
use crate::core::{Rule, Rules};
use crate::load::{LoadHooks, TierParts};
use crate::maintenance::Collectors;
use crate::panics::{contain, discard, quietly};
use crate::runtime::{AsyncListener, ListenerFn};
use crate::store::{Listener, Receipt};
use crate::types::{CacheKey, CacheValue};
use crate::values::RemovalCause;

/// Joins a tier or a feed, once the cache's options are known.
type JoinTier<K, V> =
    Box<dyn FnOnce(&Config) -> Result<TierParts<K, V>, ConfigError> + Send + Sync>;

pub(super) struct Hooks<K, V> {
    pub(super) clock: Option<Clock>,
    pub(super) runtime: Option<RuntimeHandle>,
    pub(super) listeners: Listeners<K, V>,
    pub(super) rules: Rules<K, V>,
    pub(super) budget: Option<(Budget, Rule<K, V, u64>)>,
    pub(super) collectors: Collectors<K, V>,
    pub(super) loads: LoadHooks<K>,
    pub(super) join: Option<JoinTier<K, V>>,
    /// More than one is an error, which `build` reports.
    pub(super) feeds: Vec<JoinTier<K, V>>,
    pub(super) follows_postgres: bool,
}

impl<K, V> Default for Hooks<K, V> {
    fn default() -> Self {
        Self {
            clock: None,
            runtime: None,
            listeners: Listeners::default(),
            rules: Rules::default(),
            budget: None,
            collectors: Collectors::default(),
            loads: LoadHooks::default(),
            join: None,
            feeds: Vec::new(),
            follows_postgres: false,
        }
    }
}

impl<K, V> Hooks<K, V> {
    pub(super) fn in_code(&self, handle: Handle) -> InCode {
        InCode {
            expire_after: self.rules.expire_after.is_some(),
            expiry: self.rules.expiry.is_some(),
            refresh_after: self.rules.refresh_after.is_some(),
            weigher: self.rules.weigher.is_some(),
            budget: self.budget.is_some(),
            not_found: self.rules.is_not_found.is_some(),
            tier: self.join.is_some(),
            feeds: self.feeds.len(),
            postgres: self.follows_postgres,
            handle,
        }
    }
}

type SyncListener<K, V> = Box<dyn Fn(K, V, RemovalCause) + Send + Sync>;

pub(super) struct Listeners<K, V> {
    pub(super) removal: Option<SyncListener<K, V>>,
    pub(super) eviction: Option<SyncListener<K, V>>,
    pub(super) asynchronous: Option<ListenerFn<K, V>>,
}

impl<K, V> Default for Listeners<K, V> {
    fn default() -> Self {
        Self {
            removal: None,
            eviction: None,
            asynchronous: None,
        }
    }
}

impl<K: CacheKey, V: CacheValue> Listeners<K, V> {
    /// Makes them the store's one listener.
    pub(super) fn combine(
        self,
        asynchronous: Option<Arc<AsyncListener<K, V>>>,
    ) -> Option<Listener<K, V>> {
        let evictions = self.eviction.map(|listener| -> SyncListener<K, V> {
            Box::new(move |key, value, cause| match cause.was_evicted() {
                true => listener(key, value, cause),
                false => {
                    discard(key);
                    discard(value);
                }
            })
        });
        let synchronous =
            [evictions, self.removal]
                .into_iter()
                .flatten()
                .map(|listener| -> Listener<K, V> {
                    Box::new(move |key, value, cause| {
                        listener(key, value, cause);
                        Receipt::Taken
                    })
                });
        let queued = asynchronous.map(|asynchronous| -> Listener<K, V> {
            Box::new(move |key, value, cause| asynchronous.send(key, value, cause))
        });
        synchronous.chain(queued).reduce(|first, second| {
            Box::new(move |key, value, cause| {
                // One listener's panic must not cost the next its notice.
                if let Ok((key, value)) = contain(|| (key.clone(), value.clone())) {
                    quietly(|| _ = first(key, value, cause));
                }
                second(key, value, cause)
            })
        })
    }
}
