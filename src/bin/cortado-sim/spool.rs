//! The numbered requests, in a temporary file that any number of replays stream at once.
//!
//! Standard input can be read only once, and parsing costs more than a replay. A file keeps memory
//! independent of the input's length. It has no name, so it goes however the process ends.

use std::fs::File;
use std::io::{BufWriter, Read, Seek, SeekFrom, Write};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use crate::capacity::Unit;
use crate::input::{InputError, Request};
use crate::progress;

/// Requests read at a time: enough to make the lock and the system call negligible.
const BLOCK: u64 = 16_384;

/// One request, as a replay sees it.
#[derive(Clone, Copy)]
pub struct Access {
    /// Below [`Spool::keys`].
    pub key: u32,
    /// At least 1, since the cache never evicts an entry that weighs nothing.
    pub weight: u64,
    /// Nanoseconds since the first request.
    pub nanos: u64,
}

/// A record is a key, then a size if the input has them, then a time if the replay needs them.
pub struct Spool {
    file: Mutex<File>,
    pub requests: u64,
    pub keys: usize,
    /// The sum of each key's largest size, if there are sizes.
    bytes: Option<u64>,
    has_times: bool,
}

impl Spool {
    pub fn fill(
        input: impl Iterator<Item = Result<Request, InputError>>,
        needs_times: bool,
    ) -> Result<Self> {
        let no_room = || {
            format!(
                "cannot write a temporary file in {:?}",
                std::env::temp_dir()
            )
        };
        let mut file = BufWriter::new(tempfile::tempfile().with_context(no_room)?);
        let (mut requests, mut keys) = (0, 0);
        let mut largest = Vec::<u64>::new();
        let bar = progress::reading();
        for request in input {
            let Request { key, size, time } = request?;
            let index = key.0 as usize;
            keys = keys.max(index + 1);
            file.write_all(&key.0.to_le_bytes()).with_context(no_room)?;
            if let Some(size) = size.map(|size| size.max(1)) {
                largest.resize(keys, 0);
                largest[index] = largest[index].max(size);
                file.write_all(&size.to_le_bytes()).with_context(no_room)?;
            }
            if needs_times {
                let nanos = nanos(time)?;
                file.write_all(&nanos.to_le_bytes()).with_context(no_room)?;
            }
            requests += 1;
            if requests % BLOCK == 0 {
                bar.set_position(requests);
            }
        }
        ensure!(requests > 0, "the input has no requests");
        Ok(Self {
            file: Mutex::new(file.into_inner().with_context(no_room)?),
            requests,
            keys,
            bytes: largest.into_iter().reduce(u64::saturating_add),
            has_times: needs_times,
        })
    }

    /// As with `max_capacity`, a capacity counts entries unless they have weights.
    pub fn unit(&self) -> Unit {
        self.bytes.map_or(Unit::Entries, |_| Unit::Bytes)
    }

    /// The capacity that holds every key at once.
    pub fn whole(&self) -> u64 {
        self.bytes.unwrap_or(self.keys as u64)
    }

    /// Gives `visit` every request in order, a block at a time.
    pub fn stream(&self, mut visit: impl FnMut(&[Access]) -> Result<()>) -> Result<()> {
        let fields = usize::from(self.bytes.is_some()) + usize::from(self.has_times);
        let width = size_of::<u32>() + fields * size_of::<u64>();
        let (mut bytes, mut block) = (Vec::new(), Vec::new());
        for first in (0..self.requests).step_by(BLOCK as usize) {
            bytes.resize(BLOCK.min(self.requests - first) as usize * width, 0);
            self.read_at(first * width as u64, &mut bytes)
                .context("cannot read the temporary file")?;
            block.clear();
            block.extend(
                bytes
                    .chunks_exact(width)
                    .filter_map(|record| self.decode(record)),
            );
            visit(&block)?;
        }
        Ok(())
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> std::io::Result<()> {
        let mut file = self.file.lock();
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(bytes)
    }

    fn decode(&self, record: &[u8]) -> Option<Access> {
        let (key, rest) = record.split_first_chunk()?;
        let size = rest.first_chunk().filter(|_| self.bytes.is_some());
        let time = rest.last_chunk().filter(|_| self.has_times);
        Some(Access {
            key: u32::from_le_bytes(*key),
            weight: size.copied().map_or(1, u64::from_le_bytes),
            nanos: time.copied().map_or(0, u64::from_le_bytes),
        })
    }
}

fn nanos(time: Option<Duration>) -> Result<u64> {
    let time = time.context(
        "expiry and refresh need timestamps, and the input has none: name their column with --time",
    )?;
    u64::try_from(time.as_nanos()).context("the timestamps span more than 500 years")
}
