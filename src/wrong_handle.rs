//! Makes the compiler name the fix for a call that another handle has.
//!
//! It suggests no `doc(alias)` of another crate, and prints a trait's own message for a missing method
//! only if the receiver's type lacks that trait. So each such name is declared here, under a bound
//! that no type meets. Method lookup passes over them, and still finds a user's extension trait.

use crate::async_cache::AsyncCache;
use crate::builder::{Builder, ForCache, OnTokio};
use crate::cache::Cache;

/// For a receiver behind a reference, the compiler prints only this name.
#[diagnostic::on_unimplemented(
    message = "only an `AsyncLoadingCache` has `get`",
    label = "use `get_if_present(key)`, which is not async",
    note = "to load on a miss, use `get_with(key, load)`, or `get_with_blocking` on a `Cache`"
)]
trait UseGetIfPresentOrGetWith {}

macro_rules! uncallable {
    ($receiver:ty: $unmet:ident => $($method:ident),+) => {
        #[doc(hidden)]
        #[allow(private_bounds)]
        impl<K, V, S> $receiver where Self: $unmet {
            $(pub fn $method(self) {})+
        }
    };
}

uncallable!(Cache<K, V, S>: UseGetIfPresentOrGetWith => get);
uncallable!(AsyncCache<K, V, S>: UseGetIfPresentOrGetWith => get);
uncallable!(Builder<K, V, ForCache, S>: OnTokio =>
    refresh_after_write, refresh_after, load_timeout, runtime, async_removal_listener, wrap_loads,
    stale_if_error, stale_if_slow, failure_backoff, max_concurrent_loads, max_queued_loads
);
