//! The caches that one exporter reads, by name.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use super::error::ExportError;
use super::source::Source;
use crate::any_cache::AnyCache;
use crate::sync::Mutex;
use crate::telemetry::{LoadTimer, Report};

/// A cache, with the exporter's histogram of its load times.
pub(super) struct Watched<T> {
    pub(super) name: Arc<str>,
    pub(super) timer: Arc<T>,
    source: Source,
}

pub(super) struct WatchList<T>(Mutex<BTreeMap<Arc<str>, Arc<Watched<T>>>>);

impl<T: LoadTimer + 'static> WatchList<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    /// `timer` is given the cache's name.
    pub(super) fn add(
        &self,
        cache: &dyn AnyCache,
        timer: impl FnOnce(&Arc<str>) -> T,
    ) -> Result<(), ExportError> {
        let name = cache.name().filter(|name| !name.is_empty());
        let name = Arc::from(name.ok_or(ExportError::Unnamed)?);
        let new = Arc::new(Watched {
            timer: Arc::new(timer(&name)),
            source: cache.metrics_source(),
            name,
        });
        let mut list = self.0.lock();
        if list.get(&new.name).is_some_and(|old| old.source.is_live()) {
            return Err(ExportError::DuplicateName(new.name.to_string()));
        }
        list.insert(new.name.clone(), new.clone());
        drop(list);
        new.source.time_loads(Arc::<T>::downgrade(&new.timer));
        Ok(())
    }

    /// Reads each live cache, with the list unlocked.
    pub(super) fn reports(&self) -> Vec<(Arc<Watched<T>>, Report)> {
        let read = |cache: Arc<Watched<T>>| cache.source.report().map(|report| (cache, report));
        self.live().into_iter().filter_map(read).collect()
    }
}

impl<T> WatchList<T> {
    /// Forgets the other caches.
    fn live(&self) -> Vec<Arc<Watched<T>>> {
        let mut list = self.0.lock();
        list.retain(|_, cache| cache.source.is_live());
        list.values().cloned().collect()
    }
}

impl<T> fmt::Debug for WatchList<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list()
            .entries(self.live().iter().map(|cache| &cache.name))
            .finish()
    }
}
