//! Real servers, a faulty network between them and us, and a way to wait.

// The tests and the benchmark each use a different part of it.
#![allow(dead_code, unused_imports)]

mod bouncer;
#[path = "../../fleet/support/port.rs"]
mod port;
mod programs;
#[path = "../../fleet/support/proxy.rs"]
mod proxy;
mod server;
#[path = "../../fleet/support/waiting.rs"]
mod waiting;

pub use bouncer::Bouncer;
pub use port::Port;
pub use programs::program;
pub use proxy::Proxy;
pub use server::{PASSWORD, Postgres, Session, url};
pub use waiting::{PATIENCE, eventually, eventually_async};
