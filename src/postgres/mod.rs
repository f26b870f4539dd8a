//! Invalidations that Postgres commits together with the data. Needs the feature `postgres`.
//!
//! Triggers write each changed key to a log, in the writer's own transaction, and [`Changes`] reads
//! that log. So a cache hears of a write whoever made it: a migration, `psql`, another service, or a
//! process that died just after its commit.
//!
//! ```no_run
//! use cortado::{AsyncCache, postgres::Changes};
//! use std::time::Duration;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let changes = Changes::connect("postgres://shop@127.0.0.1/shop")?;
//! changes.install().await?;
//! // Once, in a migration: SELECT cortado_watch('public.users', 'users', 'id');
//!
//! let users = AsyncCache::<i64, String>::builder()
//!     .name("users")
//!     .max_capacity(100_000)
//!     .expire_after_write(Duration::from_secs(3_600))
//!     .follow(&changes)
//!     .build()?;
//! users.catch_up().await?; // it has applied all that committed before this
//! # Ok(()) }
//! ```

mod builder;
mod changes;
mod fault;
mod inbox;
mod options;
mod reader;
mod server;
mod sql;
mod url;

pub use self::builder::ChangesBuilder;
pub use self::changes::Changes;
pub use self::inbox::Subscription;
pub use self::sql::INSTALL_SQL;
