//! Keys and values come back as they went, however serde is told to write them.

use std::ffi::CString;
use std::fs;
use std::io::Cursor;
use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Deserializer, de};

use super::files::holding;
use super::*;
use crate::encoding::samples::{Chain, Endless, Tagged, Tree, Untagged};
use crate::snapshot::blocks::{BlockWriter, Version};

const IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

/// Every later version must read this file. Never write it again.
const VERSION_2: &[u8] = include_bytes!("version-2.snapshot");

fn empty<K: CacheKey, V: CacheValue>() -> Cache<K, V> {
    let builder = Cache::builder().max_capacity(10_000).seed(1);
    builder.clock(Clock::manual()).build().unwrap()
}

fn with_one<V: CacheValue>(value: V) -> Cache<u64, V> {
    let cache = empty();
    cache.insert(0, value);
    cache
}

fn restored<V: CacheValue + DeserializeOwned>(shelf: &Shelf) -> Result<V, SnapshotError> {
    let cache = empty::<u64, V>();
    shelf.restore(&cache, secs(0))?;
    Ok(cache.get_if_present(0).unwrap())
}

/// A file of version 1, with these bytes as the value of key 0.
fn version_1_with(value: &[u8]) -> Shelf {
    let mut file = Cursor::new(Vec::new());
    let mut blocks = BlockWriter::begin(&mut file).unwrap();
    blocks.write(b"\x92\x00\xc0").unwrap();
    let entry = [b"\x97\x00\xc2\x00\x00\xc0\x00", value].concat();
    blocks.write(&entry).unwrap();
    blocks.finish(Version::First).unwrap();
    holding(file.get_ref())
}

fn sample_entries() -> [(Untagged, Option<Tagged>); 2] {
    [
        (Untagged::Ip(IP), Some(Tagged::Host { ip: IP.into() })),
        (Untagged::Bytes(IP.octets().into()), None),
    ]
}

#[test]
fn the_sample_of_version_2_is_read() {
    let cache = empty::<Untagged, Option<Tagged>>();
    assert_eq!(holding(VERSION_2).restore(&cache, secs(0)).unwrap(), 2);
    for (key, value) in sample_entries() {
        assert_eq!(cache.get_if_present(&key), Some(value));
    }
}

#[test]
fn the_sample_of_version_2_is_what_is_written() {
    let cache = empty();
    for (key, value) in sample_entries() {
        cache.insert(key, value);
    }
    assert_eq!(fs::read(&Shelf::of(&cache).path).unwrap(), VERSION_2);
    assert_eq!(VERSION_2[12..16], [2, 0, 0, 0]);
}

#[test]
fn the_compact_and_deep_values_of_version_1_are_read() {
    let compact = version_1_with(b"\x81\xa2V4\x94\x0a\x00\x00\x01");
    assert_eq!(restored::<IpAddr>(&compact).unwrap(), IP);
    let arrays = version_1_with(&[&[0x91; 1_021][..], b"\x90"].concat());
    let tree = restored::<Tree>(&arrays).unwrap();
    let levels = std::iter::successors(Some(&tree), |tree| tree.0.first());
    assert_eq!(levels.count(), 1_022);
}

#[test]
fn an_untagged_value_that_takes_only_real_bytes_comes_back() {
    struct OnlyBytes;
    impl de::Visitor<'_> for OnlyBytes {
        type Value = CString;
        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("bytes")
        }
        fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<CString, E> {
            CString::new(bytes).map_err(E::custom)
        }
    }
    fn only_bytes<'de, D: Deserializer<'de>>(input: D) -> Result<CString, D::Error> {
        input.deserialize_bytes(OnlyBytes)
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Body {
        Raw(#[serde(deserialize_with = "only_bytes")] CString),
    }
    let body = Body::Raw(c"abc".into());
    let shelf = Shelf::of(&with_one(body.clone()));
    assert_eq!(restored::<Body>(&shelf).unwrap(), body);
}

#[test]
fn a_malformed_value_of_a_recursive_type_is_an_error() {
    let arrays = [&[0x91; 100_000][..], b"\x90"].concat();
    for error in [
        restored::<Chain>(&version_1_with(&Chain::bytes(1_000_000))).unwrap_err(),
        restored::<Untagged>(&version_1_with(&arrays)).unwrap_err(),
        restored::<Endless>(&version_1_with(&[1])).unwrap_err(),
    ] {
        assert_eq!(error.kind(), Kind::WrongType);
        assert!(error.to_string().contains("nested too deeply"), "{error}");
    }
}

#[test]
fn the_deepest_value_that_is_saved_is_restored() {
    let shelf = Shelf::of(&with_one(Chain::of(2_047)));
    let error = with_one(Chain::of(2_048)).save(&shelf.path).unwrap_err();
    assert_eq!(error.kind(), Kind::Serialize);
    assert!(error.to_string().contains("nested too deeply"), "{error}");
    assert!(restored::<Chain>(&shelf).unwrap() == Chain::of(2_047));
}
