//! Bounds that restrict nothing, and make the compiler name the fix for a common mistake.
//!
//! `.ci/diagnostics` checks their messages, and `tests/behaviour/inference.rs` that they leave type
//! inference as it is.

use crate::error::LoadError;

/// Any `FnOnce(K) -> Fut`: a closure or function that takes the key and returns a future.
#[diagnostic::on_unimplemented(
    message = "expected a closure that takes the key and returns a future, found `{Self}`",
    label = "if this is a future, write `|_key|` before it",
    note = "the cache calls the closure only when it must load"
)]
pub trait LoadFn<K, Fut>: FnOnce(K) -> Fut {}

#[diagnostic::do_not_recommend]
impl<K, Fut, F: FnOnce(K) -> Fut> LoadFn<K, Fut> for F {}

/// Any future of a `Result` whose error is a [`LoadError`].
#[diagnostic::on_unimplemented(
    message = "this future must give a `Result` whose error is `cortado::LoadError`",
    label = "end it with `Ok(value)`, and convert a `std::error::Error` with `?`",
    note = "to get one key with your own error type, use `cache.entry(key).or_load(..)` or `.or_spawn(..)`"
)]
pub trait FailsWithLoadError {}

// `Output = Result<..>` here would fail as a mismatch of types, which takes no custom message.
#[diagnostic::do_not_recommend]
impl<Fut: Future<Output: LoadResult>> FailsWithLoadError for Fut {}

trait LoadResult {}
impl<V> LoadResult for Result<V, LoadError> {}
