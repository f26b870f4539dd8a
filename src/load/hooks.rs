//! Users' functions that run around each load.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::error::{Error, FailureClass, FinalRule, LoadError, OldValue};
use crate::panics::{Panic, contain, quietly};
use crate::runtime::Runtime;

/// What [`on_load`](crate::Builder::on_load) is told of one key's load.
#[derive(Debug)]
#[non_exhaustive]
pub struct LoadEvent<'a, K> {
    /// The key that was loaded.
    pub key: &'a K,
    /// Whether the load was to renew a value, and not for a miss.
    pub is_refresh: bool,
    /// The time that the loader took, without any wait for a permit.
    pub took: Duration,
    /// Why it failed, if it did. The error of an `or_load` stays with its caller, so this one has no
    /// source. [`Error::downcast_shared`] gives that of an `or_spawn` or `or_load_shared`.
    pub error: Option<&'a Error>,
    /// Whether that error is a [`final_error`](crate::Builder::final_error), and so no failure.
    pub is_final: bool,
}

/// The work of one load, as [`wrap_loads`](crate::Builder::wrap_loads) is given it.
#[must_use = "the load is cancelled unless this is awaited"]
pub struct LoadFuture(BoxFuture<'static, ()>);

impl Future for LoadFuture {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(task)
    }
}

impl fmt::Debug for LoadFuture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadFuture").finish_non_exhaustive()
    }
}

type Task = BoxFuture<'static, ()>;
type OnLoad<K> = Box<dyn Fn(LoadEvent<'_, K>) + Send + Sync>;
type Wrap = Box<dyn Fn(LoadFuture) -> Task + Send + Sync>;

pub(crate) struct LoadHooks<K> {
    pub(crate) final_errors: Vec<Arc<FinalRule>>,
    pub(crate) on_load: Option<OnLoad<K>>,
    pub(crate) wrap: Option<Wrap>,
}

impl<K> Default for LoadHooks<K> {
    fn default() -> Self {
        Self {
            final_errors: Vec::new(),
            on_load: None,
            wrap: None,
        }
    }
}

impl<K> LoadHooks<K> {
    /// Marks a failure that is the origin's answer.
    #[cold]
    pub(super) fn classify(&self, failure: &mut LoadError) {
        let is_final = |rule: &Arc<FinalRule>| failure.error.is_final_by(rule);
        if failure.class == FailureClass::Shared && self.final_errors.iter().any(is_final) {
            (failure.class, failure.old_value) = (FailureClass::Final, OldValue::Remove);
        }
    }

    /// No lock may be held.
    pub(super) fn report(&self, event: LoadEvent<'_, K>) {
        if let Some(on_load) = &self.on_load {
            quietly(|| on_load(event));
        }
    }

    /// Takes the calling task's context for a task that is yet to be made. The user's function is
    /// called first, so that if it panics there is still a load to fail.
    #[inline]
    pub(super) fn caller_context(&self) -> Result<CallerContext, Panic> {
        let Some(wrap) = &self.wrap else {
            return Ok(CallerContext(None));
        };
        let (send, receive) = oneshot::channel::<Task>();
        let load = LoadFuture(Box::pin(async {
            if let Ok(task) = receive.await {
                task.await;
            }
        }));
        Ok(CallerContext(Some((contain(|| wrap(load))?, send))))
    }
}

/// The future that `wrap_loads` made, if the cache has that, and the way to give it its work.
#[derive(Default)]
pub(super) struct CallerContext(Option<(Task, oneshot::Sender<Task>)>);

impl CallerContext {
    /// The task is boxed, as tokio copies its future several times.
    #[inline]
    pub(super) fn spawn(self, runtime: &Runtime, task: Task) {
        runtime.spawn(match self.0 {
            None => task,
            Some((wrapped, send)) => {
                drop(send.send(task));
                wrapped
            }
        });
    }
}
