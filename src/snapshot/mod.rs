//! Warm restarts: writes a cache's entries to a file, and fills a new cache from one.
//!
//! A restore reads the file twice, through one handle. The first pass checks every byte and decodes
//! every entry, so that a bad file changes nothing, and neither pass holds more than a block.

mod blocks;
mod disk;
mod error;
mod records;
mod stack;
#[cfg(test)]
mod tests;
mod transfer;

use std::hash::{BuildHasher, Hash};
use std::io::{BufReader, BufWriter, Seek};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::error::{SnapshotError, SnapshotErrorKind};

use self::error::{Action, Fault};
use self::records::{Heading, Reader, WallTime};
use self::transfer::{Halt, Import, export};
use crate::cache::Cache;

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Writes the live entries to a file, hottest first, and returns how many there were.
    ///
    /// The file replaces any earlier one atomically, and on Unix only its owner can read it. The
    /// cache stays in use meanwhile: what changed before the call is in the file, and what changes
    /// during it may be. This blocks on the disk, so async code should use `spawn_blocking`.
    /// Once the file is in place the call succeeds, even if its directory cannot be synced.
    /// Needs the feature `snapshot`.
    ///
    /// ```
    /// use cortado::Cache;
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("prices.snapshot");
    /// let prices = || Cache::<String, u32>::builder().max_capacity(1_000).build();
    /// let old = prices()?;
    /// old.insert("tea".to_owned(), 250);
    /// assert_eq!(old.save(&path)?, 1);
    ///
    /// let new = prices()?;
    /// assert_eq!(new.restore(&path)?, 1);
    /// assert_eq!(new.get_if_present("tea"), Some(250));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the file cannot be written, or a key or value does not serialize or is nested too deeply
    /// to be restored. An earlier snapshot is never left half replaced.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<u64, SnapshotError>
    where
        K: Serialize,
        V: Serialize,
    {
        let path = path.as_ref();
        self.save_at(path, WallTime::now)
            .map_err(|fault| fault.during(Action::Save, path))
    }

    /// Fills a new cache from a file that [`save`](Self::save) wrote, and returns how many entries
    /// it took.
    ///
    /// The time since the save counts toward each entry's age, and what has expired is skipped.
    /// This cache's own options apply, so if it is smaller it keeps the hottest. This blocks on the
    /// disk: call it at start-up, before serving. Needs the feature `snapshot`.
    ///
    /// ```
    /// use cortado::{Cache, SnapshotErrorKind};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("prices.snapshot");
    /// let prices = Cache::<String, u32>::builder().max_capacity(1_000).build()?;
    /// match prices.restore(&path) {
    ///     Ok(count) => println!("starting with {count} prices"),
    ///     Err(error) if error.kind() == SnapshotErrorKind::NotFound => println!("first start"),
    ///     Err(error) => eprintln!("starting cold: {error}"),
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// A file that is missing, damaged, foreign, newer or of other types leaves the cache as it
    /// was. A restore must never undo a write, so it is refused once the cache has been written to,
    /// loaded into, invalidated or restored, and any of those during it stops it. What other
    /// instances invalidate through a Redis tier is skipped instead, unless they clear the cache.
    pub fn restore(&self, path: impl AsRef<Path>) -> Result<u64, SnapshotError>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
    {
        let path = path.as_ref();
        self.restore_at(path, WallTime::now)
            .map_err(|fault| fault.during(Action::Restore, path))
    }

    fn save_at(&self, path: &Path, wall: impl FnOnce() -> WallTime) -> Result<u64, Fault>
    where
        K: Serialize,
        V: Serialize,
    {
        disk::replace(path, |file| {
            let saved_at = wall();
            let (window, entries) = export(self.core());
            records::write(BufWriter::new(file), Heading { saved_at, window }, entries)
        })
    }

    fn restore_at(&self, path: &Path, wall: impl FnOnce() -> WallTime) -> Result<u64, Fault>
    where
        K: DeserializeOwned,
        V: DeserializeOwned,
    {
        if self.core().restore_gate().is_written() {
            let cause = "the cache has already been written to, invalidated, caught up or restored; \
                         restore it before its first use";
            return Err(Fault::new(SnapshotErrorKind::AlreadyWritten, cause));
        }
        let mut file = BufReader::new(disk::open(path)?);
        let (mut trial, _) = Reader::begin(&mut file)?;
        while trial.next::<K, V>()?.is_some() {}
        drop(trial);

        file.rewind()?;
        let (mut reader, Heading { saved_at, window }) = Reader::begin(file)?;
        let mut import = Import::new(self.core(), window, wall().since(saved_at));
        while let Some(saved) = reader.next::<K, V>()? {
            match import.offer(self.hash(&saved.key), saved) {
                Ok(()) => {}
                Err(Halt::Full) => break,
                Err(Halt::Written) => {
                    let count = import.count();
                    let cause = format!("a write to the cache stopped it after {count} entries");
                    return Err(Fault::new(SnapshotErrorKind::Interrupted, cause));
                }
            }
        }
        Ok(import.count())
    }
}

/// A file of these blocks, with valid lengths and checksums.
#[cfg(fuzzing)]
pub fn seal<'a>(contents: impl IntoIterator<Item = &'a [u8]>) -> std::io::Result<Vec<u8>> {
    let mut file = std::io::Cursor::new(Vec::new());
    let mut writer = blocks::BlockWriter::begin(&mut file)?;
    for block in contents {
        writer.write(block)?;
    }
    writer.finish(blocks::Version::Marks)?;
    Ok(file.into_inner())
}
