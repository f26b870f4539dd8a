//! What a stripe keeps about its keys' loads: those running, those that failed, and write-throughs.

mod backoffs;
mod flight;
mod flights;
mod shared;
mod write_queues;

pub(crate) use self::backoffs::{Backoffs, Delays, FailedKey};
pub(crate) use self::flight::{Flight, Leader};
pub(crate) use self::flights::Flights;
pub(crate) use self::shared::{FlightLatch, FlightState};
pub(crate) use self::write_queues::{QueuedWrite, WriteQueues};
