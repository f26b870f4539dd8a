//! The one list of the options, which overlaying, checking, reading and writing all walk.

use std::fmt;

use super::value::{Value, Written};
use super::{Config, Handle};

/// One field of [`Config`].
pub(super) struct Setting {
    pub(super) key: &'static str,
    /// The simplest handle that has the option.
    pub(super) needs: Handle,
    pub(super) change: Mutability,
    pub(super) is_set: fn(&Config) -> bool,
    pub(super) show: fn(&Config) -> &dyn fmt::Debug,
    pub(super) differs: fn(&Config, &Config) -> bool,
    /// Copies the field from the second to the first.
    pub(super) copy: fn(&mut Config, &Config),
    pub(super) read: fn(&mut Config, &str) -> Result<(), &'static str>,
    #[cfg_attr(not(feature = "serde"), expect(dead_code))]
    pub(super) write: fn(&Config) -> Option<Written>,
}

impl Setting {
    pub(super) fn is_in(&self, group: Group) -> bool {
        self.key.starts_with(match group {
            Group::Redis => "redis_",
            Group::Feed => "feed_",
            Group::Postgres => "postgres_",
        })
    }
}

/// Options that mean something only once code has switched their part on.
#[derive(Clone, Copy)]
pub(crate) enum Group {
    Redis,
    Feed,
    Postgres,
}

/// Whether a live cache can take a new value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mutability {
    Live,
    Fixed,
}

macro_rules! settings {
    ($($field:ident: $needs:ident, $change:ident;)*) => {
        pub(super) const SETTINGS: &[Setting] = &[$(Setting {
            key: stringify!($field),
            needs: Handle::$needs,
            change: Mutability::$change,
            is_set: |config| config.$field.is_some(),
            show: |config| &config.$field,
            differs: |one, other| one.$field != other.$field,
            copy: |to, from| to.$field.clone_from(&from.$field),
            read: |config, text| Value::read(text).map(|value| config.$field = Some(value)),
            write: |config| config.$field.as_ref().map(Value::write),
        }),*];

        // Fails to compile if a field is missing from the list.
        const _: fn(Config) = |Config { $($field: _,)* source: _ }| ();
    };
}

settings! {
    name: Sync, Fixed;
    max_capacity: Sync, Live;
    unbounded: Sync, Fixed;
    budget_floor: Sync, Fixed;
    budget_ceiling: Sync, Fixed;
    track_sizing: Sync, Fixed;
    initial_capacity: Sync, Fixed;
    eviction_policy: Sync, Fixed;
    expire_after_write: Sync, Live;
    expire_after_access: Sync, Live;
    refresh_after_write: Async, Live;
    expire_not_found_after: Sync, Live;
    stale_if_error: Async, Live;
    stale_if_slow: Async, Live;
    load_timeout: Async, Live;
    failure_backoff_min: Async, Live;
    failure_backoff_max: Async, Live;
    batch_max_keys: Loading, Live;
    batch_max_wait: Loading, Live;
    max_concurrent_loads: Async, Live;
    max_queued_loads: Async, Live;
    jitter: Sync, Live;
    record_stats: Sync, Fixed;
    seed: Sync, Fixed;
    redis_url: Async, Fixed;
    redis_namespace: Async, Fixed;
    redis_partitions: Async, Fixed;
    redis_schema: Async, Fixed;
    redis_grace: Async, Fixed;
    redis_call_timeout: Async, Fixed;
    redis_max_lease_wait: Async, Fixed;
    redis_outbox_capacity: Async, Fixed;
    redis_max_value_size: Async, Fixed;
    redis_max_log_size: Async, Fixed;
    redis_tls_server_name: Async, Fixed;
    feed_grace: Async, Fixed;
    feed_catch_up_timeout: Async, Fixed;
    postgres_url: Async, Fixed;
    postgres_poll_interval: Async, Fixed;
    postgres_call_timeout: Async, Fixed;
    postgres_retention: Async, Fixed;
    postgres_max_changes: Async, Fixed;
}

impl fmt::Debug for Config {
    /// Shows the options that are set.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Config");
        for setting in SETTINGS.iter().filter(|setting| (setting.is_set)(self)) {
            match setting.key {
                "redis_url" | "postgres_url" => {
                    fields.field(setting.key, &format_args!("Some(..)"))
                }
                _ => fields.field(setting.key, (setting.show)(self)),
            };
        }
        fields.finish_non_exhaustive()
    }
}

impl Config {
    /// Only the options of one group.
    #[cfg(any(feature = "redis", feature = "postgres"))]
    pub(crate) fn only(&self, group: Group) -> Self {
        let mut only = Self::default();
        for setting in SETTINGS.iter().filter(|setting| setting.is_in(group)) {
            (setting.copy)(&mut only, self);
        }
        only
    }

    /// The keys of a group that are set here, and are not the same in `other`.
    pub(crate) fn keys_unlike(&self, other: &Self, group: Group) -> Vec<&'static str> {
        let is_unlike = |setting: &&Setting| {
            setting.is_in(group) && (setting.is_set)(self) && (setting.differs)(self, other)
        };
        SETTINGS
            .iter()
            .filter(is_unlike)
            .map(|setting| setting.key)
            .collect()
    }
}
