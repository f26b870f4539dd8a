//! Stands between `rmp_serde` and the type that it reads, at every level, to limit the depth and to
//! say which form the data is in. `rmp_serde`'s own limit does not count enums, `Some` or newtypes.

use std::any::type_name;
use std::cell::Cell;
use std::fmt;

use serde::de::value::SeqDeserializer;
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::depth::Depth;
use super::error::Error;

/// serde_json's `RawValue` writes a struct of this name, and asks for a newtype to get it back.
const RAW_JSON: &str = "$serde_json::private::RawValue";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reading {
    Compact,
    Readable,
    /// Readable, and serde's buffer gets bytes as a sequence of numbers, as from JSON. It would
    /// otherwise give them to any variant of an untagged enum that takes a string.
    LikeJson,
}

pub(super) fn read<'de, T: DeserializeOwned>(
    input: impl Deserializer<'de>,
    reading: Reading,
    depth: Depth,
) -> Result<T, Error> {
    let is_too_deep = Cell::new(false);
    let place = Place {
        reading,
        depth: depth.and_a_leaf(),
        is_too_deep: &is_too_deep,
    };
    let value = T::deserialize(Guard(input, place));
    if is_too_deep.get() {
        return Err(Error::TooDeep);
    }
    value.map_err(Error::other)
}

#[derive(Clone, Copy)]
struct Place<'a> {
    reading: Reading,
    depth: Depth,
    /// Kept apart from the error, which a type may replace with a default.
    is_too_deep: &'a Cell<bool>,
}

impl Place<'_> {
    #[inline]
    fn at<E: de::Error>(self, depth: Option<Depth>) -> Result<Self, E> {
        let Some(depth) = depth else {
            self.is_too_deep.set(true);
            return Err(E::custom(Error::TooDeep));
        };
        Ok(Self { depth, ..self })
    }

    #[inline]
    fn nested<E: de::Error>(self) -> Result<Self, E> {
        self.at(self.depth.nested())
    }

    #[inline]
    fn wrapped<E: de::Error>(self) -> Result<Self, E> {
        self.at(self.depth.wrapped())
    }

    /// serde's buffer is private, so only its name tells it from a type that wants real bytes.
    fn wants_numbers<T>(self) -> bool {
        let name = type_name::<T>();
        self.reading == Reading::LikeJson && name.starts_with("serde") && name.contains("::Content")
    }
}

/// Any of serde's parts, which guards each part that it hands on.
struct Guard<'a, T>(T, Place<'a>);

macro_rules! requests {
    ($($method:ident($($name:ident: $type:ty),*))*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, Self::Error> {
            self.0.$method($($name,)* Guard(visitor, self.1))
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Guard<'_, D> {
    type Error = D::Error;

    requests! {
        deserialize_any() deserialize_ignored_any() deserialize_identifier()
        deserialize_bool() deserialize_char() deserialize_f32() deserialize_f64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_str() deserialize_string() deserialize_bytes() deserialize_byte_buf()
        deserialize_option() deserialize_unit() deserialize_seq() deserialize_map()
        deserialize_unit_struct(name: &'static str)
        deserialize_tuple(length: usize)
        deserialize_tuple_struct(name: &'static str, length: usize)
        deserialize_struct(name: &'static str, fields: &'static [&'static str])
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, D::Error> {
        if name == RAW_JSON {
            return self.deserialize_map(visitor);
        }
        (self.0).deserialize_newtype_struct(name, Guard(visitor, self.1))
    }

    fn is_human_readable(&self) -> bool {
        self.1.reading != Reading::Compact
    }
}

macro_rules! scalars {
    ($($method:ident($($value:ident: $type:ty)?))*) => {$(
        #[inline]
        fn $method<E: de::Error>(self $(, $value: $type)?) -> Result<V::Value, E> {
            self.0.$method($($value)?)
        }
    )*};
}

macro_rules! bytes {
    ($($method:ident($type:ty))*) => {$(
        fn $method<E: de::Error>(self, bytes: $type) -> Result<V::Value, E> {
            if self.1.wants_numbers::<V::Value>() {
                return self.0.visit_seq(SeqDeserializer::new(bytes.iter().copied()));
            }
            self.0.$method(bytes)
        }
    )*};
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Guard<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    scalars! {
        visit_none() visit_unit() visit_bool(v: bool) visit_f32(v: f32) visit_f64(v: f64)
        visit_i8(v: i8) visit_i16(v: i16) visit_i32(v: i32) visit_i64(v: i64) visit_i128(v: i128)
        visit_u8(v: u8) visit_u16(v: u16) visit_u32(v: u32) visit_u64(v: u64) visit_u128(v: u128)
        visit_str(v: &str) visit_borrowed_str(v: &'de str)
    }

    bytes! { visit_bytes(&[u8]) visit_borrowed_bytes(&'de [u8]) }

    #[inline]
    fn visit_some<D: Deserializer<'de>>(self, input: D) -> Result<V::Value, D::Error> {
        self.0.visit_some(Guard(input, self.1.wrapped()?))
    }

    #[inline]
    fn visit_newtype_struct<D: Deserializer<'de>>(self, input: D) -> Result<V::Value, D::Error> {
        self.0.visit_newtype_struct(Guard(input, self.1.wrapped()?))
    }

    #[inline]
    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<V::Value, A::Error> {
        self.0.visit_seq(Guard(items, self.1.nested()?))
    }

    #[inline]
    fn visit_map<A: MapAccess<'de>>(self, pairs: A) -> Result<V::Value, A::Error> {
        self.0.visit_map(Guard(pairs, self.1.nested()?))
    }

    #[inline]
    fn visit_enum<A: EnumAccess<'de>>(self, variant: A) -> Result<V::Value, A::Error> {
        self.0.visit_enum(Guard(variant, self.1.nested()?))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Guard<'_, S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<S::Value, D::Error> {
        self.0.deserialize(Guard(input, self.1))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Guard<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_element_seed(Guard(seed, self.1))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Guard<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.0.next_key_seed(Guard(seed, self.1))
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.0.next_value_seed(Guard(seed, self.1))
    }

    fn size_hint(&self) -> Option<usize> {
        self.0.size_hint()
    }
}

impl<'a, 'de, A: EnumAccess<'de>> EnumAccess<'de> for Guard<'a, A> {
    type Error = A::Error;
    type Variant = Guard<'a, A::Variant>;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (name, contents) = self.0.variant_seed(Guard(seed, self.1))?;
        Ok((name, Guard(contents, self.1)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Guard<'_, A> {
    type Error = A::Error;

    requests! {
        tuple_variant(length: usize)
        struct_variant(fields: &'static [&'static str])
    }

    fn unit_variant(self) -> Result<(), A::Error> {
        self.0.unit_variant()
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.0.newtype_variant_seed(Guard(seed, self.1))
    }
}
