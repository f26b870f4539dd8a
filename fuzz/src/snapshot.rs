//! A file either fills a cache that is sound and within its bound, or leaves it untouched.

use std::fs::File;
use std::io::{Seek, Write};
use std::time::Duration;

use cortado::{Cache, Clock, EvictionPolicy};
use tempfile::NamedTempFile;
use toml::Value;

/// Small, so that a short input fills the cache.
const CAPACITY: u64 = 8;
const LIFETIME: Duration = Duration::from_secs(60);

thread_local! {
    static FILE: NamedTempFile = NamedTempFile::new().unwrap();
}

/// The bits of `options` choose the cache. A [`Value`] takes data of nearly any shape and depth.
pub fn check(options: u8, bytes: &[u8]) {
    let clock = Clock::manual();
    let cache = build(options, &clock);
    let restored = FILE.with(|file| {
        overwrite(file.as_file(), bytes);
        cache.restore(file.path())
    });
    assert_eq!(cache.len(), restored.unwrap_or(0));
    assert!(cache.weighted_size() <= CAPACITY);
    cache.check_invariants().unwrap();

    // What the file said of ages and queues is used only as entries leave.
    if !cache.is_empty() {
        (0..CAPACITY).for_each(|key| cache.insert(key, Value::Integer(1)));
        clock.advance(LIFETIME);
        cache.check_invariants().unwrap();
    }
}

fn build(options: u8, clock: &Clock) -> Cache<u64, Value> {
    let has = |bit: u8| options >> bit & 1 == 1;
    let mut builder = Cache::builder()
        .max_capacity(CAPACITY)
        .clock(clock.clone())
        .seed(1);
    if has(0) {
        builder = builder.expire_after_write(LIFETIME);
    }
    if has(1) {
        builder = builder.expire_after_access(LIFETIME / 2);
    }
    if has(2) {
        builder = builder.weigher(|_, value: &Value| value.as_integer().map_or(1, |n| n as u64));
    }
    let policy = match (has(3), has(4)) {
        (false, _) => EvictionPolicy::Adaptive,
        (true, false) => EvictionPolicy::HillClimbing,
        (true, true) => EvictionPolicy::Lru,
    };
    builder.eviction_policy(policy).build().unwrap()
}

/// In place, since emptying a file first makes some file systems flush it.
fn overwrite(mut file: &File, bytes: &[u8]) {
    file.rewind().unwrap();
    file.write_all(bytes).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
}
