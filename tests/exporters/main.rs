//! What each metrics feature gives, read back through that crate's own exporter.

mod agreement;
mod opentelemetry;
mod prometheus;
mod support;
mod view;
