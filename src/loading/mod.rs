//! Runs loads and upkeep on tokio.

mod attempt;
mod batch;
mod bulk;
mod call;
mod fetch;
mod futures;
mod haul;
mod inline;
mod janitor;
mod job;
mod lead;
mod loader;
mod manifest;
mod notifier;
mod patient;
mod relay;
#[cfg_attr(cortado_shuttle, path = "model_runtime.rs")]
mod runtime;
mod settle;
mod source;
mod trip;
mod waiting;
mod write_through;

use std::sync::Arc;

pub use self::futures::{Get, GetWith};
pub(crate) use self::janitor::Task;
pub use self::loader::Loader;
pub(crate) use self::loader::{FnLoader, Origin};
pub(crate) use self::notifier::{AsyncListener, Notifier};
pub(crate) use self::source::EntrySource;

use crate::engine::Engine;

/// What an async cache has beside its engine.
pub(crate) struct Services<K, V> {
    pub(crate) task: Arc<Task>,
    pub(crate) notifier: Option<Arc<Notifier<K, V>>>,
}

impl<K, V> Drop for Services<K, V> {
    fn drop(&mut self) {
        if let Some(notifier) = &self.notifier {
            notifier.dismissed.set(());
        }
    }
}

/// An engine, with the means to load into it.
pub(crate) struct Loads<'a, K, V> {
    pub(crate) engine: &'a Arc<Engine<K, V>>,
    pub(crate) services: &'a Arc<Services<K, V>>,
}

impl<K, V> Copy for Loads<'_, K, V> {}

impl<K, V> Clone for Loads<'_, K, V> {
    fn clone(&self) -> Self {
        *self
    }
}
