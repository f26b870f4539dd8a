//! What the instances' polls cost Postgres, from the CPU time and memory of their backends.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::time::{interval, sleep};

use crate::rig::{POLL_INTERVAL, builder, follow, server};
use crate::support::{Postgres, Session};

const INSTANCES: usize = 50;
const PERIOD: Duration = Duration::from_secs(5);
/// Writers commit this often, so that each poll finds several transactions.
const TICK: Duration = Duration::from_millis(10);

pub async fn report() -> Result<()> {
    let (primary, mut sql) = server("").await;
    let replica = Postgres::replica_of(primary.port()).await;
    println!(
        "\n| Server | Changes each second | Server CPU for a poll, µs | Backend's own memory, MB |"
    );
    println!("| --- | ---: | ---: | ---: |");
    for (name, server) in [("primary", &primary), ("replica", &replica)] {
        let mut caches = Vec::new();
        for _ in 0..INSTANCES {
            caches.push(follow(server, builder()).await?);
            sleep(POLL_INTERVAL / INSTANCES as u32).await;
        }
        let ours = "SELECT pid FROM pg_stat_activity WHERE application_name = 'cortado'";
        let backends = server.session().await.run(ours).await;
        ensure!(backends.len() == INSTANCES);
        write(&mut sql, 1, PERIOD / 5).await;
        for changes in [0, 1, 10, 100] {
            let (before, start) = (sum(&backends, cpu_micros)?, Instant::now());
            write(&mut sql, changes, PERIOD).await;
            let polls = start.elapsed().div_duration_f64(POLL_INTERVAL) * INSTANCES as f64;
            let cpu = (sum(&backends, cpu_micros)? - before) / polls;
            let memory = sum(&backends, private_megabytes)? / INSTANCES as f64;
            let rate = f64::from(changes) / TICK.as_secs_f64();
            println!("| {name} | {rate} | {cpu:.0} | {memory:.1} |");
        }
    }
    Ok(())
}

/// Commits this many changes at each tick.
async fn write(sql: &mut Session, changes: u32, period: Duration) {
    let (start, mut ticks) = (Instant::now(), interval(TICK));
    while start.elapsed() < period {
        ticks.tick().await;
        sql.run(&format!(
            "SELECT cortado_invalidate('rows', n::text) FROM generate_series(1, {changes}) n"
        ))
        .await;
    }
}

fn sum(backends: &[String], read: fn(&str) -> Option<f64>) -> Result<f64> {
    backends
        .iter()
        .map(|pid| read(pid).context("cannot read a backend's /proc"))
        .sum()
}

fn cpu_micros(pid: &str) -> Option<f64> {
    let times = fs::read_to_string(format!("/proc/{pid}/schedstat")).ok()?;
    Some(times.split(' ').next()?.parse::<f64>().ok()? / 1e3)
}

fn private_megabytes(pid: &str) -> Option<f64> {
    let totals = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).ok()?;
    let line = totals
        .lines()
        .find_map(|line| line.strip_prefix("Private_Dirty:"))?;
    Some(line.split_whitespace().next()?.parse::<f64>().ok()? / 1e3)
}
