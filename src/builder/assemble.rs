//! Turns options into each of the three handles.

use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, Weak};

use super::{Builder, ForAsyncCache, ForCache, ForLoadingCache};
use crate::async_cache::AsyncCache;
use crate::cache::Cache;
use crate::config::{ConfigError, Handle};
use crate::engine::{Engine, Janitor, hash_key};
use crate::loading::{Notifier, Services, Task};
use crate::loading_cache::AsyncLoadingCache;

impl<K, V, H, S> Builder<K, V, H, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    fn assemble(
        mut self,
        handle: Handle,
        services: Option<&Services<K, V>>,
    ) -> Result<Cache<K, V, S>, ConfigError> {
        let in_code = self.hooks.in_code(handle);
        self.config.validate(in_code)?;
        self.hooks.listener = self
            .listeners
            .combine(services.and_then(|services| services.notifier.clone()));
        let janitor = services.map(|services| services.task.clone() as Arc<dyn Janitor>);
        let hasher = Arc::new((self.hasher)(self.config.seed));
        let shared = hasher.clone();
        let rehash = Box::new(move |key: &K| hash_key(&*shared, key));
        Ok(Cache {
            engine: Engine::new(self.config, in_code, self.hooks, rehash, janitor)?,
            hasher,
        })
    }

    fn assemble_async(mut self, handle: Handle) -> Result<AsyncCache<K, V, S>, ConfigError> {
        let task = Task::new(self.runtime.take());
        let notifier = self
            .listeners
            .asynchronous
            .take()
            .map(|listener| Notifier::new(listener, task.clone(), self.config.name.clone()));
        let services = Arc::new(Services { task, notifier });
        let cache = self.assemble(handle, Some(&services))?;
        let chores: Weak<Engine<K, V>> = Arc::downgrade(&cache.engine);
        services.task.assign(chores, cache.engine.clock().clone());
        if cache.engine.fleet().is_some() {
            cache.engine.revive_janitor();
        }
        Ok(AsyncCache { cache, services })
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
        self.assemble(Handle::Sync, None)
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
