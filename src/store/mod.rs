//! Where entries live: the stripes that hold them, and the shards that choose which leave.
//!
//! The table is split by hash into *stripes*, each with one read-write lock. A *shard* is one
//! eviction policy and timer wheel, with one mutex, for a group of stripes. A small cache has one
//! shard, and a large one has a shard for each stripe.
//!
//! Every change goes through a [`StripeTxn`] or an [`EntryTxn`], which tells the policy as it goes,
//! and leaves notices and drops until the locks are released. So the table and the policy always
//! agree.
//!
//! # Locks
//!
//! The order is shards, by index, and then stripes. A thread that holds a stripe and no shard waits
//! for no shard or other stripe, so one that holds a shard may lock any of that shard's stripes, in any order. Of
//! users' code, only `Hash`, `Eq`, `Key::matches` and `Clone` run under any of them.

mod audit;
mod deferred;
mod entry_txn;
mod lifetimes;
mod listing;
mod loads;
mod memory;
mod notifier;
mod read_biased;
mod retired;
mod sampling;
mod schedule;
mod shards;
mod state;
mod stripe;
mod stripe_txn;
mod stripes;
mod table;
mod write;

pub(crate) use self::entry_txn::EntryTxn;
pub(crate) use self::lifetimes::{Durations, Lifetimes};
pub(crate) use self::listing::Order;
pub(crate) use self::loads::{
    Delays, FailedKey, Flight, FlightLatch, FlightState, Leader, QueuedWrite,
};
pub(crate) use self::notifier::{Listener, Receipt};
pub(crate) use self::schedule::{Job, WakeTask};
pub(crate) use self::shards::PolicyOptions;
pub(crate) use self::state::{Store, StoreOptions};
pub(crate) use self::stripe::Stripe;
pub(crate) use self::stripe_txn::StripeTxn;
pub(crate) use self::stripes::Rehash;
pub(crate) use self::table::{EntryRef, Footprint, Layout, NewEntry, Table, Version};
