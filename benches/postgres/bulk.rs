//! An instance's lag, stalls and memory while Postgres gets huge writes, with one transaction open throughout.

use std::alloc::System;
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::time::{ClockId, clock_gettime};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::time::sleep;

use crate::rig::{Instance, POLL_INTERVAL, builder, create, follow, server, watch};
use crate::support::Session;

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const ROWS: i64 = 1_000_000;
const ENTRIES: i64 = 100_000;
const LOG_ROWS: &str =
    "PERFORM cortado_invalidate('rows', (n % 100000)::text) FROM generate_series";

pub async fn report() -> Result<()> {
    let (server, mut sql) = server("-c synchronous_commit=off").await;
    create(&mut sql, "rows", ROWS).await;
    watch(&mut sql, "rows").await;
    let mut open = server.session().await;
    open.run(&format!(
        "BEGIN; DO $$ BEGIN {LOG_ROWS}(1, {ROWS}) n; END $$"
    ))
    .await;
    let cache = follow(&server, builder()).await?;

    println!(
        "\n| Write | Seconds | Longest lag, ms | Longest hold of the thread, CPU ms | Heap's peak, kB over the start | At the end | Clears |"
    );
    println!("| --- | ---: | ---: | ---: | ---: | ---: | ---: |");
    let flood = format!(
        "DO $$ BEGIN FOR batch IN 1..2000 LOOP {LOG_ROWS}(batch * 500, batch * 500 + 499) n; COMMIT; PERFORM pg_sleep(0.002); END LOOP; END $$"
    );
    let single_rows = "DO $$ BEGIN FOR n IN 0..299999 LOOP UPDATE rows SET version = 2 WHERE id = n; COMMIT; END LOOP; END $$";
    for (name, statement) in [
        ("None", "SELECT pg_sleep(3)"),
        (
            "One update of a million rows",
            "UPDATE rows SET version = 1",
        ),
        ("300,000 updates of one row", single_rows),
        ("A million keys in 2,000 transactions", &flood),
    ] {
        measure(name, &cache, &mut sql, statement).await?;
    }
    measure(
        "The open transaction commits a million keys",
        &cache,
        &mut open,
        "COMMIT",
    )
    .await
}

async fn measure(name: &str, cache: &Instance, sql: &mut Session, statement: &str) -> Result<()> {
    let feed = || cache.stats().feed.context("it follows a feed");
    fill(cache).await;
    let (start, heap, clears) = (Instant::now(), heap_kilobytes(), feed()?.clears);
    let (mut lag, mut hold, mut peak) = (Duration::ZERO, 0.0_f64, 0);
    let mut writing = pin!(async {
        sql.run(statement).await;
        let took = start.elapsed().as_secs_f64();
        sleep(5 * POLL_INTERVAL).await;
        took
    });
    // Between two turns of this task, every other that is ready has one.
    let took = loop {
        let cpu = cpu_millis();
        tokio::select! {
            took = &mut writing => break took,
            () = tokio::task::yield_now() => {}
        }
        hold = hold.max(cpu_millis() - cpu);
        (lag, peak) = (lag.max(feed()?.lag), peak.max(heap_kilobytes() - heap));
    };
    fill(cache).await;
    let (lag, end, clears) = (
        lag.as_millis(),
        heap_kilobytes() - heap,
        feed()?.clears - clears,
    );
    println!("| {name} | {took:.1} | {lag} | {hold:.1} | {peak} | {end} | {clears} |");
    Ok(())
}

async fn fill(cache: &Instance) {
    (0..ENTRIES).for_each(|key| cache.insert(key, "v".repeat(100)));
    cache.settle().await;
}

fn heap_kilobytes() -> i64 {
    let stats = HEAP.stats();
    (stats.bytes_allocated as i64 - stats.bytes_deallocated as i64) / 1_000
}

fn cpu_millis() -> f64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as f64 * 1e3 + time.tv_nsec as f64 / 1e6
}
