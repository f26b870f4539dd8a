//! A cold start, a flood of invalidations to a far server, and many idle caches.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cortado::redis::{Codec, MessagePack, Tier, TierState};
use futures_util::future::try_join_all;
use tokio::task::JoinSet;

use crate::common::median;
use crate::rig::{Instance, Rig, builder, ensure_no_loads, share, tier_stats, value};
use crate::support::{Proxy, eventually};

const KEYS: u64 = 100_000;
const ROUNDS: usize = 7;
const MGET_KEYS: usize = 1_000;
const COLD_START_TARGET: f64 = 3.0;
const FAR: Duration = Duration::from_millis(20);
const FLOOD: Duration = Duration::from_secs(5);
const IDLE_CACHES: usize = 1_000;
const IDLE: Duration = Duration::from_secs(5);

pub async fn report_cold_start() -> Result<()> {
    println!("\n| {KEYS} keys at once | Round trip | ms | MGETs, ms | Ratio | Target |");
    println!("| --- | ---: | ---: | ---: | ---: | --- |");
    cold_start().await
}

pub async fn report_flood() -> Result<()> {
    println!(
        "\n| Invalidations a second, {FAR:?} away | Heard | Overflows | Gaps | Last heard after, ms |"
    );
    println!("| ---: | ---: | ---: | ---: | ---: |");
    for rate in [50_000, 100_000] {
        flood(rate).await?;
    }
    Ok(())
}

/// A cache with the default settings, which has yet to connect.
fn cold(url: &str) -> Result<Instance> {
    let tier = Tier::builder(url).build()?;
    Ok(builder()
        .max_capacity(2 * KEYS)
        .redis_shared(tier)
        .build()?)
}

async fn cold_start() -> Result<()> {
    let mut rig = Rig::start().await?;
    share(&rig.join(builder()).await?, 0..KEYS).await?;
    let plain = Vec::from_iter((0..KEYS).map(|key| format!("plain:{key}")));
    let bytes = MessagePack::default()
        .encode(&value())
        .ok()
        .context("no encoding")?;
    for keys in plain.chunks(MGET_KEYS) {
        let pairs = Vec::from_iter(keys.iter().map(|key| (key, &bytes)));
        redis::cmd("MSET")
            .arg(pairs)
            .exec_async(rig.connection())
            .await?;
    }
    let proxy = Proxy::far(FAR, rig.port());
    for (url, distance) in [(rig.url(), Duration::ZERO), (proxy.url(), FAR)] {
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push([
                mgets(&url, &plain).await?,
                in_bulk(&url).await?,
                singly(&url).await?,
            ]);
        }
        for (column, work) in [(1, "`get_all_with`"), (2, "`get`, a task for each")] {
            let ratio = median(rounds.iter().map(|round| round[column] / round[0]));
            let [ours, theirs] =
                [column, 0].map(|at| 1e3 * median(rounds.iter().map(|round| round[at])));
            let verdict = if ratio <= COLD_START_TARGET {
                "met"
            } else {
                "MISSED"
            };
            println!(
                "| {work} | {distance:?} | {ours:.0} | {theirs:.0} | {ratio:.1} | {COLD_START_TARGET}, {verdict} |"
            );
        }
    }
    Ok(())
}

/// Connects, sends every `MGET` at once, and decodes the values.
async fn mgets(url: &str, keys: &[String]) -> Result<f64> {
    let began = Instant::now();
    let patient = redis::AsyncConnectionConfig::new().set_response_timeout(None);
    let client = redis::Client::open(url)?;
    let connection = client
        .get_multiplexed_async_connection_with_config(&patient)
        .await?;
    let mget = async |keys: &[String]| {
        let reply: Vec<Vec<u8>> = redis::cmd("MGET")
            .arg(keys)
            .query_async(&mut connection.clone())
            .await?;
        let values = reply
            .iter()
            .map(|bytes| MessagePack::default().decode(bytes).ok());
        values
            .collect::<Option<Vec<String>>>()
            .context("a value is missing")
    };
    let values = try_join_all(keys.chunks(MGET_KEYS).map(mget)).await?;
    let took = began.elapsed().as_secs_f64();
    black_box(values);
    Ok(took)
}

async fn in_bulk(url: &str) -> Result<f64> {
    let (began, cache) = (Instant::now(), cold(url)?);
    let values = cache
        .get_all_with(0..KEYS, |_| async { Ok(Vec::new()) })
        .await?;
    let took = began.elapsed().as_secs_f64();
    ensure!(values.len() as u64 == KEYS, "values are missing");
    ensure_no_loads(&cache).map(|()| took)
}

async fn singly(url: &str) -> Result<f64> {
    let (began, cache) = (Instant::now(), cold(url)?);
    let read = |key| {
        let cache = cache.clone();
        async move { cache.get(key).await.map(drop) }
    };
    let reads = JoinSet::from_iter((0..KEYS).map(read)).join_all().await;
    let took = began.elapsed().as_secs_f64();
    reads.into_iter().collect::<Result<(), _>>()?;
    ensure_no_loads(&cache).map(|()| took)
}

async fn flood(rate: u64) -> Result<()> {
    let rig = Rig::start().await?;
    let proxy = Proxy::far(FAR, rig.port());
    let (writer, peer) = (cold(&proxy.url())?, cold(&proxy.url())?);
    eventually("both are up", || [&writer, &peer].into_iter().all(is_up)).await;
    let (began, total, mut sent) = (Instant::now(), rate * FLOOD.as_secs(), 0);
    while sent < total {
        tokio::time::sleep(Duration::from_millis(1)).await;
        let due = total.min((began.elapsed().as_secs_f64() * rate as f64) as u64);
        (std::mem::replace(&mut sent, due)..due).for_each(|key| _ = writer.invalidate(key));
    }
    writer.flush().await?;
    let (ours, theirs) = (|| tier_stats(&writer), || tier_stats(&peer));
    eventually("the peer has heard", || {
        theirs().invalidations_received >= ours().invalidations_sent || theirs().gaps > 0
    })
    .await;
    let late = began.elapsed().saturating_sub(FLOOD).as_millis();
    let (heard, gaps) = (100 * theirs().invalidations_received / total, theirs().gaps);
    println!(
        "| {rate} | {heard}% | {} | {gaps} | {late} |",
        ours().overflows
    );
    Ok(())
}

fn is_up(cache: &Instance) -> bool {
    tier_stats(cache).state == TierState::Up
}

pub async fn report_idle() -> Result<()> {
    let mut rig = Rig::start().await?;
    let tier = Tier::builder(rig.url()).build()?;
    let cache = |name| {
        builder()
            .name(&format!("rows-{name}"))
            .redis_shared(tier.clone())
            .build()
    };
    let caches = (0..IDLE_CACHES).map(cache).collect::<Result<Vec<_>, _>>()?;
    eventually("all are up", || caches.iter().all(is_up)).await;
    let busy = || {
        tokio::runtime::Handle::current()
            .metrics()
            .worker_total_busy_duration(0)
            .as_secs_f64()
    };
    let fields = ["used_cpu_sys", "used_cpu_user"];
    let before = (rig.info("cpu", &fields).await?, busy());
    tokio::time::sleep(IDLE).await;
    let used = [
        rig.info("cpu", &fields).await? - before.0,
        busy() - before.1,
    ];
    let [server, client] = used.map(|seconds| 100.0 * seconds / IDLE.as_secs_f64());
    let connections = rig.info("clients", &["connected_clients"]).await? - 1.0;
    println!(
        "\n{IDLE_CACHES} idle caches have {connections} connections, and use {client:.1}% of a core here and {server:.1}% in Redis."
    );
    Ok(())
}
