//! The server's memory for an entry, a record in the log, and a partition's meta at its largest.

use anyhow::Result;

use crate::rig::{PREFIX, Rig, VALUE_BYTES, builder, share};

const COUNT: u64 = 10_000;
/// Tags are hashed into this many fields of the meta.
const TAG_BUCKETS: u32 = 65_536;

pub async fn report() -> Result<()> {
    let mut rig = Rig::start().await?;
    let cache = rig.join(builder()).await?;
    println!("\n| Held in Redis | Bytes |");
    println!("| --- | ---: |");

    // The first entries also pay for scripts and buffers.
    share(&cache, 0..COUNT).await?;
    let before = rig.info("memory", &["used_memory"]).await?;
    share(&cache, COUNT..2 * COUNT).await?;
    let entry = (rig.info("memory", &["used_memory"]).await? - before) / COUNT as f64;
    println!("| An entry with an integer key and a value of {VALUE_BYTES} bytes | {entry:.0} |");

    for key in 0..COUNT {
        cache.invalidate(key);
    }
    cache.flush().await?;
    let log = format!("{PREFIX}:log");
    let record = size(&mut rig, &log).await? / rig.query::<u64>(&["XLEN", &log]).await?;
    println!("| A record in the log | {record} |");

    // Written directly, since it takes some 750,000 random tags to reach every bucket.
    let meta = format!("{PREFIX}:meta");
    let fields = (0..TAG_BUCKETS).flat_map(|at| [format!("t{at}"), (10_000_000 + at).to_string()]);
    let fields: Vec<_> = fields.collect();
    let mut command = vec!["HSET", &meta];
    command.extend(fields.iter().map(String::as_str));
    rig.query::<()>(&command).await?;
    let full = size(&mut rig, &meta).await?;
    println!("| A partition's meta, with every tag bucket in use | {full} |");
    Ok(())
}

async fn size(rig: &mut Rig, key: &str) -> Result<u64> {
    rig.query(&["MEMORY", "USAGE", key, "SAMPLES", "0"]).await
}
