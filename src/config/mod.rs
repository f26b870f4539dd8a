//! The options that are plain data: as a record, as text, and the rules about which go together.

mod amount;
mod change;
mod env;
mod error;
#[cfg(feature = "serde")]
mod file;
mod in_code;
mod options;
mod quantity;
mod reader;
mod rules;
mod settings;
#[cfg(test)]
mod tests;
mod value;

pub(crate) use self::amount::Amount;
pub use self::error::ConfigError;
pub(crate) use self::in_code::{Handle, InCode};
pub use self::options::Config;
#[cfg(any(feature = "redis", feature = "postgres"))]
pub(crate) use self::settings::Group;
#[cfg(feature = "postgres")]
pub(crate) use self::value::shown;
