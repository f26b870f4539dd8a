//! How keys, names and values are written, and what happens when they cannot be read.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use cortado::marker::ForAsyncCache;
use cortado::redis::{Codec, CodecError, TierBuilder};
use cortado::{AsyncCache, Builder};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::fixture::*;

trait Value: Clone + Send + Sync + 'static {}
impl<V: Clone + Send + Sync + 'static> Value for V {}

fn builder<V: Value>(name: &str) -> Builder<String, V, ForAsyncCache> {
    AsyncCache::builder()
        .name(name)
        .max_capacity(100)
        .expire_after_write(LIFETIME)
}

async fn join<V: Value + Serialize + DeserializeOwned>(
    name: &str,
    tier: TierBuilder,
) -> AsyncCache<String, V> {
    let cache = builder(name)
        .redis_shared(tier.build().unwrap())
        .build()
        .unwrap();
    up(&cache).await;
    cache
}

/// The fleet's value for `key`, or else `fallback`, which it then offers to the fleet.
async fn get_or<V: Value>(cache: &AsyncCache<String, V>, key: &str, fallback: V) -> V {
    let value = cache.get_with(key, |_| async { Ok(fallback) }).await;
    cache.settle().await;
    value.unwrap()
}

#[tokio::test]
async fn odd_keys_neither_collide_nor_get_lost() {
    let long = "k".repeat(60_000);
    let keys = [
        "", " ", "a", "A", "a\0", "a\r\nb", "{a}", "}", "*", ":meta", "%61", "é", "e\u{301}", &long,
    ];
    let fleet = Fleet::new();
    let (a, b) = (
        join("rows", fleet.tier()).await,
        join("rows", fleet.tier()).await,
    );
    for (n, key) in keys.into_iter().enumerate() {
        assert_eq!(get_or(&a, key, n).await, n);
        assert_eq!(get_or(&b, key, usize::MAX).await, n);
    }
    for (n, key) in keys.into_iter().enumerate() {
        a.invalidate(key);
        received(&b, n as u64 + 1).await;
        assert!(b.peek(key).is_none());
        assert_eq!(b.iter().count(), keys.len() - n - 1);
    }
}

#[tokio::test]
async fn a_key_too_large_to_send_is_not_shared_and_its_invalidation_still_arrives() {
    let (fleet, key) = (Fleet::new(), "k".repeat(70_000));
    let (a, b) = (
        join("rows", fleet.tier()).await,
        join("rows", fleet.tier()).await,
    );
    assert_eq!(
        [get_or(&a, &key, 1).await, get_or(&b, &key, 2).await],
        [1, 2]
    );
    a.invalidate(&key);
    received(&b, 1).await;
    assert!(b.peek(&key).is_none());
}

#[tokio::test]
async fn odd_names_and_namespaces_neither_collide_nor_break_the_hash_tag() {
    let names = [
        ("a", "b"),
        ("a", "B"),
        ("a", "b.0"),
        ("a", "b:c"),
        ("a", "b%3Ac"),
        ("a:b", "c"),
        ("a", "b.0}:{c"),
        ("a:{b.0}", "c"),
        ("{}", "}"),
        ("é *", "\r\n"),
    ];
    let fleet = Fleet::new();
    for (n, (namespace, name)) in names.into_iter().enumerate() {
        let cache = join(name, fleet.tier().namespace(namespace)).await;
        assert_eq!(get_or(&cache, "key", n).await, n);
    }
    let metas: BTreeSet<String> = fleet.server.query(&["KEYS", "*:meta"]);
    assert_eq!(metas.len(), names.len());
    for meta in metas {
        assert_eq!(String::from_iter(meta.matches(['{', '}'])), "{}", "{meta}");
        assert!(meta.ends_with(".0}:meta"), "{meta}");
    }
}

#[tokio::test]
async fn two_schema_versions_keep_their_own_values_and_share_invalidations() {
    let fleet = Fleet::new();
    let old = || join::<u64>("rows", fleet.tier().schema(1));
    let new = || join::<String>("rows", fleet.tier().schema(2));
    let (old_a, old_b, new_a, new_b) = (old().await, old().await, new().await, new().await);
    assert_eq!(get_or(&old_a, "key", 1).await, 1);
    assert_eq!(get_or(&new_a, "key", "one".into()).await, "one");
    assert_eq!(get_or(&old_b, "key", 0).await, 1);
    assert_eq!(get_or(&new_b, "key", "none".into()).await, "one");
    assert_eq!(stats(&new_a).undecodable, 0);

    old_a.invalidate("key");
    received(&new_b, 1).await;
    assert_eq!(get_or(&new_b, "key", "two".into()).await, "two");
    assert_eq!(get_or(&old_a, "key", 2).await, 2);
}

#[tokio::test]
async fn an_undecodable_value_is_a_counted_miss_and_is_replaced() {
    let fleet = Fleet::new();
    let numbers = || join::<u64>("rows", fleet.tier());
    get_or(&join("rows", fleet.tier()).await, "key", "text".to_owned()).await;

    let cache = numbers().await;
    assert_eq!(get_or(&cache, "key", 1).await, 1);
    assert_eq!(stats(&cache).undecodable, 1);
    assert_eq!(get_or(&numbers().await, "key", 0).await, 1);
}

#[tokio::test]
async fn fields_are_matched_by_name_so_reordering_them_is_safe() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Before {
        price: u64,
        stock: u64,
    }
    #[derive(Clone, Serialize, Deserialize)]
    struct After {
        stock: u64,
        price: u64,
    }
    let fleet = Fleet::new();
    get_or(
        &join("rows", fleet.tier()).await,
        "key",
        Before {
            price: 499,
            stock: 3,
        },
    )
    .await;
    let after = get_or(
        &join("rows", fleet.tier()).await,
        "key",
        After { stock: 0, price: 0 },
    )
    .await;
    assert_eq!((after.price, after.stock), (499, 3));
}

#[tokio::test]
async fn an_untagged_address_is_shared_as_an_address() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Peer {
        Ip(Ipv4Addr),
        Bytes(Vec<u8>),
    }
    let (fleet, ip) = (Fleet::new(), Ipv4Addr::LOCALHOST);
    let (a, b) = (
        join("rows", fleet.tier()).await,
        join("rows", fleet.tier()).await,
    );
    // With an address outside the enum too, only the marked form will do.
    get_or(&a, "key", (ip, Peer::Ip(ip))).await;
    assert_eq!(
        get_or(&b, "key", (ip, Peer::Bytes(vec![]))).await,
        (ip, Peer::Ip(ip))
    );
}

#[tokio::test]
async fn an_oversize_value_is_cached_locally_and_not_shared() {
    let fleet = Fleet::new();
    let join = || join::<String>("rows", fleet.tier().max_value_size(100));
    let (a, b) = (join().await, join().await);
    // MessagePack adds two bytes to text of this length.
    let (fits, too_large) = ("x".repeat(98), "x".repeat(99));
    get_or(&a, "fits", fits.clone()).await;
    get_or(&a, "large", too_large.clone()).await;

    assert_eq!(
        (a.get_if_present("large"), stats(&a).unshareable),
        (Some(too_large), 1)
    );
    assert_eq!(get_or(&b, "fits", "own".into()).await, fits);
    assert_eq!(get_or(&b, "large", "own".into()).await, "own");
}

/// Has no serde implementation.
#[derive(Clone, Debug, PartialEq)]
struct Price(u64);

/// Writes digits, refuses 0 and panics at 13.
struct Decimal;

impl Codec<Price> for Decimal {
    fn encode(&self, price: &Price) -> Result<Vec<u8>, CodecError> {
        match price.0 {
            0 => Err("no price".into()),
            13 => panic!("the codec panicked"),
            cents => Ok(cents.to_string().into_bytes()),
        }
    }

    fn decode(&self, bytes: &[u8]) -> Result<Price, CodecError> {
        Ok(Price(str::from_utf8(bytes)?.parse()?))
    }
}

async fn join_with_codec(fleet: &Fleet) -> AsyncCache<String, Price> {
    let tier = fleet.tier().build().unwrap();
    let cache = builder("rows")
        .redis_shared_with(tier, Decimal)
        .build()
        .unwrap();
    up(&cache).await;
    cache
}

#[tokio::test]
async fn a_custom_codec_decides_the_stored_bytes() {
    let fleet = Fleet::new();
    get_or(&join_with_codec(&fleet).await, "key", Price(499)).await;
    assert_eq!(
        get_or(&join_with_codec(&fleet).await, "key", Price(1)).await,
        Price(499)
    );
    let entry = [b"HGET".as_slice(), b"cortado:{rows.0}:e:\xa3key", b"v0"];
    assert_eq!(fleet.server.try_query::<String>(&entry).unwrap(), "499");
}

#[tokio::test]
async fn a_value_that_the_codec_refuses_or_panics_on_is_cached_locally_and_not_shared() {
    for price in [Price(0), Price(13)] {
        let fleet = Fleet::new();
        let (a, b) = (join_with_codec(&fleet).await, join_with_codec(&fleet).await);
        get_or(&a, "key", price.clone()).await;
        assert_eq!(
            (a.get_if_present("key"), stats(&a).unshareable),
            (Some(price), 1)
        );
        assert_eq!(get_or(&b, "key", Price(1)).await, Price(1));
    }
}
