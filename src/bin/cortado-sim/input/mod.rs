//! Reads traffic, in whatever shape it was saved, as a stream of requests.
//!
//! The start of the input decides its layout, and every later line is held to that layout: a
//! line that does not fit stops the run, because a misread trace gives a plausible wrong answer.
//! Only the distinct keys are kept, so memory does not grow with the input's length.

mod access_log;
mod columns;
mod date;
mod error;
mod json_lines;
mod keys;
mod layout;
mod lines;
mod number;
mod reader;
mod request;
mod row;
mod sample;
mod source;
mod table;
#[cfg(test)]
mod tests;
mod timeline;

pub use columns::Columns;
pub use error::InputError;
pub use reader::open;
pub use request::Request;
