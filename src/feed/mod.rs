//! Has a cache follow any source of invalidations. Needs the feature `feed`.
//!
//! A [`Feed`] gives a cache [`Batch`]es of changes. The cache does the rest: it stops earlier loads
//! from storing, serves no entry for longer than its [grace](crate::Builder::feed_grace) while the
//! feed is silent, and reports the feed's health in its stats.
//!
//! This feed reads a channel. One for NATS, Kafka or change capture has the same shape.
//!
//! ```
//! use cortado::feed::{Batch, Feed, FeedError, FeedFault};
//! use std::time::Duration;
//! use tokio::sync::broadcast::{self, error::TryRecvError};
//!
//! /// Carries the ids of changed users.
//! #[derive(Clone)]
//! struct Bus(broadcast::Sender<u64>);
//!
//! #[cortado::async_trait]
//! impl Feed for Bus {
//!     type Cursor = broadcast::Receiver<u64>;
//!
//!     fn subscribe(&self, _cache: &str) -> Self::Cursor {
//!         self.0.subscribe()
//!     }
//!
//!     async fn next(&self, ids: &mut Self::Cursor) -> Result<Batch, FeedError> {
//!         tokio::time::sleep(Duration::from_millis(50)).await;
//!         let mut batch = Batch::begin();
//!         let mut left = ids.len();
//!         while left > 0 {
//!             match ids.try_recv() {
//!                 Ok(id) => {
//!                     batch.invalidate(id.to_string());
//!                     left -= 1;
//!                 }
//!                 Err(TryRecvError::Lagged(_)) => batch.gap("the channel overflowed"),
//!                 Err(TryRecvError::Empty) => break,
//!                 Err(closed) => return Err(FeedError::new(FeedFault::Unreachable, closed)),
//!             }
//!         }
//!         Ok(batch.complete()) // it has all that was sent before it began
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread", start_paused = true)]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let bus = Bus(broadcast::Sender::new(16));
//! let users = cortado::AsyncCache::<u64, &str>::builder()
//!     .name("users")
//!     .max_capacity(10_000)
//!     .expire_after_write(Duration::from_secs(3_600))
//!     .follow(&bus)
//!     .build()?;
//! users.catch_up().await?;
//!
//! users.insert(7, "old");
//! bus.0.send(7)?;
//! users.catch_up().await?;
//! assert_eq!(users.get_if_present(7), None);
//!
//! // The channel loses this one, and the cache knows that it may have.
//! users.insert(8, "old");
//! (8..100).try_for_each(|id| bus.0.send(id).map(drop))?;
//! users.catch_up().await?;
//! assert_eq!(users.get_if_present(8), None);
//! assert_eq!(users.stats().feed.unwrap().gaps, 1);
//! # Ok(()) }
//! ```

mod batch;
mod error;
mod follower;
mod progress;
mod source;

pub use self::batch::Batch;
pub use self::error::FeedError;
pub(crate) use self::follower::follow;
pub use self::source::Feed;
pub use crate::feed_stats::{FeedFault, FeedState, FeedStats};
