//! One call of a user's loader, which may panic when it is made, polled or dropped.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use crate::clock::Clock;
use crate::engine::cycle::LoadId;
use crate::error::{ErrorKind, LoadError};
use crate::panics::{contain, discard};
use crate::time::Tick;

pub(crate) type LoadFuture<T> = Pin<Box<dyn Future<Output = Result<T, LoadError>> + Send>>;

pub(super) struct Call<F> {
    id: LoadId,
    future: Option<F>,
}

impl<T, F: Future<Output = Result<T, LoadError>> + Unpin> Call<F> {
    #[inline]
    pub(super) fn make(id: LoadId, make: impl FnOnce() -> F) -> Result<Self, LoadError> {
        let future = contain(|| id.enter(make)).map_err(LoadError::panicked)?;
        Ok(Self::new(id, future))
    }

    #[inline]
    pub(super) fn new(id: LoadId, future: F) -> Self {
        Self {
            id,
            future: Some(future),
        }
    }

    /// The future is dropped before its result is given, so all that it held is released first.
    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, LoadError>> {
        let Some(future) = &mut self.future else {
            return Poll::Pending;
        };
        let result = match contain(|| self.id.enter(|| Pin::new(future).poll(cx))) {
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
        // A loader that is always ready uses up tokio's budget, which would silence the timer.
        let mut timeout = pin!(tokio::task::unconstrained(clock.sleep_until(deadline)));
        poll_fn(|cx| match self.poll(cx) {
            Poll::Pending => timeout
                .as_mut()
                .poll(cx)
                .map(|()| self.end(Err(LoadError::new(ErrorKind::Timeout)))),
            ready => ready,
        })
        .await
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
