//! What an async cache needs of tokio: a runtime to load on, a task for maintenance, and a task for
//! its async listener.

mod async_listener;
#[cfg_attr(cortado_shuttle, path = "model_handle.rs")]
mod handle;
mod scheduler;

pub(crate) use self::async_listener::{AsyncListener, ListenerFn};
pub(crate) use self::handle::{Runtime, caller_has_timers, sleep, yield_now};
pub(crate) use self::scheduler::{Maintained, Scheduler};
