//! Awkward types, for the tests of the Redis codec and of snapshots.

use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "type")]
pub(crate) enum Tagged {
    Host { ip: IpAddr },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Untagged {
    Ip(Ipv4Addr),
    Bytes(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Chain {
    End,
    Link(Box<Chain>),
}

impl Chain {
    pub(crate) fn of(links: usize) -> Self {
        (0..links).fold(Self::End, |chain, _| Self::Link(chain.into()))
    }

    /// The bytes of a chain, which may be too long to build.
    pub(crate) fn bytes(links: usize) -> Vec<u8> {
        [&b"\x81\xa4Link".repeat(links)[..], b"\xa3End"].concat()
    }
}

/// Reads anything but nil by calling itself, without taking a byte.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Endless(Option<Box<Endless>>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tree(pub(crate) Vec<Tree>);
