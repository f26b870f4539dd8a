//! Why an exporter refused a cache.

use std::fmt;

/// Why an exporter refused a cache. Only the name tells one cache's series from another's.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExportError {
    /// The cache has no name, or an empty one.
    Unnamed,
    /// The exporter already has a live cache of this name.
    DuplicateName(String),
}

impl fmt::Display for ExportError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unnamed => {
                f.write_str("a cache needs a name to label its metrics: set `name` on its builder")
            }
            Self::DuplicateName(name) => write!(
                f,
                "a cache named {name:?} is already exported: add each cache once, with a name of its own"
            ),
        }
    }
}

impl std::error::Error for ExportError {}
