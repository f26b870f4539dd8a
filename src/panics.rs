//! Keeps a panic in users' code from unwinding through the cache's own work.

use std::any::Any;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// A panic that was caught.
pub(crate) struct Panic(Box<dyn Any + Send>);

impl Panic {
    /// Stands for a panic of which only the text is left.
    pub(crate) fn with_message(message: String) -> Self {
        Self(Box::new(message))
    }

    /// The text given to `panic!`, if there was one.
    pub(crate) fn message(&self) -> Option<&str> {
        let formatted = self.0.downcast_ref::<String>().map(String::as_str);
        formatted.or_else(|| self.0.downcast_ref::<&str>().copied())
    }

    /// Lets the panic go on to the caller.
    pub(crate) fn resume(self) -> ! {
        resume_unwind(self.0)
    }
}

/// Runs users' code, and returns its panic as a value.
#[inline]
pub(crate) fn contain<T>(run: impl FnOnce() -> T) -> Result<T, Panic> {
    // No structure of ours is half changed while users' code runs.
    catch_unwind(AssertUnwindSafe(run)).map_err(Panic)
}

/// Runs users' code whose panic has nobody to go to. The panic hook has already reported it.
#[inline]
pub(crate) fn quietly(run: impl FnOnce()) {
    drop(contain(run));
}

/// Drops something of a user's, whose `Drop` may panic.
#[inline]
pub(crate) fn discard<T>(value: T) {
    quietly(|| drop(value));
}

/// Something of a user's that is always dropped by [`discard`], also while another panic unwinds.
pub(crate) struct Contained<T>(Option<T>);

/// Only `into_inner` and `drop` take the value, and nothing can follow either.
const HELD: &str = "a contained value is there until it is consumed";

impl<T> Contained<T> {
    #[inline]
    pub(crate) fn new(value: T) -> Self {
        Self(Some(value))
    }

    #[inline]
    pub(crate) fn into_inner(mut self) -> T {
        self.0.take().expect(HELD)
    }
}

impl<T> Deref for Contained<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_ref().expect(HELD)
    }
}

impl<T> DerefMut for Contained<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().expect(HELD)
    }
}

impl<T> Drop for Contained<T> {
    #[inline]
    fn drop(&mut self) {
        if std::mem::needs_drop::<T>() && self.0.is_some() {
            discard(self.0.take());
        }
    }
}
