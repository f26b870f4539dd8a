//! What comes back from JSON comes back from the Redis codec and from a snapshot.

mod values;

use cortado::Cache;
use cortado::redis::{Codec, MessagePack};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use values::Any;

fn through_the_codec<V: Serialize + DeserializeOwned>(value: &V) -> V {
    let bytes = MessagePack::default().encode(value).unwrap();
    MessagePack::default().decode(&bytes).unwrap()
}

#[test]
fn values_with_serdes_usual_attributes_come_back_from_the_codec() {
    for value in values::all() {
        assert_eq!(through_the_codec(&value), value);
    }
}

#[test]
fn values_with_serdes_usual_attributes_come_back_from_a_snapshot() {
    let cache = || Cache::<usize, Any>::builder().unbounded().build().unwrap();
    let (old, new, values) = (cache(), cache(), values::all());
    for (key, value) in values.iter().enumerate() {
        old.insert(key, value.clone());
    }
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("values.snapshot");
    old.save(&path).unwrap();
    new.restore(&path).unwrap();
    for (key, value) in values.into_iter().enumerate() {
        assert_eq!(new.get_if_present(key), Some(value));
    }
}

/// The release is `rmp_serde` alone.
#[test]
fn the_release_misreads_no_value_and_those_that_it_kept_keep_their_bytes() {
    let (mut kept, mut refused) = (0, 0);
    for value in values::all() {
        let (ours, theirs) = (
            MessagePack::default().encode(&value).unwrap(),
            rmp_serde::to_vec_named(&value).unwrap(),
        );
        match rmp_serde::from_read::<_, Any>(&*ours) {
            Ok(read) => assert_eq!(read, value),
            Err(_) => refused += 1,
        }
        // Its bytes for a miscounted sequence are not one value.
        let is_whole = !format!("{value:?}").contains("Miscounted");
        if is_whole && rmp_serde::from_read::<_, Any>(&*theirs).is_ok_and(|read| read == value) {
            assert_eq!(ours, theirs, "{value:?}");
            kept += 1;
        }
    }
    assert!(kept > 1_000 && refused > 10, "{kept} and {refused}");
}

#[test]
fn raw_json_comes_back() {
    let raw = RawValue::from_string("[1,  2]".into()).unwrap();
    assert_eq!(through_the_codec(&raw).get(), "[1,  2]");
}

/// The larger the enum, the more stack each level takes.
#[test]
fn a_large_recursive_enum_reaches_the_limit_before_the_end_of_the_stack() {
    for level in [
        &b"\x81\xa4List\x91"[..],
        b"\x81\xa8Adjacent\x82\xa1t\xa3One\xa1c",
    ] {
        let decoded: Result<Any, _> = MessagePack::default().decode(&level.repeat(100_000));
        assert_eq!(decoded.unwrap_err().to_string(), "it is nested too deeply");
    }
}
