//! Real servers, a faulty network between them and us, and a way to wait.

// Each binary that includes this module uses a different part of it.
#![allow(dead_code, unused_imports)]

mod port;
mod proxy;
mod server;

use std::time::{Duration, Instant};

pub use port::Port;
pub use proxy::{Distance, Proxy};
pub use server::Server;

/// Only a failing test waits this long, so it allows for a very busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

const PAUSE: Duration = Duration::from_millis(10);

/// Waits until `condition` holds, and panics with `what` if it never does.
pub async fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    eventually_async(what, async || condition()).await;
}

/// [`eventually`], for a condition that awaits.
pub async fn eventually_async(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(PAUSE).await;
    }
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}
