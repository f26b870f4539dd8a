//! The eviction policies of one cache, and the one capacity that they share.
//!
//! # The budget
//!
//! Each shard has a *share* of the capacity, and the shares always add up to all of it. A shard that
//! holds less than its share has *spare* capacity, and says so in a set of bits, unless that is a
//! tiny part of its share, left by an eviction or an overwrite. One that holds
//! more, after a write, does the first of these that applies:
//!
//! 1. If any bit is set, it takes half of that shard's spare. So nothing is evicted while
//!    another shard has room, and a shard that fills up takes capacity in batches.
//! 2. Now and then it compares itself with another shard, and *borrows* if that has many more
//!    entries: the lender must then evict. So shares follow the traffic. It also borrows for an
//!    entry that is heavy beside its share, once that has won its place.
//! 3. It evicts. In a full cache this is the usual case, and it writes nothing outside the shard.
//!
//! Capacity moves with both shards locked, so none is ever on its way between them.
//!
//! # Their number
//!
//! A policy needs about a thousand entries to do as well as a larger one, so a cache starts with one
//! shard, and *reshards* as it fills or empties. That holds every shard's lock, but no stripe's, so
//! hits go on. Entries keep their queues, and the sketch and history begin again.
//! Whoever locks a shard checks afterwards that it still has the stripe in question.

mod budget;
mod hit_buffer;
mod reshard;
mod set;
mod shard;

pub(crate) use self::set::PolicyOptions;
pub(super) use self::set::{Excess, Fit, PinnedSlots, ShardGuard, Shards};
