//! Keeps a panic in users' code from unwinding through the cache's own work.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// A panic that was caught.
pub(crate) struct Panic(Box<dyn Any + Send>);

impl Panic {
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
