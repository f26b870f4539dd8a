//! The eviction policies of one cache, and the one capacity that they share.
//!
//! # Their shares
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
//!
//! # What threads share
//!
//! Every cache line that one thread writes and another uses. These bound how a cache scales.
//!
//! | Step | Writes | Shared with | How often |
//! | --- | --- | --- | --- |
//! | **A hit** | its thread's stats | whoever sums them | always |
//! | | its thread's reference to the table | the next writer to that stripe; another reader, past four threads for each core | on a biased stripe |
//! | | the stripe's lock word | all who use that stripe | on any other stripe |
//! | | the record's stamp, and the shard's hit buffer | readers of that record; users of that shard | an entry's first hit in an epoch; with `Lru` or `HillClimbing`, the buffer always |
//! | | the entry's deadline | readers of that entry and its neighbour | with `expire_after_access`, or an `Expiry` that moves it |
//! | | the shard's lock and policy | users of that shard | after 15 recorded hits or some thousands of any kind, and only if the shard is free |
//! | | the value's own count, if it is an `Arc` | readers of that value | always |
//! | **A write** | the stripe's lock word and table header; its entry's record and columns | all who use that stripe | always |
//! | | every reader's reference to the table | those readers | if the stripe was biased |
//! | | the shard's lock and policy, and the victim's stripe | users of that shard | unless it replaces a value of the same weight and no later expiry |
//! | | the shards' epochs | **the whole cache** | once an eighth of a shard is new |
//! | | the set of shards with spare capacity | **the whole cache** | when a shard gains room by a removal, or has none left |
//! | | the time of the next maintenance | **the whole cache** | only if it brings that forward |
//! | **A miss** | all that a hit's look and a write do | | always |
//! | | the stripe's list of flights | all who load or write in that stripe | at the start and at the end |
//! | | the counts of the cache's and the runtime's handles, and tokio's task list, queue and timers | **the whole cache**; the runtime | if the loader is not ready at once; the runtime's also outside a task, or with `runtime()` |
//! | | the flight's outcome | the callers of that key | if any waits |
//! | | the limiter's lock | **every miss** | with `max_concurrent_loads` |
//! | | the open batch | **every miss** | with `batch_loads` |
//! | | the graph of waits | the whole process | if a loader calls a cache |

mod hit_buffer;
mod reshard;
mod set;
mod shard;
mod shares;

pub(crate) use self::set::PolicyOptions;
pub(super) use self::set::{Excess, Fit, PinnedSlots, ShardGuard, Shards};
