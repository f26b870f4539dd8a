//! Users' keys and values as MessagePack with field names, for Redis and for snapshots.
//!
//! Some types, such as `IpAddr`, have a compact form and a readable one, and ask the format which
//! to use. For `tag`, `untagged` and `flatten`, serde first reads the data into a buffer, and that
//! buffer always asks for the readable form. So only the readable form is sure to come back.
//!
//! Earlier releases know only the compact form. Data that must be read as readable starts with
//! [`MARK`], which they refuse. Most types have one form, and their bytes have no mark.

// Redis and snapshots each need a part that the other does not.
#![cfg_attr(not(all(feature = "redis", feature = "snapshot")), allow(dead_code))]

mod depth;
mod error;
mod guard;
mod length;
mod read;
#[cfg(test)]
pub(crate) mod samples;
mod write;

pub(crate) use self::depth::Depth;
pub(crate) use self::error::Error;
#[cfg(feature = "snapshot")]
pub(crate) use self::read::decode_prefix;
#[cfg(feature = "redis")]
pub(crate) use self::read::{decode, decode_as_released};
pub(crate) use self::write::{Form, Forms, MARK, encode};
