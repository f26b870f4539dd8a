//! Loads: how a caller who missed gets a value.
//!
//! There is one way to do it, in four steps:
//!
//! 1. A [`request`] is one caller's request for one key. It looks again, and then joins the key's flight
//!    or starts one ([`begin`]).
//! 2. The caller who starts one gets a [`guard::Load`]. Dropping that ends its flights, whatever
//!    happens. A single key is a load of one flight; bulk calls and batches merge theirs.
//! 3. [`run`] takes a load past the tier and the limiter, and polls the loader. Only who polls it
//!    varies: a task, the caller, or a blocked thread. Most loads are first polled once in place, and
//!    one that is ready then goes straight to step 4.
//! 4. [`complete`] stores each value and ends its flight, in one transaction.
//!
//! [`single`], [`in_caller`], [`patient`] and [`bulk`] are the calls that users make, each built on
//! those steps. [`write_through`] has its own order, and shares only [`call`].

mod batch;
mod begin;
pub(crate) mod bulk;
mod call;
mod complete;
mod context;
mod failed;
mod futures;
#[cfg(feature = "_coherence")]
pub(crate) mod gap;
mod guard;
mod hand_over;
mod hooks;
pub(crate) mod in_caller;
pub(crate) mod keep_fresh;
mod limiter;
mod loader;
mod options;
pub(crate) mod patient;
#[cfg_attr(not(feature = "redis"), path = "no_remote.rs")]
pub(crate) mod remote;
mod request;
mod run;
pub(crate) mod settle;
pub(crate) mod single;
mod source;
mod wait_graph;
mod waiter;
mod waits;
pub(crate) mod write_through;

pub(crate) use self::batch::CacheLoader;
pub(crate) use self::context::{LoadContext, Services, TierParts};
pub use self::futures::{Get, GetWith};
pub(crate) use self::hooks::LoadHooks;
pub use self::hooks::{LoadEvent, LoadFuture};
pub use self::keep_fresh::KeepFresh;
pub(crate) use self::loader::FnLoader;
pub use self::loader::Loader;
pub use self::source::SendLoad;
pub(crate) use self::source::{ContextClosure, EntryClosure};
