//! Real servers, a faulty network between them and us, and a way to wait.

// Each binary that includes this module uses a different part of it.
#![allow(dead_code, unused_imports)]

mod port;
mod proxy;
mod server;
mod waiting;

pub use port::Port;
pub use proxy::{Distance, Proxy};
pub use server::Server;
use waiting::PAUSE;
pub use waiting::{PATIENCE, eventually, eventually_async};

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}
