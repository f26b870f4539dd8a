//! Carries the products across a restart. Rates live for seconds, so they are not worth saving.

use std::path::Path;

use anyhow::{Result, anyhow};
use tokio::task::block_in_place;

use crate::{report::one_line, service::Caches};

/// Call it before the first request. A cache can always start cold, so nothing here is an error.
pub fn restore(caches: &Caches, path: &Path) {
    if let Ok(false) = path.try_exists() {
        return eprintln!("No snapshot yet: starting cold");
    }
    match block_in_place(|| caches.products.restore(path)) {
        Ok(count) => eprintln!("Restored {count} products"),
        Err(error) => eprintln!("catalog: warning: starting cold: {}", one_line(error)),
    }
}

pub async fn save(caches: &Caches, path: &Path) -> Result<()> {
    // A PUT that finished after the save would leave its old price in the snapshot.
    caches.products.close().await;
    let saved = block_in_place(|| caches.products.save(path));
    let count = saved.map_err(|error| anyhow!("--snapshot was not saved: {error}"))?;
    eprintln!("Saved {count} products");
    Ok(())
}
