//! A snapshot's outer layer: a signature, a version, and checksummed blocks up to an empty one.
//!
//! A block's length has a checksum of its own, so a damaged one is never believed. Each checksum
//! covers all the data before it, so blocks cannot be lost or swapped unnoticed.

use std::io::{self, Read, Seek, SeekFrom, Write};

use crc32fast::Hasher;

use super::error::{Fault, SnapshotErrorKind as Kind};

/// As in PNG, the first byte is not text and the last ones do not survive a change of line ends.
const SIGNATURE: &[u8] = b"\x89cortado\r\n\x1a\n";
const NEWEST: u32 = Version::Marks as u32;

/// A file has the lowest version that will do, so that an earlier release can restore most.
#[derive(Clone, Copy)]
pub(super) enum Version {
    First = 1,
    /// An entry may have the mark of the readable form.
    Marks = 2,
}

pub(super) struct BlockWriter<W> {
    output: W,
    checksum: Hasher,
}

impl<W: Write + Seek> BlockWriter<W> {
    pub(super) fn begin(output: W) -> io::Result<Self> {
        let checksum = Hasher::new();
        let mut writer = Self { output, checksum };
        writer.output.write_all(SIGNATURE)?;
        writer.output.write_all(&NEWEST.to_le_bytes())?;
        Ok(writer)
    }

    /// An empty block would end the file, so it is left out.
    pub(super) fn write(&mut self, block: &[u8]) -> io::Result<()> {
        if block.is_empty() {
            return Ok(());
        }
        self.write_checked(&(block.len() as u64).to_le_bytes())?;
        self.write_checked(block)
    }

    pub(super) fn finish(mut self, version: Version) -> io::Result<()> {
        self.write_checked(&0_u64.to_le_bytes())?;
        self.output.seek(SeekFrom::Start(SIGNATURE.len() as u64))?;
        self.output.write_all(&(version as u32).to_le_bytes())?;
        self.output.flush()
    }

    fn write_checked(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.checksum.update(bytes);
        let checksum = self.checksum.clone().finalize();
        self.output.write_all(bytes)?;
        self.output.write_all(&checksum.to_le_bytes())
    }
}

pub(super) struct BlockReader<R> {
    input: R,
    checksum: Hasher,
    /// The bytes read so far.
    offset: u64,
}

impl<R: Read> BlockReader<R> {
    pub(super) fn begin(mut input: R) -> Result<Self, Fault> {
        let mut start = Vec::new();
        let length = SIGNATURE.len() as u64;
        let offset = input.by_ref().take(length).read_to_end(&mut start)? as u64;
        if !SIGNATURE.starts_with(&start) {
            let cause = "it is not a cortado snapshot, or it was compressed or converted as text";
            return Err(Fault::new(Kind::Foreign, cause));
        }
        let mut reader = Self {
            input,
            checksum: Hasher::new(),
            offset,
        };
        match u32::from_le_bytes(reader.read_array()?) {
            1..=NEWEST => Ok(reader),
            0 => Err(reader.corrupt("its format version is 0")),
            newer => Err(Fault::new(
                Kind::Newer,
                format!("its format is version {newer}, and this cortado reads up to {NEWEST}"),
            )),
        }
    }

    /// Fills `block` with the next one. Returns false instead at the end of the file.
    pub(super) fn read(&mut self, block: &mut Vec<u8>) -> Result<bool, Fault> {
        let length = self.read_array()?;
        self.check(&length)?;
        match u64::from_le_bytes(length) {
            0 if self.read_up_to(1, block)? => Err(self.corrupt("there is more after its end")),
            0 => Ok(false),
            length if self.read_up_to(length, block)? => self.check(block).map(|()| true),
            _ => Err(self.truncated()),
        }
    }

    pub(super) fn corrupt(&self, sign: &str) -> Fault {
        let cause = format!("it is corrupt: {sign} (at byte {})", self.offset);
        Fault::new(Kind::Corrupt, cause)
    }

    fn truncated(&self) -> Fault {
        let cause = format!("it is cut short, after {} bytes", self.offset);
        Fault::new(Kind::Truncated, cause)
    }

    fn check(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        self.checksum.update(bytes);
        if u32::from_le_bytes(self.read_array()?) == self.checksum.clone().finalize() {
            Ok(())
        } else {
            Err(self.corrupt("a checksum does not match"))
        }
    }

    fn read_array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let mut bytes = Vec::new();
        self.read_up_to(N as u64, &mut bytes)?;
        bytes.try_into().map_err(|_| self.truncated())
    }

    /// Says whether all were there. Memory follows the bytes that arrive, not the length claimed.
    fn read_up_to(&mut self, length: u64, bytes: &mut Vec<u8>) -> io::Result<bool> {
        bytes.clear();
        let count = self.input.by_ref().take(length).read_to_end(bytes)? as u64;
        self.offset += count;
        Ok(count == length)
    }
}
