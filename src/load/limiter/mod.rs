//! Keeps the number of loads at the origin within `max_concurrent_loads`, and queues the rest.
//!
//! A load that has asked is in one of three states until its [`Permit`] is dropped:
//!
//! - a *holder* has one of the permits;
//! - a *borrower* runs on the permit of a holder that waits for it, since it could otherwise wait
//!   for a permit that waits for it. If that holder ends first, the borrower becomes a holder;
//! - a *queued* load waits on a latch, which is set once, to a turn or a refusal.
//!
//! One lock covers all of it. Whoever frees a permit gives it to the next load under that lock, so
//! no permit is free while a load is queued, and no wake-up is lost. Latches are set after the lock
//! is released. The limiter has no timer: it sheds when a load arrives or ends, and each queued load
//! watches its own deadline.

mod backlog;
mod limits;
mod load_time;
mod permits;
mod queue;

pub(super) use self::permits::{Caller, Limiter, Need, Permit, Refusal};
