//! One coherent cache across many instances, on Redis or Valkey. Needs the feature `redis`.
//!
//! With [`Builder::redis`](crate::Builder::redis), a write or invalidation on one instance reaches
//! all. With [`Builder::redis_shared`](crate::Builder::redis_shared), a miss also looks in Redis
//! before the origin, and one instance loads each key for the whole fleet. A local hit never
//! touches Redis, and no read fails because Redis does.
//!
//! ```no_run
//! use cortado::{AsyncCache, redis::Tier};
//! use std::time::Duration;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let tier = Tier::builder("redis://127.0.0.1:6379").namespace("shop").build()?;
//! let prices = AsyncCache::<u64, u32>::builder()
//!     .name("prices")
//!     .max_capacity(100_000)
//!     .expire_after_write(Duration::from_secs(300))
//!     .redis_shared(tier)
//!     .build()?;
//!
//! prices.invalidate(7); // here at once, and queued for the others
//! prices.flush().await?; // Redis has it
//! # Ok(()) }
//! ```

mod calls;
mod codec;
mod common;
mod connection;
mod fault;
mod get;
mod held_leases;
mod join;
mod lease;
mod link;
mod log_entries;
mod login;
mod lookups;
mod message;
mod names;
mod node;
mod options;
mod outbox;
mod partition;
mod pool;
mod progress;
mod reader;
mod scripts;
mod sentinels;
mod servers;
mod session;
mod subscriptions;
mod tier;
#[cfg(feature = "redis-tls")]
mod tls;
mod upkeep;
mod url;
mod values;
mod watching;

pub use self::codec::{Codec, CodecError, MessagePack};
pub(crate) use self::join::join;
pub use self::login::Login;
pub use self::tier::{Tier, TierBuilder};
pub use crate::tier_stats::{TierFault, TierState, TierStats};
