//! The plain data that the engine's parts pass to each other.

mod ids;
mod load_id;
mod meta;
mod outcome;
mod time;

pub(crate) use self::ids::{Address, KeyHash, Slot, Weight};
pub(crate) use self::load_id::{AtomicLoadId, FlightId, LoadId};
#[cfg(any(feature = "snapshot", feature = "redis"))]
pub(crate) use self::meta::Age;
pub(crate) use self::meta::{CacheKey, CacheValue, Deadlines, EntryMeta, Tags};
pub(crate) use self::outcome::{Answer, LoadCause, Outcome, RunOn};
pub(crate) use self::time::{AtomicNanos, Nanos, Tick};
