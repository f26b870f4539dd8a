//! One builder for all three handles.

mod around_loads;
mod assemble;
mod entries;
#[cfg(feature = "feed")]
mod feed;
mod hooks;
mod listeners;
mod loads;
mod marks;
mod memory;
mod options;
mod origin;
#[cfg(feature = "redis")]
mod redis;

pub use self::marks::{ForAsyncCache, ForCache, ForLoadingCache, OnTokio};
pub use self::options::Builder;
