//! Decides which entries leave, for size or for age.
//!
//! A policy runs under its shard's lock, and sees no keys or values: an entry is a slot, a hash, a
//! weight and a deadline. Every call but a resize does a bounded amount of work.

mod adaptive;
mod entries;
mod epoch;
mod eviction;
mod guard;
#[cfg(test)]
mod guard_tests;
mod hill_climbing;
mod history;
mod input;
mod learner;
mod lists;
mod miniature;
mod order;
mod popularity;
mod recency;
mod reuse;
mod sketch;
mod slab;
mod slot_list;
mod split;
mod state;
#[cfg(test)]
mod tests;
mod verdict;
mod wheel;

pub(crate) use self::epoch::Epoch;
pub(crate) use self::eviction::LOAN_DIVISOR;
pub(crate) use self::input::{Bound, Put, Tightness};
pub(crate) use self::miniature::{Miniature, Stay};
pub(crate) use self::slot_list::{Occupant, Queue, SlotList};
pub(crate) use self::split::WindowShare;
pub(crate) use self::state::Policy;
pub(crate) use self::wheel::{Precision, Timer};
