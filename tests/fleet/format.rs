//! Format 1, spelt out. During a rolling deploy two releases share a server, so a change that
//! fails one of these tests needs a new format number.

use std::collections::BTreeMap;

use cortado::Status;
use cortado::redis::TierFault;

use crate::fixture::*;

const EPOCH: &str = "12345";
/// The field of meta for the tag `tens-2`: its CRC-32, modulo 65,536.
const TAG_FIELD: &str = "t19231";
const MINUTE: u64 = 60_000_000;

fn microseconds(server: &Server) -> u64 {
    let (seconds, microseconds): (u64, u64) = server.query(&["TIME"]);
    seconds * 1_000_000 + microseconds
}

fn run(server: &Server, command: &str) {
    server.run(&Vec::from_iter(command.split(' ')));
}

/// Meta as it is after 10 messages, of which the 3rd cleared all and the 8th a tag.
fn sample() -> Fleet {
    let fleet = Fleet::new();
    let info = fleet.server.query::<String>(&["INFO", "replication"]);
    let replid = info
        .lines()
        .find_map(|line| line.strip_prefix("master_replid:"))
        .unwrap();
    let fields = format!("format 1 partitions 1 replid {replid} epoch {EPOCH} seq 10 cleared 3");
    run(
        &fleet.server,
        &format!("HSET {META} {fields} {TAG_FIELD} 8"),
    );
    let long_ago = microseconds(&fleet.server) - MINUTE;
    append_at(&fleet.server, long_ago, 10, "key", "\x7f");
    fleet
}

/// Stores 42, in MessagePack, as loaded a minute ago and with nine to live.
fn store(server: &Server, key: u8, epoch: &str, seq: u64) {
    let (entry, now) = (
        format!("cortado:{{rows.0}}:e:{}", char::from(key)),
        microseconds(server),
    );
    let stamp = format!("{epoch} {seq} {} {}", now - MINUTE, now + 9 * MINUTE);
    server.run(&["HSET", &entry, "v0", "\x2a", "s0", &stamp]);
}

fn append(server: &Server, seq: u64, kind: &str, subject: &str) {
    append_at(server, microseconds(server), seq, kind, subject);
}

fn append_at(server: &Server, time: u64, seq: u64, kind: &str, subject: &str) {
    let fields = format!("kind {kind} subject {subject} from 1 epoch {EPOCH} at {time}");
    // In one step, or a reader could find the log and meta at odds.
    let script = "redis.call('XADD', KEYS[2], ARGV[1] .. '-0', unpack(ARGV, 2)) \
                  redis.call('HSET', KEYS[1], 'seq', ARGV[1])";
    let seq = seq.to_string();
    let mut command = vec!["EVAL", script, "2", META, LOG, &seq];
    command.extend(fields.split(' '));
    server.run(&command);
}

#[tokio::test]
async fn stored_values_are_read_and_their_stamps_obeyed() {
    let fleet = sample();
    let samples = [
        (1, EPOCH, 3, 42),
        (2, EPOCH, 2, FIRST),
        (3, "54321", 10, FIRST),
        (20, EPOCH, 8, 42),
        (21, EPOCH, 7, FIRST),
    ];
    let cache = fleet.join().await;
    for (key, epoch, seq, expected) in samples {
        store(&fleet.server, key, epoch, seq);
        assert_eq!(load(&cache, key.into()).await, expected, "key {key}");
    }
    let entry = cache.peek(1).unwrap();
    assert!((secs(60)..secs(120)).contains(&entry.age), "{entry:?}");
    assert!(
        (secs(480)..=secs(540)).contains(&entry.expires_in.unwrap()),
        "{entry:?}"
    );
}

#[tokio::test]
async fn a_stored_lease_is_waited_for() {
    let fleet = sample();
    let (cache, now) = (fleet.join().await, microseconds(&fleet.server));
    let lease = format!("777 {EPOCH} 10 {now} {}", now + MINUTE);
    fleet.server.run(&["HSET", ENTRY, "l0", &lease]);
    let call = waiting(&cache, read(&cache, KEY)).await;
    store(&fleet.server, 7, EPOCH, 10);
    assert_eq!(answer(call).await, 42);
}

#[tokio::test]
async fn each_kind_of_stored_message_is_applied() {
    let fleet = sample();
    let cache = fleet.join().await;
    load_all(&cache, 0..30).await;
    append(&fleet.server, 11, "key", "\x07");
    append(&fleet.server, 12, "tag", "tens-2");
    append(&fleet.server, 13, "stale", "\x11");
    received(&cache, 3).await;
    assert_eq!((held(&cache, KEY), count_held(&cache, 0..30)), (None, 19));
    assert_eq!(cache.get_entry(OTHER).await.unwrap().1, Status::Refreshing);

    append(&fleet.server, 14, "all", "");
    received(&cache, 4).await;
    assert_eq!((count_held(&cache, 0..10), stats(&cache).gaps), (0, 0));
}

#[tokio::test]
async fn what_is_written_has_the_same_shape() {
    let fleet = sample();
    let cache = fleet.join().await;
    fleet.change(&cache, KEY, 42).await;
    load(&cache, KEY).await;

    let entry: BTreeMap<String, String> = fleet.server.query(&["HGETALL", ENTRY]);
    assert_eq!((entry.len(), &*entry["v0"]), (2, "\x2a"));
    assert!(entry["s0"].starts_with("12345 11 "), "{entry:?}");
    assert!((1..=LIFETIME.as_secs()).contains(&fleet.server.query(&["TTL", ENTRY])));
    let [(_, message)]: [(String, BTreeMap<String, String>); 1] =
        fleet.server.query(&["XRANGE", LOG, "11", "11"]);
    assert_eq!(
        sorted(message.keys()),
        ["at", "epoch", "from", "kind", "subject"]
    );
    assert_eq!(
        ["epoch", "kind", "subject"].map(|field| &message[field]),
        [EPOCH, "key", "\x07"]
    );
}

#[tokio::test]
async fn a_later_format_is_left_alone() {
    let fleet = sample();
    fleet.server.run(&["HSET", META, "format", "2"]);
    store(&fleet.server, 7, EPOCH, 10);
    let cache = fleet.builder(fleet.tier()).build().unwrap();

    assert_eq!(down(&cache).await, TierFault::Incompatible);
    assert_eq!(load(&cache, KEY).await, FIRST);
    assert_eq!(fleet.server.query::<String>(&["HGET", META, "format"]), "2");
}
