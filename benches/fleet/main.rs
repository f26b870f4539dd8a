//! What the Redis tier costs a service and its server: `cargo bench --bench fleet`.
//!
//! It starts its own `redis-server`, or the program that `CORTADO_TEST_SERVER` names, on loopback.

#[path = "../common/mod.rs"]
mod common;
#[path = "../../tests/fleet/support/mod.rs"]
mod support;

mod bursts;
mod cpu;
mod latency;
mod memory;
mod rig;

use anyhow::Result;

// One thread, so that the times hold no wake-ups of others, and the server has a core.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    if !common::benchmarking() {
        return Ok(());
    }
    if std::env::args().any(|a| a == "bursts") {
        return bursts::report().await;
    }
    latency::report().await?;
    cpu::report().await?;
    memory::report().await
}
