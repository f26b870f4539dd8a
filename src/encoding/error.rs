//! Why a value was not encoded or decoded.

use std::fmt;

#[derive(Debug)]
pub(crate) enum Error {
    TooDeep,
    Other(String),
}

impl Error {
    pub(super) fn other(cause: impl fmt::Display) -> Self {
        Self::Other(cause.to_string())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TooDeep => "it is nested too deeply",
            Self::Other(cause) => cause,
        })
    }
}

impl std::error::Error for Error {}

impl serde::ser::Error for Error {
    fn custom<T: fmt::Display>(cause: T) -> Self {
        Self::other(cause)
    }
}
