//! What the Redis tier costs a service and its server: `cargo bench --bench fleet`.
//!
//! It starts its own `redis-server`, or the program that `CORTADO_TEST_SERVER` names, on loopback.
//! Arguments choose among its parts, as in `cargo bench --bench fleet -- stalls`.

#[path = "../common/mod.rs"]
mod common;
#[path = "../../tests/fleet/support/mod.rs"]
mod support;

mod bursts;
mod cpu;
mod latency;
mod memory;
mod rig;
mod stalls;

use anyhow::Result;

const PARTS: [&str; 7] = [
    "latency", "cpu", "memory", "bursts", "flood", "idle", "stalls",
];

// One thread, so that the times hold no wake-ups of others, and the server has a core.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    if !common::benchmarking() {
        return Ok(());
    }
    let runs = common::chosen(&PARTS)?;
    if runs("latency") {
        latency::report().await?;
    }
    if runs("cpu") {
        cpu::report().await?;
    }
    if runs("memory") {
        memory::report().await?;
    }
    if runs("bursts") {
        bursts::report_cold_start().await?;
    }
    if runs("flood") {
        bursts::report_flood().await?;
    }
    if runs("idle") {
        bursts::report_idle().await?;
    }
    if runs("stalls") {
        stalls::report().await?;
    }
    Ok(())
}
