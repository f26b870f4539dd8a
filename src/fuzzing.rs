//! The internals that the fuzz targets need. No other build has this module.

use std::ffi::OsString;

#[cfg(feature = "snapshot")]
pub use crate::snapshot::seal;
use crate::{Config, ConfigError};

/// [`Config::from_env`], with `vars` in place of the environment.
pub fn config_from_vars(
    prefix: &str,
    vars: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Config, ConfigError> {
    Config::from_vars(prefix, vars)
}
