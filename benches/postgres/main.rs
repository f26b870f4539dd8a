//! What following Postgres costs a service and its server: `cargo bench --bench postgres`.
//!
//! It starts its own servers on loopback, as the tests do, and reads Linux's `/proc`. Arguments choose
//! among its parts, as in `cargo bench --bench postgres -- writes`.

#[path = "../common/mod.rs"]
mod common;
#[path = "../../tests/postgres/support/mod.rs"]
mod support;

mod bulk;
mod latency;
mod polls;
mod rig;
mod writes;

use anyhow::Result;

const PARTS: [&str; 5] = ["hits", "delay", "writes", "polls", "bulk"];

// One thread, so that the server has a core.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    if !common::benchmarking() {
        return Ok(());
    }
    let runs = common::chosen(&PARTS)?;
    if runs("hits") {
        latency::report_hits().await?;
    }
    if runs("delay") {
        latency::report_delay().await?;
    }
    if runs("writes") {
        writes::report().await?;
    }
    if runs("polls") {
        polls::report().await?;
    }
    if runs("bulk") {
        bulk::report().await?;
    }
    Ok(())
}
