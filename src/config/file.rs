//! [`Config`] in any self-describing serde format.
//!
//! Written by hand, since a derived implementation would match keys exactly and stop at the first
//! fault. Each value becomes text and goes the same way as an environment variable.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::ser::{Serialize, Serializer};

use super::Config;
use super::reader::{Given, Reader, VERSION, VERSION_KEY};
use super::settings::SETTINGS;
use super::value::Written;

const NESTED: Given = Given::Unusable("takes one value, not a list or a table");

/// Writes the format's version, and the options that are set.
impl Serialize for Config {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut entries = vec![(VERSION_KEY, Written::Count(VERSION))];
        for setting in SETTINGS {
            let written = match (setting.key, self.capacity_in_bytes()) {
                ("max_capacity", Some(bytes)) => Some(Written::Text(format!("{bytes} bytes"))),
                _ => (setting.write)(self),
            };
            entries.extend(written.map(|written| (setting.key, written)));
        }
        serializer.collect_map(entries)
    }
}

impl Serialize for Written {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Text(text) => serializer.serialize_str(text),
            // TOML's integers are signed.
            Self::Count(count) if i64::try_from(*count).is_err() => serializer.collect_str(count),
            Self::Count(count) => serializer.serialize_u64(*count),
            Self::Share(share) => serializer.serialize_f64(*share),
            Self::Flag(flag) => serializer.serialize_bool(*flag),
        }
    }
}

/// Reads a table of options, with the keys and values that [`Config::from_env`] takes.
impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Table)
    }
}

struct Table;

impl<'de> Visitor<'de> for Table {
    type Value = Config;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of cache options, such as max_capacity")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Config, A::Error> {
        let mut reader = Reader::default();
        while let Some((key, given)) = map.next_entry::<String, Given>()? {
            reader.read("", &key, given);
        }
        reader.finish().map_err(de::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Given {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

/// Accepts every type, and leaves the complaint to the reader, which knows the key.
struct AnyValue;

macro_rules! literals {
    ($($visit:ident: $type:ty),*) => {$(
        fn $visit<E>(self, value: $type) -> Result<Given, E> {
            Ok(Given::Literal(value.to_string()))
        }
    )*};
}

impl<'de> Visitor<'de> for AnyValue {
    type Value = Given;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a number, true or false")
    }

    literals!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128);

    fn visit_f64<E>(self, value: f64) -> Result<Given, E> {
        // The point stays, or a capacity written 10.000 would pass as 10.
        let point = if value.fract() == 0.0 { ".0" } else { "" };
        Ok(Given::Literal(format!("{value}{point}")))
    }

    fn visit_str<E>(self, text: &str) -> Result<Given, E> {
        Ok(Given::Text(text.to_owned()))
    }

    fn visit_unit<E>(self) -> Result<Given, E> {
        Ok(Given::Text(String::new()))
    }

    fn visit_none<E: de::Error>(self) -> Result<Given, E> {
        self.visit_unit()
    }

    fn visit_some<D: Deserializer<'de>>(self, deserializer: D) -> Result<Given, D::Error> {
        Given::deserialize(deserializer)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Given, A::Error> {
        IgnoredAny.visit_seq(list).map(|_| NESTED)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Given, A::Error> {
        IgnoredAny.visit_map(table).map(|_| NESTED)
    }
}
