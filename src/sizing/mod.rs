//! What a cache would hit at other capacities, from miniature simulations (Waldspurger and others, 2017).
//!
//! A *sample* is the keys whose hash is below a threshold. Five *miniatures* of the real policy hear of
//! all that happens to those keys. Each has the sample's part of a quarter, a half, once, twice or four
//! times the capacity. A sample's own hit ratio is noisy, so only the differences between miniatures are
//! used, and added to the real cache's.
//!
//! The simulation has one lock, under which no other is taken and no code of users' runs.

mod advisor;
mod counts;
mod demand;
mod sample;
mod simulation;

pub(crate) use self::advisor::{Advisor, Shared};
pub use self::counts::Sizing;
pub(crate) use self::counts::{BySize, Lookups, SCALES};
pub(crate) use self::sample::Stored;
pub(crate) use self::simulation::{Real, SampleSize, SizingOptions};
