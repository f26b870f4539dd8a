//! A caller's closure, kept by the caller until the tier has said that the origin is needed.
//!
//! The closure may borrow, so the load's task cannot have it; and it may begin a request as soon as
//! it is called. So the task asks, and the caller answers with the future. A caller who is dropped
//! first answers at once, and the future is never polled if it proves needless. One who is not polled
//! in time loses its turn: a flag goes to whichever of the two comes first, so the closure is never
//! spent on a load that has been withdrawn.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::sync::oneshot;

use crate::load::call::{Call, LoaderFuture};
use crate::load::context::LoadContext;
use crate::load::guard::Load;
use crate::load::run::{CallSource, spawn};
use crate::load::waiter::Waiter;
use crate::panics::{Contained, discard};
use crate::runtime::Runtime;
use crate::sync::{AtomicBool, Ordering};
use crate::telemetry::LoadSpan;
use crate::types::{CacheKey, CacheValue, LoadCause, LoadId};

/// A caller who takes longer to answer is no longer being polled.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

pub(in crate::load) struct DeferredLoader<K, V, L> {
    loader: Option<L>,
    make: fn(L, Vec<K>) -> LoaderFuture<K, V>,
    /// All of the load's, until the task names those that it needs.
    keys: Contained<Vec<K>>,
    asked: oneshot::Receiver<Contained<Vec<K>>>,
    answer: Option<oneshot::Sender<Call<LoaderFuture<K, V>>>>,
    is_decided: Arc<AtomicBool>,
    cx: Arc<LoadContext<K, V>>,
    runtime: Runtime,
    id: LoadId,
    cause: LoadCause,
}

impl<K: CacheKey, V: CacheValue, L> DeferredLoader<K, V, L> {
    /// Moves the load to a task. Also returns a waiter for its last flight.
    pub(in crate::load) fn start(
        load: &mut Load<'_, K, V>,
        runtime: Runtime,
        loader: L,
        make: fn(L, Vec<K>) -> LoaderFuture<K, V>,
    ) -> (Self, Option<Waiter<V>>) {
        let ((ask, asked), (answer, mut answered)) = (oneshot::channel(), oneshot::channel());
        let is_decided = Arc::new(AtomicBool::new(false));
        let deferred = Self {
            loader: Some(loader),
            make,
            keys: Contained::new(load.keys().unwrap_or_default()),
            asked,
            answer: Some(answer),
            is_decided: is_decided.clone(),
            cx: load.cx().clone(),
            runtime,
            id: load.id(),
            cause: load.cause(),
        };
        let later = move |keys| {
            let _ = ask.send(Contained::new(keys));
            Box::pin(async move {
                match tokio::time::timeout(ANSWER_TIMEOUT, &mut answered).await {
                    Ok(call) => call.ok(),
                    Err(_) if !is_decided.swap(true, Ordering::SeqCst) => None,
                    Err(_) => answered.await.ok(),
                }
            }) as _
        };
        let waiter = spawn(
            load,
            &deferred.runtime,
            CallSource::Later(Some(Box::new(later))),
        );
        (deferred, waiter)
    }
}

impl<K, V, L> DeferredLoader<K, V, L> {
    /// Ready once the task has been answered, or will not ask. It must not be polled after that.
    pub(in crate::load) fn poll(&mut self, task: &mut Context<'_>) -> Poll<()> {
        if let Ok(keys) = ready!(Pin::new(&mut self.asked).poll(task)) {
            self.keys = keys;
            self.answer();
        }
        Poll::Ready(())
    }

    /// The closure, unless it has been used.
    pub(in crate::load) fn into_loader(mut self) -> Option<L> {
        self.loader.take()
    }

    fn answer(&mut self) {
        let is_needed = |answer: &oneshot::Sender<_>| !self.keys.is_empty() && !answer.is_closed();
        if let Some(answer) = self.answer.take().filter(is_needed)
            && let Some(loader) = self
                .loader
                .take_if(|_| !self.is_decided.swap(true, Ordering::SeqCst))
        {
            let (span, keys) = (
                LoadSpan::new(self.cx.core().name(), self.cause),
                std::mem::take(&mut *self.keys),
            );
            discard(answer.send(Call::make(self.id, span, || {
                self.runtime.enter(|| (self.make)(loader, keys))
            })));
        }
    }
}

impl<K, V, L> Drop for DeferredLoader<K, V, L> {
    fn drop(&mut self) {
        self.answer();
    }
}
