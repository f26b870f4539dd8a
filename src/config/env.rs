//! Options from environment variables.

use std::ffi::OsString;

use super::reader::{Given, Reader};
use super::value::is_blank;
use super::{Config, ConfigError};

impl Config {
    /// Reads the variables named `prefix`, an underscore and an option, in any letter case.
    ///
    /// Values are as in a file: `30s`, `5 min`, `10_000`, `64MiB`, `25%`, `yes`. An empty one
    /// counts as not given.
    ///
    /// ```
    /// // USERS_CACHE_MAX_CAPACITY=10_000 USERS_CACHE_EXPIRE_AFTER_WRITE="5 min" ./service
    /// let config = cortado::Config::from_env("USERS_CACHE")?;
    /// # Ok::<(), cortado::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a value cannot be read, or a variable under the prefix is no option or repeats one. The
    /// error names each such variable.
    pub fn from_env(prefix: &str) -> Result<Config, ConfigError> {
        Self::from_vars(prefix, std::env::vars_os())
    }

    pub(crate) fn from_vars(
        prefix: &str,
        vars: impl IntoIterator<Item = (OsString, OsString)>,
    ) -> Result<Config, ConfigError> {
        let stem = prefix.trim().trim_end_matches('_');
        if stem.is_empty() {
            let problem = "from_env needs a prefix, such as \"USERS_CACHE\"";
            return Err(Config::default().error(vec![problem.to_owned()]));
        }
        let prefix = format!("{stem}_").replace('-', "_");
        // In order, so that the same faults always give the same message.
        let mut vars = Vec::from_iter(vars);
        vars.sort();

        let mut reader = Reader::default();
        for (name, value) in vars {
            let name = name.to_string_lossy();
            let name = name.trim_matches(is_blank);
            if let Some((start, key)) = name.split_at_checked(prefix.len())
                && start.replace('-', "_").eq_ignore_ascii_case(&prefix)
            {
                let given = match value.to_str() {
                    Some(text) => Given::Text(unquoted(text).to_owned()),
                    None => Given::Unusable("is not valid UTF-8"),
                };
                reader.read(start, key, given);
            }
        }
        reader.finish()
    }
}

/// Some readers of `.env` files pass a value's quotes on.
pub(super) fn unquoted(text: &str) -> &str {
    let text = text.trim_matches(is_blank);
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}
