//! Runs the release beside today's code on one Redis, as in a deploy. `release.sh` builds it.
//!
//! Usage: release REDIS_URL DIRECTORY

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

const IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// No check may pass because an entry or a grace ran out, or fail because the machine is busy.
const LONG: Duration = Duration::from_secs(600);
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Data {
    Number(u64),
    Row { name: String, stock: Option<u32> },
    Ip(IpAddr),
    Tagged(Tagged),
    Untagged(Untagged),
    Flat(Flat),
    Both(IpAddr, Untagged),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "type")]
enum Tagged {
    Host { ip: IpAddr },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Ip(Ipv4Addr),
    Bytes(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Flat {
    #[serde(flatten)]
    host: Tagged,
}

use Data::Number;

const HOST: Tagged = Tagged::Host { ip: IpAddr::V4(IP) };
const BOTH: Data = Data::Both(IpAddr::V4(IP), Untagged::Ip(IP));
/// What a loader gives when the value should have come from the other instance.
const OWN: Data = Number(u64::MAX);

/// Those that the release has always kept.
fn ordinary() -> [Data; 4] {
    let (name, stock) = ("caf\u{e9}".into(), Some(3));
    let bytes = Data::Untagged(Untagged::Bytes(IP.octets().into()));
    [
        Number(0),
        Data::Row { name, stock },
        Data::Ip(IP.into()),
        bytes,
    ]
}

/// Those that the release writes wrongly, and can read as today's code writes them.
fn buffered() -> [Data; 3] {
    let flat = Data::Flat(Flat { host: HOST });
    [Data::Tagged(HOST), flat, Data::Untagged(Untagged::Ip(IP))]
}

fn tags(key: &Data) -> Vec<String> {
    vec![format!("is-one-{}", *key == Number(1))]
}

async fn eventually(what: &str, is_done: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < PATIENCE, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

// The two versions share no type or trait, so what takes either is a macro.

macro_rules! build {
    ($version:ident, $url:expr, $namespace:expr, $name:expr) => {{
        let tier = $version::redis::Tier::builder($url).namespace($namespace);
        let tier = tier
            .grace(LONG)
            .call_timeout(PATIENCE)
            .max_lease_wait(PATIENCE);
        $version::AsyncCache::<Data, Data>::builder()
            .name($name)
            .max_capacity(100)
            .expire_after_write(LONG)
            .tags(tags)
            .redis_shared(tier.build().unwrap())
            .build()
            .unwrap()
    }};
}

macro_rules! stats {
    ($cache:expr) => {
        $cache.stats().tier.unwrap()
    };
}

/// The fleet's value for the key, or else `value`, which it then offers to the fleet.
macro_rules! get_or {
    ($cache:expr, $key:expr, $value:expr) => {{
        let value = $cache
            .get_with($key.clone(), loader($value.clone(), None))
            .await;
        $cache.settle().await;
        value.unwrap()
    }};
}

type Load<E> = std::pin::Pin<Box<dyn Future<Output = Result<Data, E>> + Send>>;

/// One type for every load, as each takes long to compile. With a `gate`, it waits for that.
fn loader<E>(value: Data, gate: Option<oneshot::Receiver<()>>) -> impl FnOnce(Data) -> Load<E> {
    |_| {
        Box::pin(async {
            if let Some(gate) = gate {
                gate.await.unwrap();
            }
            Ok(value)
        })
    }
}

/// What `$from` does reaches `$to`.
macro_rules! check_reaches {
    ($from:ident, $to:ident) => {{
        println!("  from {} to {}", stringify!($from), stringify!($to));
        let holds = |key: &Data| $to.peek(key).is_some();
        let clear = async || {
            $from.invalidate_all();
            $from.flush().await.unwrap();
            eventually("a clear-all arrives", || $to.iter().count() == 0).await;
        };

        for data in ordinary() {
            get_or!($from, data, data);
            assert_eq!(get_or!($to, data, OWN), data, "a value is shared");
        }
        for key in ordinary() {
            assert!(holds(&key), "{key:?} went with another key");
            $from.invalidate(&key);
            eventually("a key's invalidation arrives", || !holds(&key)).await;
            assert_eq!(get_or!($to, key, OWN), OWN, "the shared value went too");
        }

        get_or!($to, Number(1), Number(1));
        $from.invalidate_tag("is-one-true");
        eventually("a tag's invalidation arrives", || !holds(&Number(1))).await;
        assert!(holds(&Number(0)), "a key without the tag went");
        assert_eq!(
            get_or!($to, Number(1), OWN),
            OWN,
            "the shared value went too"
        );

        let (open, gate) = oneshot::channel();
        let (leases, waits) = (stats!($from).shared_misses, stats!($to).lease_waits);
        let (_, waited, ()) = tokio::join!(
            $from.get_with(Number(2), loader(Number(2), Some(gate))),
            async {
                eventually("a lease is won", || stats!($from).shared_misses > leases).await;
                get_or!($to, Number(2), OWN)
            },
            async {
                eventually("a lease is waited on", || stats!($to).lease_waits > waits).await;
                open.send(()).unwrap();
            }
        );
        assert_eq!(waited, Number(2), "the waiter takes the holder's value");

        clear().await;
        assert_eq!(
            get_or!($to, Number(2), OWN),
            OWN,
            "the shared value went too"
        );

        // Some of these go as a clear-all.
        for key in buffered().into_iter().chain([BOTH]) {
            let heard = stats!($to).invalidations_received;
            get_or!($to, key, OWN);
            assert!(holds(&key));
            $from.invalidate(&key);
            let arrived = || !holds(&key) && stats!($to).invalidations_received > heard;
            eventually("an odd key's invalidation arrives", arrived).await;
        }
    }};
}

async fn check(url: &str, namespace: &str, directory: &Path) {
    println!("namespace {namespace}");
    let release = build!(cortado_release, url, namespace, "rows");
    let today = build!(cortado, url, namespace, "rows");
    eventually("both are up", || {
        stats!(release).state == cortado_release::redis::TierState::Up
            && stats!(today).state == cortado::redis::TierState::Up
    })
    .await;

    check_reaches!(release, today);
    check_reaches!(today, release);

    println!("  values whose form has changed");
    for (key, value) in (10..).map(Number).zip(buffered()) {
        get_or!(today, key, value);
        assert_eq!(get_or!(release, key, OWN), value);
    }
    get_or!(today, Number(20), BOTH);
    assert_eq!(
        get_or!(release, Number(20), OWN),
        OWN,
        "the mark is refused"
    );
    // Not the untagged address: the release's bytes for it are exactly those of another value.
    for (key, value) in (30..).map(Number).zip(&buffered()[..2]) {
        get_or!(release, key, value);
        assert_eq!(get_or!(today, key, OWN), OWN, "it is loaded again");
    }
    assert_eq!(
        (stats!(release).undecodable, stats!(today).undecodable),
        (1, 2)
    );
    assert_eq!((stats!(release).gaps, stats!(today).gaps), (0, 0), "gaps");

    println!("  snapshots");
    let path = directory.join("release.snapshot");
    let saver = build!(cortado_release, url, namespace, "saved");
    for data in ordinary() {
        get_or!(saver, data, data);
    }
    saver.close().await;
    assert_eq!(saver.save(&path).unwrap(), 4);
    let restorer = build!(cortado, url, namespace, "saved");
    assert_eq!(restorer.restore(&path).unwrap(), 4);
    for data in ordinary() {
        assert_eq!(restorer.get_if_present(&data), Some(data));
    }

    // After a rollback, the release restores what needs no new version, and refuses the rest.
    let rolled_back = || build!(cortado_release, url, namespace, "saved");
    restorer.save(&path).unwrap();
    let refusal = rolled_back().restore(&path).unwrap_err();
    assert_eq!(refusal.kind(), cortado_release::SnapshotErrorKind::Newer);
    restorer.invalidate(Data::Ip(IP.into()));
    restorer.close().await;
    restorer.save(&path).unwrap();
    assert_eq!(rolled_back().restore(&path).unwrap(), 3);
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let [_, url, directory] = &Vec::from_iter(std::env::args())[..] else {
        panic!("usage: release REDIS_URL DIRECTORY");
    };
    for namespace in ["shop", "shop:prod"] {
        check(url, namespace, directory.as_ref()).await;
    }
    println!("The release and today's code agree");
}
