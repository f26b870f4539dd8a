use std::collections::{BTreeMap, HashSet};
use std::ffi::CString;
use std::fmt::Debug;
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr};

use serde::Deserialize;

use super::*;
use crate::encoding::samples::{Chain, Endless, Tagged, Tree, Untagged};

const IP: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

fn encode<V: Serialize + DeserializeOwned>(value: &V) -> Vec<u8> {
    MessagePack.encode(value).unwrap()
}

fn decode<V: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<V, String> {
    MessagePack.decode(bytes).map_err(|error| error.to_string())
}

#[test]
fn the_order_of_a_hash_table_does_not_change_the_form() {
    let ips: HashSet<IpAddr> = (0..100).map(|n| [10, 0, 0, n].into()).collect();
    assert_eq!(encode(&ips), rmp_serde::to_vec_named(&ips).unwrap());
}

#[test]
fn an_extension_of_messagepack_keeps_its_bytes() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(rename = "_ExtStruct")]
    struct Extension((i8, CString));
    let value = Extension((5, c"a".into()));
    assert_eq!(encode(&value), b"\xd4\x05a");
    assert_eq!(decode(b"\xd4\x05a"), Ok(value));
}

#[test]
fn a_malformed_value_of_a_recursive_type_is_an_error() {
    let too_deep = "it is nested too deeply";
    for mark in [&[][..], &[MARK]] {
        let marked = |bytes: &[u8]| [mark, bytes].concat();
        let (chain, arrays) = (marked(&Chain::bytes(100_000)), marked(&[0x91; 100_000]));
        assert_eq!(decode::<Chain>(&chain).unwrap_err(), too_deep);
        assert_eq!(decode::<Untagged>(&arrays).unwrap_err(), too_deep);
        assert_eq!(decode::<Endless>(&marked(&[1])).unwrap_err(), too_deep);
    }
}

#[test]
fn the_deepest_value_that_is_written_is_read() {
    assert_eq!(decode(&encode(&Chain::of(256))), Ok(Chain::of(256)));
    let error = MessagePack.encode(&Chain::of(257)).unwrap_err();
    assert_eq!(error.to_string(), "it is nested too deeply");
}

#[test]
fn bytes_after_a_value_and_a_mark_with_no_value_are_errors() {
    for bytes in [
        &b"\x01\x01"[..],
        b"\x01\xc3",
        b"\x01\xcd",
        b"\x01\xc1",
        b"\xc1",
        b"",
    ] {
        assert!(decode::<u8>(bytes).is_err(), "{bytes:?}");
    }
}

#[test]
fn a_key_is_sent_only_in_bytes_that_the_release_reads_as_that_key() {
    fn sent<K: Debug + Eq + Serialize + DeserializeOwned>(key: &K) -> Option<Vec<u8>> {
        let bytes = MessagePack.encode_key(key, Internal)?;
        assert_eq!(rmp_serde::from_read::<_, K>(&*bytes).unwrap(), *key);
        assert_eq!(decode::<K>(&bytes).unwrap(), *key);
        Some(bytes)
    }
    #[derive(Debug, PartialEq, Eq, Serialize)]
    struct Borrowing(String);
    impl<'de> Deserialize<'de> for Borrowing {
        fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
            <&str>::deserialize(input).map(|text| Self(text.into()))
        }
    }
    let as_before = (
        IP,
        PhantomData::<u8>,
        BTreeMap::from([(1, c"a".to_owned())]),
    );
    assert_eq!(sent(&as_before), rmp_serde::to_vec_named(&as_before).ok());
    assert!(sent(&Tagged::Host { ip: IP.into() }).is_some());
    assert_ne!(
        sent(&Untagged::Ip(IP)).unwrap(),
        sent(&Untagged::Bytes(IP.octets().into())).unwrap()
    );
    // The release wants one address compact and the other readable.
    assert_eq!(sent(&(IP, Untagged::Ip(IP))), None);
    // It would not read these, though today's code does.
    assert_eq!(sent(&Borrowing("a".into())), None);
    assert_eq!(
        sent(&(0..200).fold(Tree(vec![]), |it, _| Tree(vec![it]))),
        None
    );
}
