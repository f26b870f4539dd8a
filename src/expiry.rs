//! A lifetime for each entry, chosen by the user.

use std::time::Duration;

/// Decides how long each entry lives, when it is created, updated and read.
///
/// Each method returns the time left from now, and `Duration::MAX` means for ever. They run with
/// no lock held. `after_update` runs again if another write to the key comes between its call and
/// the store. If only writes matter, [`expire_after`](crate::Builder::expire_after) takes a closure.
///
/// A fixed lifetime on the same cache runs beside this one, and the earliest deadline wins.
/// `remaining` is what is left of this one alone.
///
/// ```
/// use cortado::{Cache, Expiry};
/// use std::time::Duration;
///
/// /// An hour from the first write, however often the value changes.
/// struct FromCreation;
///
/// impl<K, V> Expiry<K, V> for FromCreation {
///     fn after_create(&self, _: &K, _: &V) -> Duration {
///         Duration::from_secs(3_600)
///     }
///     fn after_update(&self, _: &K, _: &V, remaining: Duration) -> Duration {
///         remaining
///     }
/// }
///
/// let quotas = Cache::<String, u32>::builder().max_capacity(1_000).expiry(FromCreation).build()?;
/// # Ok::<(), cortado::ConfigError>(())
/// ```
pub trait Expiry<K, V>: Send + Sync + 'static {
    /// The lifetime of a value whose key had no live one.
    fn after_create(&self, key: &K, value: &V) -> Duration;

    /// The lifetime of a value that replaces or refreshes a live one, which had `remaining` left.
    /// By default it starts anew.
    fn after_update(&self, key: &K, value: &V, remaining: Duration) -> Duration {
        let _ = remaining;
        self.after_create(key, value)
    }

    /// The time left after a hit, or after an `insert_if_absent` or `compute` that keeps the value.
    /// By default it does not change.
    fn after_read(&self, key: &K, value: &V, remaining: Duration) -> Duration {
        let _ = (key, value);
        remaining
    }
}
