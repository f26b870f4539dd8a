//! One call of a user's loader, which may panic when it is made, polled or dropped.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::engine::cycle::LoadId;
use crate::error::LoadError;
use crate::panics::{contain, discard};

pub(crate) type LoadFuture<T> = Pin<Box<dyn Future<Output = Result<T, LoadError>> + Send>>;

pub(super) struct Call<T> {
    id: LoadId,
    future: Option<LoadFuture<T>>,
}

impl<T> Call<T> {
    #[inline]
    pub(super) fn make(
        id: LoadId,
        make: impl FnOnce() -> LoadFuture<T>,
    ) -> Result<Self, LoadError> {
        let future = contain(|| id.enter(make)).map_err(LoadError::panicked)?;
        Ok(Self {
            id,
            future: Some(future),
        })
    }

    /// The future is dropped before its result is given, so all that it held is released first.
    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, LoadError>> {
        let Some(future) = &mut self.future else {
            return Poll::Pending;
        };
        let result = match contain(|| self.id.enter(|| future.as_mut().poll(cx))) {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(result)) => result,
            Err(panic) => Err(LoadError::panicked(panic)),
        };
        match self.stop() {
            Ok(()) => Poll::Ready(result),
            Err(error) => {
                discard(result);
                Poll::Ready(Err(error))
            }
        }
    }

    /// Drops the future.
    #[inline]
    pub(super) fn stop(&mut self) -> Result<(), LoadError> {
        contain(|| drop(self.future.take())).map_err(LoadError::panicked)
    }
}

impl<T> Drop for Call<T> {
    #[inline]
    fn drop(&mut self) {
        discard(self.future.take());
    }
}
