//! Values with serde's usual attributes, nested in each other at random.

use std::collections::{BTreeMap, HashMap};
use std::ffi::CString;
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use fastrand::Rng;
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Untagged {
    Ip(Ipv4Addr),
    Bytes(Vec<u8>),
    Marker(Marker),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Marker;

/// A `CString` is written as bytes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum TextOrBytes {
    Text(String),
    Bytes(CString),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Internal {
    Empty,
    Holds { inner: Any },
    Wraps(Fields),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "t", content = "c")]
pub(crate) enum Adjacent {
    Empty,
    One(Any),
    Two(Any, Any),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Shapes {
    Left { left: Any },
    Pair(Any, Any),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Fields {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    maybe_there: Option<Any>,
    #[serde(rename = "n", alias = "number")]
    number: Id,
    #[serde(skip)]
    never_there: u8,
    of: PhantomData<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
struct Id(u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Flat {
    #[serde(flatten)]
    fields: Fields,
    #[serde(flatten)]
    rest: HashMap<String, Any>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Any {
    Nothing,
    Scalars(bool, i64, char, String),
    Float(f64),
    Huge(u128),
    Time(Duration),
    Ip(IpAddr),
    Socket { address: SocketAddr },
    Bytes(CString),
    Marker(Option<Marker>),
    Untagged(Untagged),
    TextOrBytes(TextOrBytes),
    WrittenAsText(#[serde(serialize_with = "as_text")] IpAddr),
    Miscounted(#[serde(serialize_with = "miscounted")] Vec<u8>),
    Borrowed(#[serde(deserialize_with = "borrowing")] String),
    List(Vec<Any>),
    ByIp(BTreeMap<IpAddr, Any>),
    ByNumber(BTreeMap<u8, Any>),
    Internal(Box<Internal>),
    Adjacent(Box<Adjacent>),
    Shapes(Box<Shapes>),
    Flat(Box<Flat>),
}

fn as_text<S: Serializer>(ip: &IpAddr, output: S) -> Result<S::Ok, S::Error> {
    output.collect_str(ip)
}

fn borrowing<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    <&str>::deserialize(input).map(str::to_owned)
}

fn miscounted<S: Serializer>(items: &[u8], output: S) -> Result<S::Ok, S::Error> {
    let mut seq = output.serialize_seq(Some(2))?;
    (items.iter()).try_for_each(|item| seq.serialize_element(item))?;
    seq.end()
}

/// Seeded values, each of which comes back from JSON.
fn that_json_keeps() -> Vec<Any> {
    let survives = |value: &Any| {
        let json = serde_json::to_string(value).unwrap();
        serde_json::from_str::<Any>(&json).is_ok_and(|back| back == *value)
    };
    let values = (0..3_000).map(|seed| any(&mut Rng::with_seed(seed), 3));
    let values: Vec<_> = values.filter(survives).collect();
    assert!(values.len() > 2_500, "only {} are left", values.len());
    values
}

fn any(rng: &mut Rng, depth: u8) -> Any {
    if depth == 0 || rng.u8(..4) == 0 {
        return leaf(rng);
    }
    let inner = |rng: &mut Rng| any(rng, depth - 1);
    let fields = |rng: &mut Rng| Fields {
        maybe_there: rng.bool().then(|| inner(rng)),
        number: Id(rng.u64(..)),
        never_there: 0,
        of: PhantomData,
    };
    let few = 0..rng.u8(..4);
    match rng.u8(..12) {
        0 => Any::List(few.map(|_| inner(rng)).collect()),
        1 => Any::ByIp(few.map(|_| (ip(rng), inner(rng))).collect()),
        2 => Any::ByNumber(few.map(|n| (n, inner(rng))).collect()),
        3 => Any::Internal(Internal::Empty.into()),
        4 => Any::Internal(Internal::Holds { inner: inner(rng) }.into()),
        5 => Any::Internal(Internal::Wraps(fields(rng)).into()),
        6 => Any::Adjacent(Adjacent::Empty.into()),
        7 => Any::Adjacent(Adjacent::One(inner(rng)).into()),
        8 => Any::Adjacent(Adjacent::Two(inner(rng), inner(rng)).into()),
        9 => Any::Shapes(Shapes::Left { left: inner(rng) }.into()),
        10 => Any::Shapes(Shapes::Pair(inner(rng), inner(rng)).into()),
        _ => Any::Flat(Box::new(Flat {
            fields: fields(rng),
            rest: few.map(|n| (format!("extra{n}"), inner(rng))).collect(),
        })),
    }
}

fn leaf(rng: &mut Rng) -> Any {
    let text: String = (0..rng.u8(..40)).map(|_| rng.alphanumeric()).collect();
    let bytes: Vec<u8> = (0..rng.u8(..20)).map(|_| rng.u8(1..)).collect();
    match rng.u8(..17) {
        0 => Any::Nothing,
        1 => Any::Scalars(rng.bool(), rng.i64(..), rng.char(..), text),
        2 => Any::Float(f64::from(rng.i32(..)) / 8.0),
        3 => Any::Huge(rng.u128(..)),
        4 => Any::Time(Duration::from_nanos(rng.u64(..))),
        5 => Any::Ip(ip(rng)),
        6 => Any::Socket {
            address: (ip(rng), rng.u16(..)).into(),
        },
        7 => Any::Bytes(CString::new(bytes).unwrap()),
        8 => Any::Marker(None),
        9 => Any::Untagged(Untagged::Ip(rng.u32(..).into())),
        10 => Any::Untagged(Untagged::Bytes(bytes)),
        11 => Any::Untagged(Untagged::Marker(Marker)),
        12 => Any::TextOrBytes(TextOrBytes::Text(text)),
        13 => Any::TextOrBytes(TextOrBytes::Bytes(CString::new(text).unwrap())),
        14 => Any::WrittenAsText(ip(rng)),
        15 => Any::Borrowed(text),
        _ => Any::Miscounted(bytes),
    }
}

fn ip(rng: &mut Rng) -> IpAddr {
    match rng.bool() {
        true => Ipv4Addr::from(rng.u32(..)).into(),
        false => Ipv6Addr::from(rng.u128(..)).into(),
    }
}

/// Values that MessagePack has always kept, and that JSON would refuse or change.
fn that_only_messagepack_keeps() -> Vec<Any> {
    let by_number = Any::ByNumber([(1, Any::Float(f64::INFINITY))].into());
    let tagged = Internal::Holds { inner: by_number };
    vec![Any::Marker(Some(Marker)), Any::Internal(tagged.into())]
}

pub(crate) fn all() -> Vec<Any> {
    [that_json_keeps(), that_only_messagepack_keeps()].concat()
}
