//! Reads a flag's value with the library's parser.

use anyhow::Result;
use cortado::Config;

/// Reads one option as a configuration file would, so that a value means the same in both.
pub fn read_option(key: &str, text: &str) -> Result<Config> {
    Ok(serde_json::from_value(serde_json::json!({ key: text }))?)
}
