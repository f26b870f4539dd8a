//! The options that run users' code around each load.

use super::{Builder, OnTokio};
use crate::error::FinalRule;
use crate::load::{LoadEvent, LoadFuture};

impl<K, V, H, S> Builder<K, V, H, S> {
    /// Says which errors are the origin's answer, such as 403 or 404, and no outage. Such an error
    /// removes the key's old value, so that [`stale_if_error`](Self::stale_if_error) cannot serve it.
    /// It starts no back-off, and is not in [`Stats::load_failures`](crate::Stats::load_failures).
    ///
    /// `E` is the type that the loader returns or gives to `?`. Call this once for each such type. To
    /// look inside a boxed error or an `anyhow::Error`, take a [`cortado::Error`](crate::Error) and use
    /// its `downcast_ref`. `is_final` may also be shown an `E` that is bound for another cache.
    ///
    /// It cannot see the errors of [`or_load`](crate::Lookup::or_load), whose type may borrow: return
    /// `None` from [`or_load_optional`](crate::Lookup::or_load_optional) there.
    ///
    /// ```
    /// # use std::{io, time::Duration};
    /// let permissions = cortado::AsyncCache::<u64, bool>::builder()
    ///     .max_capacity(100_000)
    ///     .expire_after_write(Duration::from_secs(60))
    ///     .stale_if_error(Duration::from_secs(3_600))
    ///     .final_error(|error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied)
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn final_error<E: Send + Sync + 'static>(
        mut self,
        is_final: impl Fn(&E) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.hooks.loads.final_errors.push(FinalRule::new(is_final));
        self
    }

    /// Calls `report` when a call of a loader ends, however it ends, once for each of its keys.
    ///
    /// It runs with no lock held, before the value is stored and the callers are answered, so keep it
    /// short. Its panic is ignored. A load that was refused, or that Redis answered, called no loader.
    ///
    /// ```
    /// let users = cortado::AsyncCache::<u64, String>::builder()
    ///     .max_capacity(100_000)
    ///     .on_load(|load| {
    ///         if let Some(error) = load.error.filter(|_| load.is_refresh) {
    ///             eprintln!("user {} was not refreshed, after {:?}: {error:#}", load.key, load.took);
    ///         }
    ///     })
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn on_load(mut self, report: impl Fn(LoadEvent<'_, K>) + Send + Sync + 'static) -> Self {
        self.hooks.loads.on_load = Some(Box::new(report));
        self
    }
}

impl<K, V, H: OnTokio, S> Builder<K, V, H, S> {
    /// Carries context, such as a task-local, from a caller into the task that runs its load.
    ///
    /// `wrap` is called in the caller's task for each load, refresh and `write_with` that the cache
    /// runs, and the future that it returns must await the [`LoadFuture`]. If it panics, the load fails.
    /// Callers who share a load or a batch share the context of one of them. The task of a
    /// `keep_fresh` is wrapped too, for its whole life, so `wrap` must not add a timeout or a limit.
    ///
    /// ```
    /// tokio::task_local!(static TENANT: u32);
    ///
    /// let users = cortado::AsyncCache::<u64, String>::builder()
    ///     .max_capacity(100_000)
    ///     .wrap_loads(|load| TENANT.scope(TENANT.get(), load))
    ///     .build()?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    pub fn wrap_loads<F>(mut self, wrap: impl Fn(LoadFuture) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.hooks.loads.wrap = Some(Box::new(move |load| Box::pin(wrap(load))));
        self
    }
}
