//! What a snapshot's blocks hold: a heading in the first, and whole entries in the rest.
//!
//! All is MessagePack. Users' structs keep their field names, so that a snapshot outlives a new
//! optional field or a new order. Our own records are arrays, which the format's version covers.

use std::io::{Read, Seek, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::blocks::{BlockReader, BlockWriter, Version};
use super::error::{Fault, SnapshotErrorKind as Kind};
use super::stack;
use super::transfer::Saved;
use crate::encoding::{self, Form, Forms, MARK};
use crate::policy::{Queue, WindowShare};
use crate::types::{Age, Nanos};

/// A block ends with the entry that takes it past this: few system calls, and little memory.
const BLOCK_BYTES: usize = 64 * 1024;
/// The queues, by their numbers in a file.
const QUEUES: [Queue; 3] = [Queue::Protected, Queue::Window, Queue::Probation];

/// A reading of the wall clock, which alone means the same to two processes.
#[derive(Clone, Copy)]
pub(super) struct WallTime(pub(super) Duration);

impl WallTime {
    pub(super) fn now() -> Self {
        Self(
            SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default(),
        )
    }

    /// None has passed if the clock went back.
    pub(super) fn since(self, earlier: Self) -> Nanos {
        self.0.saturating_sub(earlier.0).into()
    }
}

pub(super) struct Heading {
    pub(super) saved_at: WallTime,
    pub(super) window: Option<WindowShare>,
}

/// Queue, stale mark, age, idle time, remaining lifetime, key and value.
type Record<K, V> = (u8, bool, u64, u64, Option<u64>, K, V);

/// Writes a whole snapshot, and returns how many entries it has.
pub(super) fn write<K: Serialize + Sync, V: Serialize + Sync>(
    output: impl Write + Seek,
    Heading { saved_at, window }: Heading,
    entries: impl Iterator<Item = Saved<K, V>>,
) -> Result<u64, Fault> {
    let (mut blocks, mut block) = (BlockWriter::begin(output)?, Vec::new());
    let heading = (Nanos::from(saved_at.0).0, window.map(|share| share.0));
    encode(&mut block, &heading)?;
    blocks.write(&block)?;
    block.clear();
    let (mut count, mut version) = (0, Version::First);
    for Saved {
        key,
        value,
        queue,
        age,
        is_marked_stale,
    } in entries
    {
        let record: Record<K, V> = (
            QUEUES.iter().take_while(|&&other| other != queue).count() as u8,
            is_marked_stale,
            age.since_write.0,
            age.since_use.0,
            age.remaining.map(|remaining| remaining.0),
            key,
            value,
        );
        if encode(&mut block, &record)? == Forms::MayDiffer {
            version = Version::Marks;
        }
        count += 1;
        if block.len() >= BLOCK_BYTES {
            blocks.write(&block)?;
            block.clear();
        }
    }
    blocks.write(&block)?;
    blocks.finish(version)?;
    Ok(count)
}

/// A save cannot try reading a record back, so it marks each one whose form may matter.
fn encode(block: &mut Vec<u8>, record: &(impl Serialize + Sync)) -> Result<Forms, Fault> {
    let start = block.len();
    let forms = stack::with_enough(|depth| {
        block.truncate(start);
        encoding::encode(block, record, Form::Readable, depth)
    })
    .map_err(|error| {
        let cause = format!("a key or value does not serialize: {error}");
        Fault::new(Kind::Serialize, cause)
    })?;
    if forms == Forms::MayDiffer {
        block.insert(start, MARK);
    }
    Ok(forms)
}

pub(super) struct Reader<R> {
    blocks: BlockReader<R>,
    block: Vec<u8>,
    /// How much of the block has been decoded.
    used: usize,
    count: u64,
}

impl<R: Read> Reader<R> {
    pub(super) fn begin(input: R) -> Result<(Self, Heading), Fault> {
        let (mut blocks, mut block) = (BlockReader::begin(input)?, Vec::new());
        blocks.read(&mut block)?;
        let (saved_at, window): (u64, Option<f64>) =
            rmp_serde::from_slice(&block).map_err(|_| blocks.corrupt("it has no heading"))?;
        let heading = Heading {
            saved_at: WallTime(Duration::from_nanos(saved_at)),
            window: window.map(WindowShare),
        };
        let reader = Self {
            blocks,
            used: block.len(),
            block,
            count: 0,
        };
        Ok((reader, heading))
    }

    /// The next entry, or `None` at the end of a whole file.
    pub(super) fn next<K: DeserializeOwned + Send, V: DeserializeOwned + Send>(
        &mut self,
    ) -> Result<Option<Saved<K, V>>, Fault> {
        if self.used == self.block.len() {
            self.used = 0;
            if !self.blocks.read(&mut self.block)? {
                return Ok(None);
            }
        }
        self.count += 1;
        let unread = self.block.get(self.used..).unwrap_or_default();
        let decoded = stack::with_enough(|depth| encoding::decode_prefix(unread, depth));
        let (record, rest): (Record<K, V>, _) = decoded.map_err(|error| {
            let cause = format!(
                "entry {} does not have this cache's key and value types: {error}",
                self.count
            );
            Fault::new(Kind::WrongType, cause)
        })?;
        self.used = self.block.len() - rest.len();
        let (queue, is_marked_stale, age, idle, remaining, key, value) = record;
        let Some(&queue) = QUEUES.get(usize::from(queue)) else {
            return Err(self.blocks.corrupt("an entry is in an unknown queue"));
        };
        let age = Age {
            since_write: Nanos(age),
            since_use: Nanos(idle),
            remaining: remaining.map(Nanos),
        };
        Ok(Some(Saved {
            key,
            value,
            queue,
            age,
            is_marked_stale,
        }))
    }
}
