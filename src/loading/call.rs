//! One call of a user's loader, which may panic when it is made, polled or dropped.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use crate::clock::Clock;
use crate::engine::LoadId;
use crate::error::{ErrorKind, LoadError};
use crate::panics::{contain, discard};
use crate::telemetry::LoadSpan;
use crate::time::Tick;

pub(crate) type LoadFuture<T> = Pin<Box<dyn Future<Output = Result<T, LoadError>> + Send>>;

pub(super) struct Call<F> {
    id: LoadId,
    span: LoadSpan,
    future: Option<F>,
}

impl<T, F: Future<Output = Result<T, LoadError>> + Unpin> Call<F> {
    /// A call that has yet to be made.
    #[inline]
    pub(super) fn new(id: LoadId, span: LoadSpan) -> Self {
        Self {
            id,
            span,
            future: None,
        }
    }

    /// A call of users' code that is no load.
    pub(super) fn untraced(id: LoadId, make: impl FnOnce() -> F) -> Result<Self, LoadError> {
        let mut call = Self::new(id, LoadSpan::NONE);
        call.make(make).map(|()| call)
    }

    #[inline]
    pub(super) fn make(&mut self, make: impl FnOnce() -> F) -> Result<(), LoadError> {
        self.future = Some(
            contain(|| self.span.in_scope(|| self.id.enter(make))).map_err(LoadError::panicked)?,
        );
        Ok(())
    }

    pub(super) fn id(&self) -> LoadId {
        self.id
    }

    pub(super) fn span(&self) -> &LoadSpan {
        &self.span
    }

    /// The future is dropped before its result is given, so all that it held is released first.
    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, LoadError>> {
        let Some(future) = &mut self.future else {
            return Poll::Pending;
        };
        let result = match contain(|| {
            self.span
                .in_scope(|| self.id.enter(|| Pin::new(future).poll(cx)))
        }) {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(result)) => result,
            Err(panic) => Err(LoadError::panicked(panic)),
        };
        Poll::Ready(self.end(result))
    }

    /// Drives the call to its result, or drops it at `deadline`.
    pub(super) async fn run_until(
        &mut self,
        clock: &Clock,
        deadline: Tick,
    ) -> Result<T, LoadError> {
        let result = until(clock, deadline, poll_fn(|cx| self.poll(cx))).await;
        result.unwrap_or_else(|| self.end(Err(LoadError::new(ErrorKind::Timeout))))
    }

    /// Drops the future. If that panics, the panic is the result.
    #[inline]
    pub(super) fn end(&mut self, result: Result<T, LoadError>) -> Result<T, LoadError> {
        match contain(|| drop(self.future.take())) {
            Ok(()) => result,
            Err(panic) => {
                discard(result);
                Err(LoadError::panicked(panic))
            }
        }
    }
}

impl<F> Drop for Call<F> {
    #[inline]
    fn drop(&mut self) {
        discard(self.future.take());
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
