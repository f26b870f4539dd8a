//! Waits on a value that another task changes.

use tokio::sync::watch;

/// Waits until a watched value passes a test.
pub(super) async fn reach<T>(value: &watch::Sender<T>, test: impl FnMut(&T) -> bool) {
    // It fails only once the sender has gone, and that is borrowed here.
    let _ = value.subscribe().wait_for(test).await;
}
