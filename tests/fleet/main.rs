//! Many instances of a cache, on real Redis or Valkey servers that each test starts for itself.
//!
//! `cargo test --all-features --test fleet` needs `openssl` and `redis-server`, version 7 or later.
//! `CORTADO_TEST_SERVER` names another server program, such as `valkey-server`.

mod fixture;
mod logs;
#[allow(dead_code)]
#[path = "../behaviour/origin.rs"]
mod origin;
mod support;

mod access;
mod bulk;
mod bursts;
mod closures;
mod cluster;
mod encoding;
mod failover;
mod format;
mod gaps;
mod grace;
mod invalidation;
mod large_changes;
mod leases;
mod loads;
mod logins;
mod managed;
mod metrics;
mod outages;
mod settings;
mod sharing;
mod shutdown;
mod stale;
mod tls;
