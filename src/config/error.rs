//! The error for options that cannot be read or do not go together.

use std::fmt;

/// Options that are missing, invalid or in conflict. Its message names each one.
///
/// ```
/// let error = cortado::Cache::<u64, u64>::builder().name("users").build().unwrap_err();
/// assert!(error.to_string().starts_with(r#"cache "users": set max_capacity"#));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigError {
    pub(super) cache: Option<String>,
    pub(super) problems: Vec<String>,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = &self.cache {
            write!(f, "cache {name:?}: ")?;
        }
        f.write_str(&self.problems.join("; "))
    }
}

impl std::error::Error for ConfigError {}
