//! Turns options into each of the three handles.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::{Builder, ForAsyncCache, ForCache, ForLoadingCache};
use crate::async_cache::AsyncCache;
use crate::cache::{Cache, Owner};
use crate::config::{ConfigError, Handle};
use crate::core::CoreOptions;
use crate::load::{LoadContext, Services};
use crate::loading_cache::AsyncLoadingCache;
use crate::runtime::{AsyncListener, Scheduler};
use crate::types::KeyHash;

impl<K, V, H, S> Builder<K, V, H, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    fn assemble(self, handle: Handle) -> Result<Cache<K, V, S>, ConfigError> {
        let Self {
            config,
            mut hooks,
            hasher,
            ..
        } = self;
        let in_code = hooks.in_code(handle);
        config.validate(in_code)?;
        let join = hooks.join.or(hooks.feeds.pop());
        let tier = join.map(|join| join(&config)).transpose()?;
        let (has_own_clock, clock) = (hooks.clock.is_some(), hooks.clock.unwrap_or_default());
        let services = (handle != Handle::Sync).then(|| {
            let scheduler = Scheduler::new(hooks.runtime, clock.clone());
            let listener = (hooks.listeners.asynchronous.take()).map(|listener| {
                AsyncListener::new(listener, scheduler.clone(), config.name.clone())
            });
            Services {
                scheduler,
                listener,
            }
        });
        let hasher = Arc::new(hasher(config.seed));
        let shared = hasher.clone();
        let (budget, heap_bytes) = hooks.budget.unzip();
        hooks.rules.weigher = hooks.rules.weigher.or(heap_bytes);
        let options = CoreOptions {
            budget,
            in_code,
            clock,
            has_own_clock,
            rules: hooks.rules,
            collectors: hooks.collectors,
            listener: hooks.listeners.combine(
                services
                    .as_ref()
                    .and_then(|services| services.listener.clone()),
            ),
            rehash: Box::new(move |key: &K| KeyHash::of(key, &*shared)),
        };
        let context = LoadContext::new(
            config,
            options,
            hooks.loads,
            tier.unwrap_or_default(),
            services,
        );
        let owner = Owner::of(context.clone());
        Ok(Cache {
            context,
            hasher,
            owner,
        })
    }

    fn assemble_async(self, handle: Handle) -> Result<AsyncCache<K, V, S>, ConfigError> {
        self.assemble(handle).map(|cache| AsyncCache { cache })
    }
}

impl<K, V, S> Builder<K, V, ForCache, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Builds the cache.
    ///
    /// # Errors
    ///
    /// If options are missing or conflict. The error names each one.
    pub fn build(self) -> Result<Cache<K, V, S>, ConfigError> {
        self.assemble(Handle::Sync)
    }
}

impl<K, V, S> Builder<K, V, ForAsyncCache, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Builds the cache. No runtime is needed until it is used.
    ///
    /// # Errors
    ///
    /// If options are missing or conflict. The error names each one.
    pub fn build(self) -> Result<AsyncCache<K, V, S>, ConfigError> {
        self.assemble_async(Handle::Async)
    }
}

impl<K, V, S> Builder<K, V, ForLoadingCache<K, V>, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    /// Builds the cache. No runtime is needed until it is used.
    ///
    /// # Errors
    ///
    /// If options are missing or conflict. The error names each one.
    pub fn build(self) -> Result<AsyncLoadingCache<K, V, S>, ConfigError> {
        let origin = self.handle.0.clone();
        Ok(AsyncLoadingCache {
            cache: self.assemble_async(Handle::Loading)?,
            origin,
        })
    }
}
