//! The failure of a load: as its loader returns it, and as its callers receive it.

mod failure;
mod final_errors;
mod load;
mod try_error;

pub use self::failure::{Error, ErrorKind};
pub(crate) use self::final_errors::FinalRule;
pub use self::load::LoadError;
pub(crate) use self::load::{FailureClass, OldValue};
pub use self::try_error::TryError;
