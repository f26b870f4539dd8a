//! An exporter's weak reference to a cache of any type.

use std::fmt;
use std::sync::{Arc, Weak};

use crate::cache::{Cache, Owner};
use crate::load::LoadContext;
use crate::panics::Contained;
use crate::telemetry::{LoadTimer, Metrics, Report};
use crate::types::{CacheKey, CacheValue};

trait Reports: Send + Sync {
    fn report(&self) -> Report;
    fn metrics(&self) -> Option<&Metrics>;
}

impl<K: CacheKey, V: CacheValue> Reports for LoadContext<K, V> {
    fn report(&self) -> Report {
        self.core().reporter().report(self.core().store())
    }

    fn metrics(&self) -> Option<&Metrics> {
        self.core().reporter().metrics()
    }
}

/// It is `pub` only for `AnyCache`'s hidden method.
pub struct Source {
    /// Never upgraded, so that a scrape cannot delay the cache's shutdown.
    owner: Weak<Owner>,
    context: Weak<dyn Reports>,
}

impl Source {
    pub(crate) fn of<K: CacheKey, V: CacheValue, S>(cache: &Cache<K, V, S>) -> Self {
        Self {
            owner: Arc::downgrade(&cache.owner),
            context: Arc::<LoadContext<K, V>>::downgrade(&cache.context),
        }
    }

    /// Whether the cache has a handle. Its running loads may outlast the last one.
    pub(super) fn is_live(&self) -> bool {
        self.owner.strong_count() > 0
    }

    /// If the cache goes meanwhile, this drops its values.
    pub(super) fn report(&self) -> Option<Report> {
        Some(Contained::new(self.context.upgrade()?).report())
    }

    pub(super) fn time_loads(&self, timer: Weak<dyn LoadTimer>) {
        let context = self.context.upgrade();
        if let Some(metrics) = context.as_deref().and_then(Reports::metrics) {
            metrics.load_timers.add(timer);
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Source").finish_non_exhaustive()
    }
}
