use std::time::Duration;

use cortado::{AsyncCache, LoadError};

/// Stands for a slow query or HTTP call.
async fn fetch_user(id: u64) -> Result<String, LoadError> {
    println!("loading user {id}");
    tokio::time::sleep(Duration::from_millis(50)).await;
    Ok(format!("user {id}"))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let users = AsyncCache::<u64, String>::builder()
        .max_capacity(10_000)
        .refresh_after_write(Duration::from_secs(30))
        .expire_after_write(Duration::from_secs(300))
        .max_concurrent_loads(32) // what the origin can take: its pool's size, say
        .build()?;

    // Two callers miss at once, and share one load.
    let (a, b) = tokio::join!(users.get_with(7, fetch_user), users.get_with(7, fetch_user));
    assert_eq!(a?, b?);

    // The next one hits.
    let user = users.get_with(7, fetch_user).await?;
    println!("{user}: 3 reads, {} load", users.stats().loads);

    users.invalidate(7); // after a write, so that the next read loads again
    Ok(())
}
