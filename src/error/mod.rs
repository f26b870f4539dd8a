//! The failure of a load: as its loader returns it, and as its callers receive it.

mod failure;
mod load;

pub use self::failure::{Error, ErrorKind};
pub use self::load::LoadError;
pub(crate) use self::load::OldValue;
