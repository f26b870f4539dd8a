//! The server's processor time for each operation, by its own count.
//!
//! Operations run one at a time, which is the dearest way, since none shares a system call or a
//! script with another. Bursts show the other end.

use std::time::Duration;

use anyhow::Result;

use crate::rig::{Instance, Rig, builder, ensure_no_loads, tier_stats, value};

const CALLS: u64 = 5_000;
const INVALIDATIONS: u64 = 1_000;
const LISTENERS: [usize; 3] = [1, 10, 50];
const BURST: u64 = 100;
const IDLE: Duration = Duration::from_secs(3);

/// The microseconds that the server has used so far.
async fn used(rig: &mut Rig) -> Result<f64> {
    Ok(rig.info("cpu", &["used_cpu_sys", "used_cpu_user"]).await? * 1e6)
}

async fn cost(rig: &mut Rig, work: impl Future<Output = Result<()>>) -> Result<f64> {
    let before = used(rig).await?;
    work.await?;
    Ok(used(rig).await? - before)
}

fn print(work: &str, micros: f64, count: u64) {
    println!("| {work} | {:.1} |", micros / count as f64);
}

pub async fn report() -> Result<()> {
    println!("\n| Operation | Server CPU, µs |");
    println!("| --- | ---: |");
    reads().await?;
    listening().await
}

async fn reads() -> Result<()> {
    let mut rig = Rig::start().await?;
    rig.query::<()>(&["SET", "plain", &value()]).await?;
    let before = used(&mut rig).await?;
    for _ in 0..CALLS {
        rig.query::<String>(&["GET", "plain"]).await?;
    }
    print("A plain GET", used(&mut rig).await? - before, CALLS);

    let (first, second) = (rig.join(builder()).await?, rig.join(builder()).await?);
    let misses = cost(&mut rig, read_each(&first)).await?;
    let hits = cost(&mut rig, read_each(&second)).await?;
    ensure_no_loads(&second)?;
    print("Shared hit", hits, CALLS);
    print("Miss, with its store", misses, CALLS);
    Ok(())
}

async fn read_each(cache: &Instance) -> Result<()> {
    for key in 0..CALLS {
        cache.get(key).await?;
    }
    Ok(())
}

async fn listening() -> Result<()> {
    let mut rig = Rig::start().await?;
    let alone = cost(&mut rig, idle()).await?;
    let (writer, mut listeners) = (rig.join(builder()).await?, Vec::new());
    for count in LISTENERS {
        while listeners.len() < count {
            listeners.push(rig.join(builder()).await?);
        }
        for (burst, manner) in [(1, "alone"), (BURST, &*format!("in bursts of {BURST}"))] {
            let micros = cost(&mut rig, invalidate(&writer, &listeners, burst)).await?;
            let work = format!("Invalidation {manner}, {count} listening");
            print(&work, micros, INVALIDATIONS);
        }
    }
    let micros = cost(&mut rig, idle()).await? - alone;
    let instance_seconds = (listeners.len() as u64 + 1) * IDLE.as_secs();
    print("An idle instance, each second", micros, instance_seconds);
    Ok(())
}

async fn idle() -> Result<()> {
    tokio::time::sleep(IDLE).await;
    Ok(())
}

/// Lets every listener hear each burst before the next, or they would read several at once.
async fn invalidate(writer: &Instance, listeners: &[Instance], burst: u64) -> Result<()> {
    let received = |cache| tier_stats(cache).invalidations_received;
    for _ in 0..INVALIDATIONS / burst {
        let before: Vec<_> = listeners.iter().map(received).collect();
        for key in 0..burst {
            writer.invalidate(key);
        }
        writer.flush().await?;
        for (listener, before) in listeners.iter().zip(before) {
            while received(listener) < before + burst {
                tokio::task::yield_now().await;
            }
        }
    }
    Ok(())
}
