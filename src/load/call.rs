//! One call of a user's loader, which may panic when it is made, polled or dropped.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use crate::clock::Clock;
use crate::error::{ErrorKind, LoadError};
use crate::panics::{contain, discard};
use crate::telemetry::{Ending, LoadSpan};
use crate::types::{CacheKey, LoadId, Tick};

/// What a loader came back with for one key.
pub(crate) enum Loaded<V> {
    New(V),
    /// The old value still holds. It comes along in case the entry has gone meanwhile.
    Same(V),
    Uncached(V),
    /// Another instance loaded it.
    #[cfg(feature = "redis")]
    Shared(V, Box<crate::types::Age>),
}

/// What a loader came back with.
pub(crate) enum Rows<K, V> {
    One(Loaded<V>),
    Many(HashMap<K, V>),
}

impl<K: CacheKey, V> Rows<K, V> {
    pub(super) fn of(pairs: Vec<(K, V)>) -> Self {
        Self::Many(pairs.into_iter().collect())
    }
}

pub(super) type LoadResult<K, V> = Result<Rows<K, V>, LoadError>;
pub(super) type LoaderFuture<K, V> = BoxFuture<'static, LoadResult<K, V>>;

pub(super) struct Call<F> {
    id: LoadId,
    span: LoadSpan,
    future: Option<F>,
    /// The panic of the closure that was to make the future.
    failure: Option<LoadError>,
    is_running: bool,
}

impl<T, F: Future<Output = Result<T, LoadError>> + Unpin> Call<F> {
    #[inline]
    pub(super) fn make(id: LoadId, span: LoadSpan, make: impl FnOnce() -> F) -> Self {
        let (future, failure) = match contain(|| span.in_scope(|| id.enter(make))) {
            Ok(future) => (Some(future), None),
            Err(panic) => (None, Some(LoadError::panicked(panic))),
        };
        Self {
            id,
            span,
            future,
            failure,
            is_running: false,
        }
    }

    #[inline]
    pub(super) fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub(super) fn span(&self) -> &LoadSpan {
        &self.span
    }

    /// Its result must go through [`Self::end`].
    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, LoadError>> {
        let Some(future) = &mut self.future else {
            return self
                .failure
                .take()
                .map_or(Poll::Pending, |failure| Poll::Ready(Err(failure)));
        };
        self.is_running = true;
        let polled = contain(|| {
            self.span
                .in_scope(|| self.id.enter(|| Pin::new(future).poll(cx)))
        });
        polled.unwrap_or_else(|panic| Poll::Ready(Err(LoadError::panicked(panic))))
    }

    /// Polls the call to its result, or until `deadline`.
    pub(super) async fn run_until(
        &mut self,
        clock: &Clock,
        deadline: Tick,
    ) -> Result<T, LoadError> {
        let result = until(clock, deadline, poll_fn(|cx| self.poll(cx))).await;
        result.unwrap_or_else(|| Err(LoadError::new(ErrorKind::Timeout)))
    }

    /// Drops the future, so that all it held is released before its result is given. If that panics,
    /// the panic is the result.
    #[inline]
    pub(super) fn end(&mut self, mut result: Result<T, LoadError>) -> Result<T, LoadError> {
        if let Err(panic) = contain(|| drop(self.future.take())) {
            discard(std::mem::replace(
                &mut result,
                Err(LoadError::panicked(panic)),
            ));
        }
        self.is_running = false;
        self.span.end(Ending::of(&result));
        result
    }
}

impl<F> Drop for Call<F> {
    #[inline]
    fn drop(&mut self) {
        if self.future.is_some() {
            discard(self.future.take());
        }
        if self.is_running {
            self.span.end(Ending(Some(ErrorKind::Cancelled)));
        }
    }
}

/// The future's output, unless `deadline` comes first.
pub(super) async fn until<F: Future + Unpin>(
    clock: &Clock,
    deadline: Tick,
    mut future: F,
) -> Option<F::Output> {
    // A future that is always ready uses up tokio's budget, which would silence the timer.
    let mut timeout = pin!(tokio::task::unconstrained(clock.sleep_until(deadline)));
    poll_fn(|cx| match Pin::new(&mut future).poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => timeout.as_mut().poll(cx).map(|()| None),
    })
    .await
}
