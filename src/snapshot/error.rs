//! Why a snapshot was not saved or restored.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// What kind of failure a [`SnapshotError`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SnapshotErrorKind {
    /// There is no file to restore, as on a service's first start.
    NotFound,
    /// The file could not be read or written.
    Io,
    /// The file is not a snapshot.
    Foreign,
    /// The file is in a later version of the format.
    Newer,
    /// The file ends too soon.
    Truncated,
    /// The file's bytes are not those that were saved.
    Corrupt,
    /// The file is whole, but its keys or values do not deserialize as this cache's.
    WrongType,
    /// A key or value could not be serialized.
    Serialize,
    /// The cache had already been written to, invalidated or restored, or had caught up with its feed.
    AlreadyWritten,
    /// A write or invalidation stopped the restore. The entries restored before it stay.
    Interrupted,
}

/// The error of [`Cache::save`](crate::Cache::save) and [`Cache::restore`](crate::Cache::restore).
///
/// Its message names the file and the cause. With [`WrongType`](SnapshotErrorKind::WrongType) it
/// has serde's words, which may quote the value that did not fit.
#[derive(Debug)]
#[non_exhaustive]
pub struct SnapshotError {
    action: Action,
    path: PathBuf,
    fault: Fault,
}

impl SnapshotError {
    /// What kind of failure this is.
    pub fn kind(&self) -> SnapshotErrorKind {
        self.fault.kind
    }

    /// The snapshot's path, as it was given.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl fmt::Display for SnapshotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self.action {
            Action::Save => "save",
            Action::Restore => "restore",
        };
        let (path, cause) = (&self.path, &self.fault.cause);
        write!(f, "cannot {verb} the snapshot {path:?}: {cause}")
    }
}

impl std::error::Error for SnapshotError {}

#[derive(Clone, Copy, Debug)]
pub(super) enum Action {
    Save,
    Restore,
}

/// A failure, before it is told which file it is about.
#[derive(Debug)]
pub(super) struct Fault {
    kind: SnapshotErrorKind,
    cause: String,
}

impl Fault {
    pub(super) fn new(kind: SnapshotErrorKind, cause: impl fmt::Display) -> Self {
        let cause = cause.to_string();
        Self { kind, cause }
    }

    pub(super) fn during(self, action: Action, path: &Path) -> SnapshotError {
        SnapshotError {
            action,
            path: path.to_owned(),
            fault: self,
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::new(SnapshotErrorKind::Io, error)
    }
}
