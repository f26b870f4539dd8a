//! An async read-through cache for services.
//!
//! Wrap a call of the *origin*, your database or HTTP service, in [`AsyncCache::get_with`].
//! Concurrent misses share one *load*, or call of the origin, and ageing entries refresh in the
//! background. After [`invalidate`](Cache::invalidate), no load that was already running can bring
//! the old value back. A later load still can, if it reads from an older transaction or a lagging
//! replica.
//!
//! ```
//! use cortado::AsyncCache;
//! use std::time::Duration;
//!
//! # async fn fetch_user(id: u64) -> std::io::Result<String> { Ok(format!("user {id}")) }
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let users = AsyncCache::<u64, String>::builder()
//!     .max_capacity(100_000)
//!     .refresh_after_write(Duration::from_secs(30))
//!     .expire_after_write(Duration::from_secs(300))
//!     .max_concurrent_loads(32)
//!     .build()?;
//!
//! let user = users.get_with(7, |id| async move { Ok(fetch_user(id).await?) }).await?;
//! users.invalidate(7);
//! # Ok(()) }
//! ```
//!
//! # Which call do I want?
//!
//! | I want to | Call |
//! | --- | --- |
//! | load on a miss | [`AsyncCache::get_with`] |
//! | give the loader once | [`AsyncLoadingCache::get`] |
//! | load many keys | [`AsyncCache::get_all_with`] |
//! | keep my error type | [`AsyncCache::entry`], then [`Lookup::or_spawn`] |
//! | borrow in the loader | [`AsyncCache::entry`], then [`Lookup::or_load`] |
//! | load with no runtime | [`Cache::get_with_blocking`] |
//! | read without loading | [`Cache::get_if_present`] |
//! | change the origin, then the cache | [`AsyncCache::write_with`], or [`Invalidations`] for a transaction |
//!
//! A search for one of moka's or Caffeine's names finds ours.
//!
//! # Three handles
//!
//! Each dereferences to the one above it.
//!
//! | Handle | Adds | Needs |
//! | --- | --- | --- |
//! | [`Cache`] | the synchronous core | no runtime |
//! | [`AsyncCache`] | shared loads, refresh, a task for maintenance | tokio |
//! | [`AsyncLoadingCache`] | a [`Loader`] given once | tokio |
//!
//! Every hit clones the value, so wrap a large one in an `Arc`.
//!
//! # Features
//!
//! None is on by default.
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `anyhow` | [`Error::downcast_ref`] reaches through an `anyhow::Error` |
//! | `metrics` | named caches report through the `metrics` facade |
//! | `metrics-024` | the same, for applications on that crate's 0.24 |
//! | `prometheus` | the `prometheus` module: a collector for that crate's registries |
//! | `opentelemetry` | the `opentelemetry` module: instruments on a `Meter` |
//! | `tracing` | loads have spans, and a failed refresh is a warning there instead of in `log` |
//! | `quanta` | [`Clock::fast`] reads the processor's cycle counter |
//! | `snapshot` | `Cache::save` and `Cache::restore`, for warm restarts |
//! | `redis` | the `redis` module: one coherent cache across many instances |
//! | `redis-tls` | the same over TLS |
//! | `feed` | the `feed` module: a cache follows any source of invalidations |
//! | `postgres` | the `postgres` module: a feed of what Postgres has committed |
//! | `serde` | [`Config`] reads from and writes to TOML, JSON, YAML and their like |

#![forbid(unsafe_code)]
#![warn(missing_docs, missing_debug_implementations, unreachable_pub)]
#![warn(clippy::exhaustive_enums, clippy::exhaustive_structs)]

mod any_cache;
mod async_cache;
mod budget;
mod builder;
mod cache;
mod clock;
mod coherence;
mod config;
mod core;
#[cfg(any(feature = "redis", feature = "snapshot"))]
mod encoding;
mod error;
mod expiry;
#[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
mod exporters;
#[cfg(feature = "feed")]
pub mod feed;
#[cfg(feature = "feed")]
mod feed_stats;
#[cfg(fuzzing)]
pub mod fuzzing;
mod hasher;
mod hints;
mod invalidations;
mod key;
mod key_state;
mod latch;
mod load;
mod loading_cache;
mod lookup;
mod maintenance;
mod panics;
mod policy;
#[cfg(feature = "postgres")]
pub mod postgres;
mod prefetch;
#[cfg(feature = "redis")]
pub mod redis;
mod runtime;
mod sizing;
#[cfg(feature = "snapshot")]
mod snapshot;
mod stats;
mod store;
mod sync;
mod telemetry;
#[cfg(feature = "redis")]
mod tier_stats;
mod types;
mod values;
mod weak;
mod wrong_handle;

/// The attribute that an implementation of [`Loader`] needs.
pub use async_trait::async_trait;

pub use self::any_cache::AnyCache;
pub use self::async_cache::AsyncCache;
pub use self::budget::{Budget, ContainerMemory};
pub use self::builder::Builder;
pub use self::cache::Cache;
pub use self::clock::Clock;
pub use self::config::{Config, ConfigError};
pub use self::error::{Error, ErrorKind, LoadError, TryError};
pub use self::expiry::Expiry;
#[cfg(any(feature = "opentelemetry", feature = "prometheus"))]
pub use self::exporters::ExportError;
#[cfg(feature = "opentelemetry")]
pub use self::exporters::opentelemetry;
#[cfg(feature = "prometheus")]
pub use self::exporters::prometheus;
#[cfg(feature = "feed")]
#[doc(no_inline)]
pub use self::feed::Feed;
pub use self::hasher::DefaultHashBuilder;
pub use self::invalidations::Invalidations;
pub use self::key::Key;
pub use self::key_state::{KeyState, ValueState};
pub use self::load::{KeepFresh, LoadEvent, LoadFuture, Loader, SendLoad};
pub use self::loading_cache::AsyncLoadingCache;
pub use self::lookup::Lookup;
pub use self::sizing::Sizing;
#[cfg(feature = "snapshot")]
pub use self::snapshot::{SnapshotError, SnapshotErrorKind};
pub use self::stats::Stats;
pub use self::values::{Entry, EvictionPolicy, Found, Op, Reload, RemovalCause, Status};
pub use self::weak::{WeakAsyncCache, WeakAsyncLoadingCache, WeakCache};

/// The named futures that the caches return.
pub mod future {
    pub use crate::load::{Get, GetWith};
}

/// Types that appear in signatures and are inferred. Few programs need to name them.
pub mod marker {
    pub use crate::builder::{ForAsyncCache, ForCache, ForLoadingCache, OnTokio};
    pub use crate::hints::{FailsWithLoadError, LoadFn};
    pub use crate::key::{Borrowed, Owned};
}

/// Compiles and runs the code in the manual.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    struct Readme;

    #[doc = include_str!("../docs/guide.md")]
    struct Guide;

    #[doc = include_str!("../docs/memory.md")]
    struct Memory;

    #[doc = include_str!("../docs/recipes.md")]
    struct Recipes;

    #[cfg(feature = "serde")]
    #[doc = include_str!("../docs/configuration.md")]
    struct Configuration;

    #[cfg(feature = "snapshot")]
    #[doc = include_str!("../docs/snapshots.md")]
    struct Snapshots;

    #[cfg(feature = "redis")]
    #[doc = include_str!("../docs/fleet.md")]
    struct Fleet;

    #[cfg(feature = "postgres")]
    #[doc = include_str!("../docs/postgres.md")]
    struct Postgres;

    #[cfg(feature = "metrics")]
    #[doc = include_str!("../docs/operations.md")]
    struct Operations;

    #[doc = include_str!("../docs/from-caffeine.md")]
    struct FromCaffeine;

    #[doc = include_str!("../docs/from-moka.md")]
    struct FromMoka;

    /// Each name in a table's "cortado" column is used by code on its page or in the guide.
    ///
    /// ````
    /// let read = |page| {
    ///     std::fs::read_to_string(format!("{}/docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap()
    /// };
    /// for page in ["from-caffeine", "from-moka"].map(read) {
    ///     let both = read("guide") + &page;
    ///     let blocks = both.split("```").skip(1).step_by(2);
    ///     let lines = blocks.flat_map(str::lines).filter_map(|line| line.split("//").next());
    ///     let code = lines.collect::<Vec<_>>().join("\n");
    ///     let cells = page.lines().filter_map(|row| row.strip_prefix("| ")?.split(" | ").nth(1));
    ///     let calls: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    ///     assert!(!calls.is_empty());
    ///     for call in calls {
    ///         let name = call.split_inclusive('(').next().unwrap();
    ///         let starts_word = |at| !code[..at].ends_with(|c: char| c.is_alphanumeric() || c == '_');
    ///         let used = code.match_indices(name).any(|(at, _)| starts_word(at));
    ///         assert!(used, "no compiled code uses `{call}`");
    ///     }
    /// }
    /// ````
    struct Tables;
}
