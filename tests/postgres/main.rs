//! Caches that follow real Postgres servers, which the tests start on loopback.
//!
//! They need Postgres 15 or later and PgBouncer: see `support/programs.rs`.

mod access;
mod administration;
mod failures;
mod fixture;
mod history;
mod log;
mod support;
mod triggers;
