//! Opens a snapshot, and replaces one so that a crash at any moment leaves the old or the new.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::Duration;

use super::error::{Fault, SnapshotErrorKind as Kind};

/// The two ends of the name of a file that is still being written.
const DRAFT_PREFIX: &str = ".cortado-";
const DRAFT_SUFFIX: &str = ".partial";
/// A save writes many times a second, so a draft this quiet is that of a process that was killed.
const ABANDONED_AFTER: Duration = Duration::from_secs(60 * 60);

pub(super) fn open(path: &Path) -> Result<File, Fault> {
    refuse_special(path)?;
    File::open(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Fault::new(Kind::NotFound, "there is no such file"),
        _ => error.into(),
    })
}

/// Has `write` fill a draft that only its owner can read, which then takes the place of `path`.
/// An error or a panic removes the draft.
pub(super) fn replace<T>(
    path: &Path,
    write: impl FnOnce(&File) -> Result<T, Fault>,
) -> Result<T, Fault> {
    // Only Unix can open a directory.
    replace_and_sync(path, write, |dir| match cfg!(unix) {
        true => File::open(dir)?.sync_all(),
        false => Ok(()),
    })
}

pub(super) fn replace_and_sync<T>(
    path: &Path,
    write: impl FnOnce(&File) -> Result<T, Fault>,
    sync_directory: impl FnOnce(&Path) -> io::Result<()>,
) -> Result<T, Fault> {
    refuse_special(path)?;
    let parent = path.parent().filter(|dir| !dir.as_os_str().is_empty());
    let dir = parent.unwrap_or(Path::new("."));
    remove_abandoned_drafts(dir);
    let draft = tempfile::Builder::new()
        .prefix(DRAFT_PREFIX)
        .suffix(DRAFT_SUFFIX)
        .tempfile_in(dir)?;
    let written = write(draft.as_file())?;
    draft.as_file().sync_all()?;
    draft.persist(path).map_err(|failure| failure.error)?;
    // The new name is durable only once its directory is, but some file systems and sandboxes refuse
    // to sync one. An error would tell the caller that the old file is still there.
    if let Err(error) = sync_directory(dir) {
        log::warn!(
            "{path:?} is saved, but a power cut may undo that: cannot sync its directory: {error}"
        );
    }
    Ok(written)
}

/// Opening a pipe would hang, and a rename would do away with a device.
fn refuse_special(path: &Path) -> Result<(), Fault> {
    match fs::metadata(path) {
        Ok(found) if found.is_dir() => Err(Fault::new(Kind::Io, "it is a directory, not a file")),
        Ok(found) if !found.is_file() => Err(Fault::new(Kind::Io, "it is not a regular file")),
        _ => Ok(()),
    }
}

/// Only tidies up, so a failure is no reason not to save.
fn remove_abandoned_drafts(dir: &Path) {
    for file in fs::read_dir(dir).into_iter().flatten().flatten() {
        let is_draft = |name: &str| name.starts_with(DRAFT_PREFIX) && name.ends_with(DRAFT_SUFFIX);
        let quiet_for = || file.metadata().ok()?.modified().ok()?.elapsed().ok();
        if file.file_name().to_str().is_some_and(is_draft) && quiet_for() > Some(ABANDONED_AFTER) {
            let _ = fs::remove_file(file.path());
        }
    }
}
