//! The exporters that read a cache when they are asked. What they give is in `telemetry/series.rs`.

mod error;
#[cfg(feature = "opentelemetry")]
pub mod opentelemetry;
#[cfg(feature = "prometheus")]
pub mod prometheus;
mod source;
mod watched;

pub use self::error::ExportError;
pub(crate) use self::source::Source;
