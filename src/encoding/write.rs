//! Writes a value. `rmp_serde` gives the bytes of each scalar and header. This walks the value,
//! to limit its depth, correct its lengths and notice whether its form matters.

use std::cell::Cell;

use serde::ser::{self, Serialize, Serializer};

use super::depth::Depth;
use super::error::Error;

/// Goes before data in the readable form. It is the one byte that MessagePack never uses.
pub(crate) const MARK: u8 = 0xC1;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    /// What earlier releases write.
    Compact,
    /// What each type would give to JSON.
    Readable,
    /// Readable, with the items of each sequence and map sorted. It is only for comparing values,
    /// since two equal hash tables list their items in different orders.
    Sorted,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Forms {
    Alike,
    /// The forms may be written or read differently.
    MayDiffer,
}

/// Appends `value` to `output`, with no mark. After an error, a part of it may be there.
pub(crate) fn encode<T: Serialize>(
    output: &mut Vec<u8>,
    value: &T,
    form: Form,
    depth: Depth,
) -> Result<Forms, Error> {
    let forms = Cell::new(Forms::Alike);
    value.serialize(Writer {
        output,
        form,
        forms: &forms,
        depth,
        is_in_some: false,
    })?;
    Ok(forms.get())
}

struct Writer<'a> {
    output: &'a mut Vec<u8>,
    form: Form,
    forms: &'a Cell<Forms>,
    depth: Depth,
    /// Here, nil would be read as `None`.
    is_in_some: bool,
}

impl<'a> Writer<'a> {
    fn nested(mut self) -> Result<Self, Error> {
        self.depth = self.depth.nested().ok_or(Error::TooDeep)?;
        self.is_in_some = false;
        Ok(self)
    }

    fn wrapped(mut self) -> Result<Self, Error> {
        self.depth = self.depth.wrapped().ok_or(Error::TooDeep)?;
        Ok(self)
    }

    /// Begins a map from the variant's name to its contents.
    fn variant(self, name: &str) -> Result<Self, Error> {
        Container::Map.write_header(self.output, 1)?;
        scalar(self.output, name)?;
        self.nested()
    }

    fn begin(self, container: Container, declared: usize) -> Result<Items<'a>, Error> {
        let start = self.output.len();
        container.write_header(self.output, declared)?;
        Ok(Items {
            header: start..self.output.len(),
            writer: self.nested()?,
            container,
            declared,
            count: 0,
            starts: Vec::new(),
        })
    }
}

fn scalar<T: Serialize + ?Sized>(output: &mut Vec<u8>, value: &T) -> Result<(), Error> {
    rmp_serde::encode::write(output, value).map_err(Error::other)
}

macro_rules! scalars {
    ($($method:ident($type:ty))*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result<(), Error> {
            scalar(self.output, &value)
        }
    )*};
}

impl<'a> Serializer for Writer<'a> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Items<'a>;
    type SerializeTuple = Items<'a>;
    type SerializeTupleStruct = Items<'a>;
    type SerializeTupleVariant = Items<'a>;
    type SerializeMap = Items<'a>;
    type SerializeStruct = Items<'a>;
    type SerializeStructVariant = Items<'a>;

    scalars! {
        serialize_bool(bool) serialize_char(char) serialize_str(&str)
        serialize_f32(f32) serialize_f64(f64)
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
    }

    fn is_human_readable(&self) -> bool {
        self.forms.set(Forms::MayDiffer);
        self.form != Form::Compact
    }

    /// The bytes are the same in each form, but they are read differently.
    fn serialize_bytes(self, bytes: &[u8]) -> Result<(), Error> {
        self.forms.set(Forms::MayDiffer);
        let mut writer = rmp_serde::Serializer::new(self.output);
        writer.serialize_bytes(bytes).map_err(Error::other)
    }

    fn serialize_none(self) -> Result<(), Error> {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(mut self, value: &T) -> Result<(), Error> {
        self.is_in_some = true;
        value.serialize(self.wrapped()?)
    }

    fn serialize_unit(self) -> Result<(), Error> {
        scalar(self.output, &())
    }

    /// An untagged enum would take the compact form for an empty sequence.
    fn serialize_unit_struct(self, _: &'static str) -> Result<(), Error> {
        if !self.is_in_some && self.is_human_readable() {
            self.serialize_unit()
        } else {
            Container::Array.write_header(self.output, 0)
        }
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result<(), Error> {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result<(), Error> {
        if name == rmp_serde::MSGPACK_EXT_STRUCT_NAME {
            let mut writer = rmp_serde::Serializer::new(self.nested()?.output);
            return (writer.serialize_newtype_struct(name, value)).map_err(Error::other);
        }
        value.serialize(self.wrapped()?)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        variant: &str,
        value: &T,
    ) -> Result<(), Error> {
        value.serialize(self.variant(variant)?)
    }

    fn serialize_seq(self, length: Option<usize>) -> Result<Items<'a>, Error> {
        self.begin(Container::Array, length.unwrap_or(0))
    }

    fn serialize_tuple(self, length: usize) -> Result<Items<'a>, Error> {
        self.begin(Container::Array, length)
    }

    fn serialize_tuple_struct(self, _: &str, length: usize) -> Result<Items<'a>, Error> {
        self.begin(Container::Array, length)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        length: usize,
    ) -> Result<Items<'a>, Error> {
        self.variant(variant)?.begin(Container::Array, length)
    }

    fn serialize_map(self, length: Option<usize>) -> Result<Items<'a>, Error> {
        self.begin(Container::Map, length.unwrap_or(0))
    }

    fn serialize_struct(self, _: &str, length: usize) -> Result<Items<'a>, Error> {
        self.begin(Container::Map, length)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        variant: &str,
        length: usize,
    ) -> Result<Items<'a>, Error> {
        self.variant(variant)?.begin(Container::Map, length)
    }
}

#[derive(Clone, Copy)]
enum Container {
    Array,
    Map,
}

impl Container {
    fn write_header(self, output: &mut Vec<u8>, length: usize) -> Result<(), Error> {
        let mut writer = rmp_serde::Serializer::new(output);
        let written = match self {
            Self::Array => writer.serialize_seq(Some(length)).map(drop),
            Self::Map => writer.serialize_map(Some(length)).map(drop),
        };
        written.map_err(Error::other)
    }
}

/// The elements of an array, or the pairs of a map.
struct Items<'a> {
    writer: Writer<'a>,
    container: Container,
    header: std::ops::Range<usize>,
    declared: usize,
    count: usize,
    /// Where each item begins, if they are to be sorted.
    starts: Vec<usize>,
}

impl Items<'_> {
    /// Writes an element, or the key of a pair.
    fn next<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.count += 1;
        if self.writer.form == Form::Sorted {
            self.starts.push(self.writer.output.len());
        }
        self.write(value)
    }

    fn write<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        value.serialize(Writer {
            output: self.writer.output,
            ..self.writer
        })
    }

    fn finish(self) -> Result<(), Error> {
        let output = self.writer.output;
        if !self.starts.is_empty() {
            let starts = self.starts.iter().rev();
            let mut items: Vec<_> = starts.map(|&start| output.split_off(start)).collect();
            items.sort_unstable();
            output.extend(items.concat());
        }
        // JSON has no use for the length, so a type may give none, or a wrong one.
        if self.count != self.declared {
            let mut header = Vec::new();
            self.container.write_header(&mut header, self.count)?;
            output.splice(self.header, header);
        }
        Ok(())
    }
}

macro_rules! items {
    ($($kind:ident::$method:ident($($name:ident)?))*) => {$(
        impl ser::$kind for Items<'_> {
            type Ok = ();
            type Error = Error;

            fn $method<T: Serialize + ?Sized>(
                &mut self,
                $($name: &'static str,)?
                value: &T,
            ) -> Result<(), Error> {
                items!(@write self, value $(, $name)?)
            }

            fn end(self) -> Result<(), Error> {
                self.finish()
            }
        }
    )*};
    (@write $items:ident, $value:ident) => { $items.next($value) };
    (@write $items:ident, $value:ident, $name:ident) => {
        $items.next($name).and_then(|()| $items.write($value))
    };
}

items! {
    SerializeSeq::serialize_element()
    SerializeTuple::serialize_element()
    SerializeTupleStruct::serialize_field()
    SerializeTupleVariant::serialize_field()
    SerializeStruct::serialize_field(name)
    SerializeStructVariant::serialize_field(name)
}

impl ser::SerializeMap for Items<'_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.next(key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.write(value)
    }

    fn end(self) -> Result<(), Error> {
        self.finish()
    }
}
