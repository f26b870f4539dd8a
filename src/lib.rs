//! An async read-through cache.
#![forbid(unsafe_code)]

mod policy;
mod time;
