//! One number of bytes, which many caches share.
//!
//! Each *member* has three figures in the budget's *ledger*:
//!
//! - Its *target* is what it is entitled to. *Rounds* move the targets to where they save most load time.
//! - Its *limit* is what it has been given. A member that is nearly full asks for more, and gets room that
//!   nobody has, then room that others leave unused, and then, up to its target, room that others use
//!   beyond theirs. So nothing is evicted until somebody needs the bytes. The limits never add up to more
//!   than the budget.
//! - Its *claim* is the most that it could come to use with the capacity that it has now. A member may use a
//!   higher limit only as far as the claims leave room, so the giver shrinks before the taker grows.
//!
//! There is no task. While any member is over its limit, every write to every member does one slice of the
//! shrinking. The ledger has one lock, under which only a simulation's is taken.

mod container;
mod division;
mod handle;
mod ledger;
mod membership;
mod shrinking;
mod text;

pub use self::container::ContainerMemory;
pub use self::handle::Budget;
pub(crate) use self::ledger::{Bounds, Member, Usage};
pub(crate) use self::membership::{Membership, Settled};
